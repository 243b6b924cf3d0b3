"""What callers pass, checked and turned into arrays that the kernels can read."""

import math
import sys
from typing import Any, Literal, get_args

import ml_dtypes
import numpy as np

from anyprec_quant.errors import AnyprecError, check_choice, check_integer, first_line

Solver = Literal["lloyd", "exact"]
SOLVERS = get_args(Solver)

BFLOAT16 = np.dtype(ml_dtypes.bfloat16)
MANTISSA_BITS = {BFLOAT16: 7, np.dtype(np.float16): 10, np.dtype(np.float32): 23}
MIN_BITS, MAX_BITS = 2, 8


def as_numbers(data: Any, name: str) -> np.ndarray:
    """Return a list, array or CPU tensor as a real array, without a copy where that is possible."""
    torch = sys.modules.get("torch")  # Whoever holds a tensor has imported it.
    if torch is not None and isinstance(data, torch.Tensor):
        if data.device.type != "cpu":
            raise AnyprecError(f"{name} is on the device {data.device}; pass {name}.cpu()")
        data = data.detach()
        if data.dtype == torch.bfloat16:
            return data.view(torch.int16).numpy().view(BFLOAT16)
    if type(data) is not np.ndarray and np.ma.is_masked(data):
        raise AnyprecError(f"{name} has masked entries; fill them or leave them out")
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise AnyprecError(
            f"{name} must be an array of real numbers: {first_line(error)}"
        ) from error
    if array.dtype.kind not in "biuf" and array.dtype != BFLOAT16:
        raise AnyprecError(f"{name} must hold real numbers, not {array.dtype}; convert it first")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def for_kernel(array: np.ndarray, view: Any = None) -> np.ndarray:
    """Return a contiguous, aligned, read-only array, so that one compilation serves all."""
    array = array.view(view or array.dtype)
    if not (array.flags.c_contiguous and array.flags.aligned):
        array = array.copy()
    array.setflags(write=False)
    return array


def bit_patterns(array: np.ndarray) -> np.ndarray:
    """Return the bits of 16-bit or 32-bit floats, as `for_kernel` does."""
    return for_kernel(array, np.uint16 if array.itemsize == 2 else np.uint32)


def check_random_state(random_state: int) -> int:
    """Return `random_state` as an int, if the kernels can hold it."""
    return check_integer("random_state", random_state, 0, 2**63 - 1)


def is_exact(solver: str) -> bool:
    """Tell whether `solver` names the exact solver rather than Lloyd's."""
    return check_choice("solver", solver, SOLVERS) == "exact"


def bad_importance(name: str) -> AnyprecError:
    """Return the error for an importance that cannot be one."""
    return AnyprecError(f"{name} holds a negative value, NaN or infinity. Use finite values >= 0.")


def default_trials(k: int) -> int:
    """Return the usual number of candidates for each centroid of greedy k-means++."""
    return 2 + int(math.log(k))
