"""Pass many windows through a streamed model one block at a time, so that it is read only once.

Each window's forward pass is the model's own, in a coroutine that pauses as it enters a block. So
whatever an architecture hands from block to block stays where its code expects it.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, suppress

import torch
from greenlet import getcurrent, greenlet

from anyprec_quant.source.model.harness import StopForward
from anyprec_quant.source.model.lazy import Observer
from anyprec_quant.source.model.streaming import StreamedModel


class Pass(greenlet):
    """A coroutine for one window's forward pass. `forward` may raise `StopForward` to end it."""

    def __init__(
        self,
        streamed: StreamedModel,
        forward: Callable[[], object],
        observer: Observer,
        needs_gradient: bool = False,
    ) -> None:
        super().__init__()
        self._streamed = streamed
        self._forward = forward
        self._observer = observer
        self._needs_gradient = needs_gradient
        self._blocks_entered = 0

    def run(self) -> None:
        with suppress(StopForward):
            self._forward()

    def advance(self) -> None:
        """Run the pass until it enters another block, or ends."""
        if not self.dead:
            with (
                torch.set_grad_enabled(self._needs_gradient),
                self._streamed.observed_by(self._observer),
            ):
                self.switch()

    def enter_block(self) -> None:
        self._blocks_entered += 1
        if self._blocks_entered > 1 and self.parent is not None:
            self.parent.switch()


def run_in_step(
    streamed: StreamedModel, steps: Sequence[str], passes: Sequence[Pass]
) -> Generator[int, None, None]:
    """Advance all passes block by block, and yield the step's number after each pass's turn.

    `steps` is `Structure.steps`. The last step runs to the end of the pass, and so does the only
    step of a model that calls no block. Close the generator to stop sooner.
    """

    def pause(*_: object) -> None:
        if isinstance(current := getcurrent(), Pass):
            current.enter_block()

    last = max(len(steps) - 1, 0)
    with ExitStack() as cleanup:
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


def in_rounds(windows: Sequence[torch.Tensor], most_tokens: int) -> list[list[torch.Tensor]]:
    """Group windows into rounds that run together. A round ends once it has `most_tokens`."""
    rounds: list[list[torch.Tensor]] = []
    tokens = most_tokens
    for window in windows:
        if tokens >= most_tokens:
            rounds.append([])
            tokens = 0
        rounds[-1].append(window)
        tokens += len(window)
    return rounds
