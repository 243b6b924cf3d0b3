"""The model's thread: it keeps the engine's batch full from the queue, and passes the tokens on."""

from anyprec_quant.engine.engine import Engine
from anyprec_quant.engine.sequence import Sequence
from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.progress import notify

from .answers import usage_of
from .refusals import Refusal
from .request_queue import QueuedRequest, RequestQueue, Update

# A wait with no end cannot be interrupted on Windows.
_WAIT_SECONDS = 0.2


class Batch:
    def __init__(self, engine: Engine, queue: RequestQueue) -> None:
        self._engine = engine
        self._queue = queue
        self._running: dict[Sequence, tuple[QueuedRequest, int]] = {}

    def run(self) -> None:
        """Answer requests until there are none, if one comes within a moment."""
        if not self._queue.wait(_WAIT_SECONDS):
            return
        with self._engine.running():
            while self._refill():
                for sequence in self._engine.step():
                    self._advance(*self._running[sequence])

    def _refill(self) -> bool:
        """Gives whether anything runs."""
        scheduler = self._engine.scheduler
        for sequence, (queued, choice) in list(self._running.items()):
            if queued.is_over or queued.completions[choice].finish_reason:
                del self._running[sequence]
                queued.running -= 1
                scheduler.remove(sequence)
        while len(self._running) < self._queue.max_batch and (taken := self._queue.next_choice()):
            queued, choice = taken
            sequence = queued.completions[choice].sequence
            self._running[sequence] = taken
            queued.running += 1
            scheduler.add(sequence)
        return bool(self._running)

    def _advance(self, queued: QueuedRequest, choice: int) -> None:
        if queued.is_over:
            return
        completion = queued.completions[choice]
        try:
            deltas = completion.advance()
        except Exception as error:  # One request must not end the others.
            notify(f"{queued.model.name} failed: {type(error).__name__}, {first_line(error)!r}")
            self._queue.end(queued, _refusal(error))
            return
        reason = completion.finish_reason
        if queued.body.stream and (deltas or reason):
            queued.put(Update(choice, deltas, len(completion.sequence.new_tokens), reason))
        queued.unfinished -= reason is not None
        if not queued.unfinished:
            _log(queued)
            self._queue.end(queued)


def _refusal(error: Exception) -> Refusal:
    if isinstance(error, AnyprecError):
        return Refusal(500, str(error))
    if isinstance(error, MemoryError):
        return Refusal(500, "The server is out of memory. Lower --max-batch or --prompt-cache.")
    return Refusal(500, "The model failed. The server's log gives the reason.")


def _log(queued: QueuedRequest) -> None:
    usage = usage_of(queued)
    cached = usage["prompt_tokens_details"]["cached_tokens"]
    reasons = ", ".join(sorted({str(each.finish_reason) for each in queued.completions}))
    notify(
        f"{queued.model.name}: {usage['prompt_tokens']:,} tokens read, {cached:,} of them cached, "
        f"and {usage['completion_tokens']:,} written ({reasons})."
    )
