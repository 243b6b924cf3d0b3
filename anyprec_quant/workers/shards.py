"""Write output tensors into staged shards on an executor, going on from the finished shards."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

from tqdm import tqdm

from anyprec_quant.files.checksums import Checksums, Piece, join_pieces
from anyprec_quant.files.folder import split_shards, write_index
from anyprec_quant.files.tensorfile import create_file, read_header
from anyprec_quant.progress import progress_bar

from .staging import Staging, flush
from .task_queue import PendingTask, TaskQueue
from .tasks import OutputTensor

# Shards are opened ahead until this many tasks wait, so that no worker idles between shards.
_TASKS_AHEAD = 2048


class Written(NamedTuple):
    """The notes and checksums of finished shards, known without reading the shards."""

    notes: dict[str, Any]
    """Each output tensor's note, by its source's name."""
    checksums: Checksums


@dataclass(frozen=True)
class _OpenShard:
    name: str
    outputs: list[OutputTensor]
    tasks: list[list[PendingTask]]
    """The submitted tasks of each output tensor."""


def missing_bytes(outputs: Sequence[OutputTensor], staging: Staging) -> int:
    """Return the bytes of the shards that are still to be written."""
    return sum(
        output.nbytes for shard in _unfinished(outputs, staging).values() for output in shard
    )


def write_shards(
    outputs: Sequence[OutputTensor], staging: Staging, executor: Executor | TaskQueue, label: str
) -> Written:
    """Write the shards and their index."""
    queue = executor if isinstance(executor, TaskQueue) else TaskQueue(executor)
    waiting = deque(_unfinished(outputs, staging).items())
    names = list(_split(outputs))
    if len(waiting) < len(names):
        label += f" (resuming: {len(names) - len(waiting)} of {len(names)} shards are finished)"
    total = sum(output.size for output in outputs)
    done = total - sum(output.size for _, shard in waiting for output in shard)
    opened: deque[_OpenShard] = deque()
    seals = []
    with (
        progress_bar(label, total=total, initial=done, unit=" weights", unit_scale=True) as bar,
        ThreadPoolExecutor(1) as sealer,
    ):
        while waiting or opened:
            while waiting and (len(opened) < 2 or _queued(opened) < _TASKS_AHEAD):
                opened.append(_open(*waiting.popleft(), staging, queue))
            shard = opened[0]
            pieces: list[Piece] = []
            results = list(zip(shard.outputs, _collect(shard, queue, pieces, bar), strict=True))
            opened.popleft()
            revised = [output.revised(outcomes) for output, outcomes in results]
            if revised != shard.outputs:
                waiting.append((shard.name, revised))
                total += sum(output.size for output in revised)
                bar.total = total
            else:
                notes = {output.source.name: output.note(outcomes) for output, outcomes in results}
                sums = join_pieces(
                    (name for output in shard.outputs for name in output.specs), pieces
                )
                seals.append(sealer.submit(_seal, shard.name, Written(notes, sums), staging))
    for seal in seals:
        seal.result()
    tensors = {n: t for name in names for n, t in read_header(staging.path / name).items()}
    write_index(staging.path, tensors)
    written = Written({}, {})
    for name in names:
        for whole, share in zip(written, staging.result_of(name), strict=True):
            whole.update(share)
    return written


def _split(outputs: Sequence[OutputTensor]) -> dict[str, list[OutputTensor]]:
    shards = split_shards([output.nbytes for output in outputs])
    return {name: [outputs[position] for position in span] for name, span in shards.items()}


def _unfinished(outputs: Sequence[OutputTensor], staging: Staging) -> dict[str, list[OutputTensor]]:
    return {
        name: shard
        for name, shard in _split(outputs).items()
        if staging.result_of(name) is None or not (staging.path / name).exists()
    }


def _queued(opened: Sequence[_OpenShard]) -> int:
    return sum(len(tasks) for shard in opened for tasks in shard.tasks)


def _open(name: str, outputs: list[OutputTensor], staging: Staging, queue: TaskQueue) -> _OpenShard:
    specs = {tensor: spec for output in outputs for tensor, spec in output.specs.items()}
    targets = create_file(staging.path / name, specs)
    tasks = [queue.submit(output, output.tasks(targets)) for output in outputs]
    return _OpenShard(name, outputs, tasks)


def _collect(
    shard: _OpenShard, queue: TaskQueue, pieces: list[Piece], bar: tqdm
) -> Iterator[list[Any]]:
    """Yield each tensor's outcomes in task order, so that their sums do not depend on workers."""
    for output, queued in zip(shard.outputs, shard.tasks, strict=True):
        outcomes = []
        for (outcome, written), each in zip(queue.results(output, queued), queued, strict=True):
            outcomes.append(outcome)
            pieces += written
            bar.update(each.task.size)
        yield outcomes


def _seal(name: str, written: Written, staging: Staging) -> None:
    flush(staging.path / name)
    staging.complete(name, written)
