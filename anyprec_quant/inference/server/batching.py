"""The model's thread: it keeps the engine's batch full from the queue, and passes the tokens on."""

from collections import Counter
from typing import NamedTuple

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.inference.engine.constraints import SchemaTooComplex
from anyprec_quant.inference.engine.engine import Engine
from anyprec_quant.inference.engine.sequence import Sequence
from anyprec_quant.progress import notify

from .answers import usage_of
from .request_queue import QueuedRequest, RequestQueue, Update
from .validation import ApiError

# A wait with no timeout cannot be interrupted on Windows.
_WAIT_SECONDS = 0.2


class _Choice(NamedTuple):
    queued: QueuedRequest
    number: int


class Batch:
    """The running batch: `max_batch` places, each held by one choice of a request.

    A request with no place takes one from a request that has several, whose choice is then paused.
    While a choice is paused no request gets a second place, so fewer than `max_batch` are paused.
    """

    def __init__(self, engine: Engine, queue: RequestQueue) -> None:
        self._engine = engine
        self._queue = queue
        self._running: dict[Sequence, _Choice] = {}
        self._paused: dict[Sequence, _Choice] = {}

    def run(self) -> None:
        """Wait a moment for a request, and then answer requests until none is left."""
        if not self._queue.wait(_WAIT_SECONDS):
            return
        with self._engine.running():
            while self._refill():
                for sequence in self._engine.step():
                    self._advance(*self._running[sequence])

    def _refill(self) -> bool:
        """Remove finished choices, fill the free places, and tell whether anything is running."""
        for choices in (self._running, self._paused):
            for sequence, (queued, number) in list(choices.items()):
                if queued.is_over or queued.completions[number].finish_reason:
                    del choices[sequence]
                    self._engine.scheduler.remove(sequence)
        while self._admit_one():
            pass
        return bool(self._running)

    def _admit_one(self) -> bool:
        """Give a place to the request that has the fewest, and tell whether one was given."""
        places = Counter(choice.queued for choice in self._running.values())
        paused = [choice.queued for choice in self._paused.values()]
        unstarted = [each for each in self._queue.with_unstarted() if not (paused and places[each])]
        queued = min(paused + unstarted, key=lambda each: places[each], default=None)
        if queued is None:
            return False
        if len(self._running) == self._queue.max_batch:
            [(largest, most)] = places.most_common(1)
            if places[queued] or most == 1:
                return False
            sequence = _last_of(largest, self._running)
            self._paused[sequence] = self._running.pop(sequence)
            self._engine.scheduler.pause(sequence)
        if queued in paused:
            sequence = _last_of(queued, self._paused)
            self._running[sequence] = self._paused.pop(sequence)
        else:
            number = self._queue.start_choice(queued)
            sequence = queued.completions[number].sequence
            self._running[sequence] = _Choice(queued, number)
        self._engine.scheduler.add(sequence)
        return True

    def _advance(self, queued: QueuedRequest, choice: int) -> None:
        if queued.is_over:
            return
        completion = queued.completions[choice]
        try:
            deltas = completion.advance()
        except Exception as error:  # One request must not end the others.
            notify(f"{queued.model.name} failed: {type(error).__name__}, {first_line(error)!r}")
            self._queue.end(queued, _api_error(error, queued))
            return
        reason = completion.finish_reason
        if queued.body.stream and (deltas or reason):
            queued.put(Update(choice, deltas, len(completion.sequence.new_tokens), reason))
        queued.unfinished -= reason is not None
        if not queued.unfinished:
            _log(queued)
            self._queue.end(queued)


def _last_of(queued: QueuedRequest, choices: dict[Sequence, _Choice]) -> Sequence:
    return next(sequence for sequence in reversed(choices) if choices[sequence].queued is queued)


def _api_error(error: Exception, queued: QueuedRequest) -> ApiError:
    if isinstance(error, SchemaTooComplex):
        return ApiError(400, str(error), "invalid_value", queued.body.grammar_field)
    if isinstance(error, AnyprecError):
        return ApiError(500, str(error))
    if isinstance(error, MemoryError):
        return ApiError(500, "The server is out of memory. Lower --max-batch or --prompt-cache.")
    return ApiError(500, "The model failed. The server's log gives the reason.")


def _log(queued: QueuedRequest) -> None:
    usage = usage_of(queued)
    cached = usage["prompt_tokens_details"]["cached_tokens"]
    reasons = ", ".join(sorted({str(each.finish_reason) for each in queued.completions}))
    notify(
        f"{queued.model.name}: {usage['prompt_tokens']:,} tokens read, {cached:,} of them cached, "
        f"and {usage['completion_tokens']:,} written ({reasons})."
    )
