"""Running a quantized model: packed layers, and their place in transformers."""
