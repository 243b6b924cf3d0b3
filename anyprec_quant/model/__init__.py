"""A transformers model, run from its files. `runtime` runs a packed one."""
