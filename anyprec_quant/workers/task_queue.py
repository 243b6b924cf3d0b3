"""Queues that give tasks to a pool: at once, or as soon as calibration has measured a tensor."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

from .tasks import OutputTensor, Task


@dataclass(eq=False)
class PendingTask:
    """A task that was handed in. It has a future once the executor has it."""

    task: Task
    future: Future[Any] | None = None


class TaskQueue:
    """A queue that submits each task to the pool at once."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def submit(self, part: OutputTensor, tasks: Iterator[Task]) -> list[PendingTask]:
        return [PendingTask(task, self.executor.submit(task)) for task in tasks]

    def results(self, part: OutputTensor, queued: list[PendingTask]) -> Iterator[Any]:
        """Wait for each of a part's tasks in turn."""
        for each in queued:
            assert each.future is not None
            yield each.future.result()

    def finish(self) -> None:
        """Do whatever no task had to wait for."""


class CalibratingQueue(TaskQueue):
    """A queue that calibrates block by block, while the workers quantize the blocks before.

    Args:
        awaited: The tensors whose tasks must wait for their importances.
        measuring: The calibration. It yields the names of tensors as it writes their importances.
        lead: How many weights calibration may be ahead of the workers. A short lead lets them
            find a block still in the page cache.
        compiled: No awaited task starts until this has compiled the kernels.
    """

    def __init__(
        self,
        executor: Executor,
        awaited: Collection[str],
        measuring: Iterator[list[str]],
        lead: float,
        compiled: Future[Any],
    ) -> None:
        super().__init__(executor)
        self._measuring = measuring
        self._lead = lead
        self._compiled = compiled
        self._is_measured = dict.fromkeys(awaited, False)
        self._held: defaultdict[str, list[PendingTask]] = defaultdict(list)
        self._due: list[PendingTask] = []
        self._ahead = 0  # The values of measured tasks whose results are yet to be taken.

    def submit(self, part: OutputTensor, tasks: Iterator[Task]) -> list[PendingTask]:
        name = part.source.name
        if name not in self._is_measured:
            return super().submit(part, tasks)
        queued = [PendingTask(task) for task in tasks]
        self._held[name] += queued
        if self._is_measured[name]:
            self._release(name)
        return queued

    def results(self, part: OutputTensor, queued: list[PendingTask]) -> Iterator[Any]:
        name = part.source.name
        is_awaited = name in self._is_measured
        for each in queued:
            while (self._ahead < self._lead or name in self._held) and self._measure_more():
                pass
            self._compiled.result()
            self._start_due()
            yield from super().results(part, [each])
            self._ahead -= each.task.size * is_awaited

    def finish(self) -> None:
        while self._measure_more():
            pass

    def _measure_more(self) -> bool:
        names = next(self._measuring, None)
        for name in names or ():
            self._is_measured[name] = True
            self._release(name)
        return names is not None

    def _release(self, name: str) -> None:
        queued = self._held.pop(name, [])
        self._ahead += sum(each.task.size for each in queued)
        self._due += queued
        if self._compiled.done():
            self._start_due()

    def _start_due(self) -> None:
        for each in self._due:
            each.future = self.executor.submit(each.task)
        self._due.clear()
