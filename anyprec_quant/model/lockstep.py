"""Pass many windows through a streamed model one block at a time, so that it is read only once.

Each window's forward pass is the model's own, in a coroutine that pauses as it enters a block. So
whatever an architecture hands from block to block stays where its code expects it.
"""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, suppress

import torch
from greenlet import getcurrent, greenlet

from .lazy import Observer
from .streaming import Enough, StreamedModel


class _Pass(greenlet):
    """One window on its way."""

    def __init__(self, streamed: StreamedModel, window: torch.Tensor, observer: Observer) -> None:
        super().__init__()
        self._streamed, self._window, self._observer = streamed, window, observer
        self._blocks_entered = 0

    def run(self) -> None:
        with suppress(Enough):
            self._streamed.forward(self._window)

    def advance(self) -> None:
        if not self.dead:
            with torch.no_grad(), self._streamed.watching(self._observer):
                self.switch()

    def enter_block(self) -> None:
        self._blocks_entered += 1
        if self._blocks_entered > 1 and self.parent is not None:
            self.parent.switch()


def run_in_step(
    streamed: StreamedModel,
    steps: Sequence[str],
    windows: Sequence[torch.Tensor],
    observers: Sequence[Observer],
) -> Generator[int, None, None]:
    """Yield a step's number each time that a window has been through it, step after step.

    `steps` are a `Structure`'s, and each window has an observer, which may raise `Enough`. The last
    step runs to the head, and so does the only one of a model that calls no block. Close the
    generator to stop sooner.
    """

    def pause(*_: object) -> None:
        if isinstance(current := getcurrent(), _Pass):
            current.enter_block()

    passes = [_Pass(streamed, *pair) for pair in zip(windows, observers, strict=True)]
    last = max(len(steps) - 1, 0)
    with streamed.stopping_at_head(), ExitStack() as cleanup:
        for block in {streamed.model.get_submodule(name) for name in steps}:
            cleanup.enter_context(block.register_forward_pre_hook(pause))
        for each in passes:
            cleanup.callback(each.throw)
        for step in range(last + 1):
            for each in passes:
                each.advance()
                while step == last and not each.dead:
                    each.advance()
                yield step
