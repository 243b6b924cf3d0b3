"""Triton kernels, which multiply by packed matrices on a GPU. Only a GPU's first use imports them.

One set of kernels serves every stored format, since a `descriptor` says where a matrix's parts are.
For a few tokens, `inputs` prepares them and `matvec` multiplies from the planes. `unpack` writes
dense rows, for prompts, gradients and embeddings. `rotation` is shared.

All arithmetic is in float32, so Triton's interpreter runs them rightly without a GPU. It runs the
same code, but for one instruction of assembly in `matvec`.
"""
