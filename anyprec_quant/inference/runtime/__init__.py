"""A quantized model in memory.

`weights` loads a checkpoint's `matrices`. `hf` puts them into a transformers model, and `fused` and
`experts` run them through whole blocks.
"""
