"""Any-precision quantization."""
