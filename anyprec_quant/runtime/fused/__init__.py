"""Fused blocks: the blocks of the Llama kind, in bfloat16, as lists of kernel calls.

Nothing here knows of transformers. `decoder` runs a whole model for the engine, and `single_token`
one block for a transformers model.
"""
