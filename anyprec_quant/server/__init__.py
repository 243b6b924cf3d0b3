"""OpenAI's API over one loaded model.

transformers' own server cannot be driven so: it loads models itself, by a request's name for them
and in other processes, and has no API key.
"""
