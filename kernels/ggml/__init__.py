"""Encoders for the block types of ggml, the library under llama.cpp."""
