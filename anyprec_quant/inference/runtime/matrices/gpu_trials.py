"""Compare each GPU kernel with torch, once, before it is trusted.

The kernels are compiled for the user's card by the user's Triton, and we cannot have run every such
pair. So a kernel first runs on a real matrix with random inputs. That is done again for each shape,
dtype and set of widths, on a sample of the rows.
"""

from collections.abc import Callable, Hashable
from itertools import pairwise

import torch
from torch import Tensor

from .packed_matrix import MatrixView

SAMPLED_ROWS = 128
# A result may be off by this share of its row's typical one, besides the rounding to its dtype.
# That allows for TensorFloat-32 in torch's own rotation.
TOLERANCE = 0.01

_passed: set[Hashable] = set()


class KernelFailure(Exception):
    """Raised when a kernel cannot be compiled, or does not give torch's result."""


def is_capturing(device: torch.device) -> bool:
    """Tell whether work on this device is being recorded in a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def try_once(key: Hashable, trial: Callable[[], bool], device: torch.device) -> None:
    """Run a trial unless one with this key has passed. Raise `KernelFailure` if it fails."""
    if key in _passed:
        return
    if is_capturing(device):
        raise RuntimeError("Run the model once, at this size and shape, before capturing a graph.")
    try:
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            agrees = trial()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton raises many kinds, as when there is no C compiler.
        raise KernelFailure(f"{type(error).__name__}: {error}") from error
    if not agrees:
        raise KernelFailure("one of them does not give torch's result")
    _passed.add(key)


def sample_rows(view: MatrixView, counts: list[int]) -> Tensor:
    """Return rows from all over a view, with the first and the last of each width."""
    ends = [
        end for stop, start in pairwise([*counts, 0]) if stop > start for end in (start, stop - 1)
    ]
    places = sorted({*ends, *range(0, view.rows, -(-view.rows // SAMPLED_ROWS))})
    return view.rows_at(torch.tensor(places, device=view.matrix.planes.device))


def random_inputs(tokens: int, columns: int, like: Tensor) -> Tensor:
    """Return normal values, without a change to torch's own random state."""
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(tokens, columns, generator=generator, dtype=torch.float32, device="cpu")
    return values.to(like)


def products_agree(outputs: Tensor, inputs: Tensor, view: MatrixView, rows: Tensor) -> bool:
    """Tell whether a kernel's `outputs` [tokens, all rows] are right in these rows."""
    weights = view.look_up(rows, torch.float32)
    expected = inputs.float() @ weights.T
    return _are_close(outputs[:, rows], expected, weights.norm(dim=1))


def weights_agree(weights: Tensor, view: MatrixView, rows: Tensor) -> bool:
    """Tell whether `weights` [len(rows), columns] are these rows."""
    expected = view.look_up(rows, torch.float32)
    return _are_close(weights, expected, expected.square().mean(dim=1, keepdim=True).sqrt())


def _are_close(found: Tensor, expected: Tensor, typical: Tensor) -> bool:
    limits = torch.finfo(found.dtype)
    allowed = TOLERANCE * typical + limits.eps * expected.abs() + limits.smallest_normal
    errors = found.float().clamp(limits.min, limits.max) - expected.clamp(limits.min, limits.max)
    return bool((errors.abs() <= allowed).all())
