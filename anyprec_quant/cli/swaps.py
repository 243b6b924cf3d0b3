"""Notice, once a command has failed, that its two arguments were given in the wrong order."""

from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.documents import read_json, user_path
from anyprec_quant.checkpoints.folder import CONFIG
from anyprec_quant.checkpoints.runnable import is_quantized
from anyprec_quant.errors import AnyprecError

# The two arguments, and whether the first may be quantized.
_ORDERS = {
    "quantize": ("model", "output", {False}),
    "calibrate": ("model", "output", {False}),
    "export": ("checkpoint", "output", {True}),
    "generate": ("checkpoint", "prompt", {False, True}),
}


def explain_swap(command: str, given: dict[str, Any], message: str) -> str:
    """The error's message, after a hint if only the second argument would do as the first."""
    if command not in _ORDERS:
        return message
    first_key, second_key, wanted = _ORDERS[command]
    first = given[first_key]
    second = given.get(second_key, "")
    if not second or len(second) > 255 or not (first in message or second in message):
        return message
    if _kind(second) not in wanted or _kind(first) in wanted:
        return message
    return f"The arguments look swapped: put {second} first. As they stand: {message}"


def _kind(name: str) -> bool | None:
    """Whether the model is quantized, or None for what is no model."""
    try:
        path: Path | None = user_path(name) / CONFIG
        # A bare word is more likely a prompt than an id, and is not sent to the Hub.
        if "/" in name and not user_path(name).parent.exists():
            from anyprec_quant.checkpoints.sources.hub import fetch_config

            path = fetch_config(name)
        return is_quantized(read_json(path)) if path else None
    except (AnyprecError, OSError):
        return None
