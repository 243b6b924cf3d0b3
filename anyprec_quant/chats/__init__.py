"""Messages, the prompts that templates make of them, and the text of an answer.

The name is plural because a package `chat` would replace the function `anyprec_quant.chat`.
"""
