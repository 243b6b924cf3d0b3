"""GGUF, the format of llama.cpp and Ollama: what a file must say of a model, and its bytes."""
