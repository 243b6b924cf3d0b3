"""The model to be quantized: where it is, and how its tensors' values are read."""
