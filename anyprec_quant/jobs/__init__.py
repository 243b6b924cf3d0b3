"""One file for each command, and the recipe of `quantize`."""
