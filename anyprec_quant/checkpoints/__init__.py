"""Files: read the source, plan the tensors, write the format. NumPy only, no torch."""
