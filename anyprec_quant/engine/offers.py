"""The precisions that a user can be offered: a file that was cut to a size has few widths."""

import math
from typing import NamedTuple

from anyprec_quant.checkpoints.formats import BitAllocator, Checkpoint, Precision
from anyprec_quant.checkpoints.runnable import Runnable


class Offer(NamedTuple):
    widths: range = range(0)
    mixes: tuple[float, ...] = ()
    """The bits a weight of a mix at every half bit."""
    allocator: BitAllocator | None = None
    """Only if there are mixes."""


def offer_of(opened: Runnable, most: Precision) -> Offer:
    if not isinstance(opened, Checkpoint):
        return Offer()
    allocator = opened.allocator.up_to(opened.choose(most))
    widths = allocator.widths
    if not allocator.can_mix:
        return Offer(widths)
    least = allocator.bits_per_weight(allocator.choose(Precision(widths[0])))
    halves = range(int(2 * least) + 1, math.ceil(2 * opened.label(most)))
    return Offer(widths, tuple(half / 2 for half in halves), allocator)
