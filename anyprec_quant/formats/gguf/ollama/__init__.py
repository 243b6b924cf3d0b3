"""The Modelfile that goes beside a GGUF file, and tells Ollama how to chat with it.

Ollama's templates are Go's, and a model's is Jinja. `layout_search.py` runs the Jinja template on
made-up chats to find a `Layout` that gives the same prompts, and `go_template.py` writes that.
"""
