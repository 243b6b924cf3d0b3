"""The second way to a GGUF file: from a 16-bit one, of any architecture that llama.cpp knows."""
