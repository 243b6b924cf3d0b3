"""Messages, the prompts that templates make of them, and the text of an answer.

On the way in, `prompts` encodes a chat with the model's template (`templates`), whose format is
found by `probing`. On the way out, `grammars` constrains the answer and `answer_stream` parses it.

The name is plural because a package `chat` would replace the function `anyprec_quant.chat`.
"""
