"""The entry point: it turns errors and warnings into single lines on stderr."""

import atexit
import gc
import os
import sys
import warnings

from anyprec_quant.errors import AnyprecError

from .commands import app
from .formatting import printable

_LESS_MEMORY = {
    "quantize": "use fewer --workers or a lower --seq-len",
    "calibrate": "lower --seq-len",
    "evaluate": "lower --seq-len or --bits",
    "generate": "lower --bits",
    "chat": "lower --bits",
    "serve": "lower --bits",
}


def main(arguments: list[str] | None = None) -> None:
    """Run `anyprec`, with `arguments` or else the process's own."""
    if arguments is None:  # Our children must not import from a stranger's current folder.
        os.environ["PYTHONSAFEPATH"] = "1"
        atexit.register(_skip_last_collections)
    # transformers' own notes would bury ours. Users can still ask for them.
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="anyprec")
        except PermissionError as error:
            sys.exit(f"Error: Permission denied: {printable(error.filename)}. Check its mode.")
        except (AnyprecError, OSError) as error:
            sys.exit(f"Error: {printable(error)}")
        except MemoryError:
            sys.exit(f"Error: Out of memory. {_memory_advice(arguments)}.")


def _skip_last_collections() -> None:
    """Save the second that they take over torch, unless triton would list what they leave."""
    if "triton" not in sys.modules:
        gc.freeze()


def _memory_advice(arguments: list[str] | None) -> str:
    words = sys.argv[1:] if arguments is None else arguments
    command = next((word for word in words if not word.startswith("-")), "")
    cure = _LESS_MEMORY.get(command)
    return f"Close other programs, or {cure}" if cure else "Close other programs"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from anyprec_quant.progress import notify

    notify(f"Warning: {printable(message)}")
