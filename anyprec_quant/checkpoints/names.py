"""Tensors' names, as reports group them."""

import re


def in_any_block(name: str) -> str:
    """The name with `*` for the number of its block, and of its expert."""
    return re.sub(r"(?<![^.])\d+(?=\.)", "*", name)
