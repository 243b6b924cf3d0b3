"""A tiny model that chats in ASCII, and whose every width answers otherwise."""

import json

import torch
from runtime_support import quantized
from tiny import byte_tokenizer

TEMPLATE = (
    "{% for m in messages %}<s>{{ m.role }}:{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<s>assistant:{% endif %}"
)


def talker(folder, model_type="llama", **settings):
    """It never ends an answer by itself, and its text gives its tokens again."""
    settings = {"dtype": torch.float32, "initializer_range": 0.2} | settings
    checkpoint = quantized(folder, model_type, **settings)
    (checkpoint / "chat_template.jinja").write_text(TEMPLATE)
    letters = byte_tokenizer().encode("abcdefghijklmnopqrstuvwxyz")
    others = {"suppress_tokens": sorted(set(range(258)) - set(letters))}
    (checkpoint / "generation_config.json").write_text(json.dumps(others))
    return checkpoint
