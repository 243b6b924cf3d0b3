"""Say a source model in GGUF's terms: its family, its metadata and where each tensor goes.

A family is a subclass of `decoder.Decoder` that says how it differs, and a line in `families.py`.
"""
