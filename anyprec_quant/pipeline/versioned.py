"""A call that checks this package's version wherever it is sent, before it unpacks its task.

A worker of another release must understand it, so `run` keeps its name and its arguments.
"""

import importlib.metadata
import pickle
import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from anyprec_quant.errors import AnyprecError

DISTRIBUTION = "anyprec-quant"


@dataclass(frozen=True)
class Versioned:
    """On a thread it is `call` itself. Once pickled, it goes through `run`."""

    version: str
    call: Callable[[], Any]

    def __call__(self) -> Any:
        return self.call()

    def __reduce__(self) -> tuple[Any, ...]:
        # Only standard functions are in sight until the task runs: a Dask worker that cannot
        # unpickle a task never answers, but one whose task fails to import something does.
        return partial, (
            pickle.loads,
            pickle.dumps(_CheckedCall(self.version, pickle.dumps(self.call))),
        )


@dataclass(frozen=True)
class _CheckedCall:
    """Unpickling this calls `run`, and gives its result."""

    version: str
    call: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return run, (self.version, self.call)


def run(version: str, call: bytes) -> Any:
    found = importlib.metadata.version(DISTRIBUTION)
    if found != version:
        raise AnyprecError(
            f"A worker on {socket.gethostname()} lacks {DISTRIBUTION} {version}: it has {found}. "
            "Install the same version on every worker."
        )
    return pickle.loads(call)()
