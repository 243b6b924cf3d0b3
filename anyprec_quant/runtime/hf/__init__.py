"""All that adapts packed matrices to transformers and PEFT."""
