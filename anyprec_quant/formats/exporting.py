"""What every export is made of, and `--format anyprec`: the same format, with fewer planes.

Each quantized tensor is exported by one task.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from anyprec_quant.files.checksums import Checksums
from anyprec_quant.files.page_cache import release
from anyprec_quant.files.tensorfile import Spec, StoredTensor
from anyprec_quant.precision import Precision
from anyprec_quant.workers.pool import open_executor
from anyprec_quant.workers.shards import missing_bytes, write_shards
from anyprec_quant.workers.staging import Staging
from anyprec_quant.workers.tasks import Copied, OutputTensor, Task, Write, cast_for

from .checkpoint import Checkpoint, RowWidths
from .opening import write_config

_DEQUANTIZED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Request:
    """An export whose options have been checked. Its auxiliary files are already staged."""

    checkpoint: Checkpoint
    staging: Staging
    precision: Precision
    dtype: str | None = None

    def write_tensors(self, outputs: list[OutputTensor]) -> Checksums:
        """Write the shards and their index, and return the checksums."""
        self.staging.require_space(missing_bytes(outputs, self.staging))
        with open_executor(workers=1) as executor:
            return write_shards(outputs, self.staging, executor, "Exporting").checksums


@dataclass(frozen=True)
class _Exported(OutputTensor):
    """A quantized tensor, and the widths at which its rows are wanted."""

    checkpoint: Checkpoint = field(compare=False, repr=False)
    row_widths: RowWidths = field(compare=False)
    outputs: dict[str, Spec]

    @property
    def specs(self) -> dict[str, Spec]:
        return self.outputs

    @property
    def size(self) -> int:
        """The number of weights, however few bytes they are packed in."""
        return self.checkpoint.records[self.source.name].matrix.size

    def tasks(self, targets: Mapping[str, StoredTensor]) -> Iterator[Task]:
        yield _ExportTask(self, {name: targets[name] for name in self.specs})

    def fill(self, targets: Mapping[str, StoredTensor], write: Write) -> None:
        raise NotImplementedError


class _Narrowed(_Exported):
    """A quantized tensor that is exported in its own format, with fewer planes."""

    def fill(self, targets: Mapping[str, StoredTensor], write: Write) -> None:
        self.checkpoint.verify_read(self.checkpoint.ranges_read(self.source.name, self.row_widths))
        narrowed = self.checkpoint.read_narrowed(self.source.name, self.row_widths)
        for name, pieces in narrowed.items():
            start = 0
            for piece in pieces:
                write(targets[name], piece, start)
                start += piece.size


class Dequantized(_Exported):
    """A quantized tensor that is exported as ordinary floats."""

    def fill(self, targets: Mapping[str, StoredTensor], write: Write) -> None:
        name = self.source.name
        matrix = self.checkpoint.records[name].matrix
        read = self.checkpoint.row_reader(name, self.row_widths)
        # A few rows of a transposed matrix are scattered all over its file.
        at_once = matrix.size if matrix.transposed else _DEQUANTIZED_AT_ONCE
        for group, start, stop in matrix.ranges(at_once):
            rows = cast_for(read(group, start, stop), targets[name])
            first = group * matrix.group_rows + start
            write(targets[name], rows.T if matrix.transposed else rows, first * matrix.columns)


@dataclass(frozen=True)
class _ExportTask(Task):
    output: _Exported
    targets: dict[str, StoredTensor]

    @property
    def size(self) -> int:
        return self.output.size

    def run(self, write: Write) -> None:
        self.output.fill(self.targets, write)
        release(self.targets[self.output.source.name].path)


def write_cut(request: Request) -> None:
    """Write the copy. What it reads is checked, as new checksums must not vouch for damage."""
    checkpoint = request.checkpoint
    allocation = checkpoint.choose(request.precision)
    kept = checkpoint.allocator.up_to(allocation)
    outputs: list[OutputTensor] = []
    for name, tensor in checkpoint.tensors.items():
        if name in kept.records:
            outputs.append(_Narrowed(tensor, checkpoint, allocation[name], kept.specs(name)))
        elif name in kept.copied:
            outputs.append(Copied(tensor, tensor.spec))
    checkpoint.verify_read(dict.fromkeys(checkpoint.copied))
    checksums = request.write_tensors(outputs)
    folder = request.staging.path
    write_config(folder, checkpoint.config, checkpoint.recipe, kept.records, checksums)
