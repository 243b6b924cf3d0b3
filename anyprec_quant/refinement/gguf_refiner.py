"""`--refine` for GGUF files: encode each matrix again, in place, under its whole Hessian.

All windows of text go through the original together, one block at a time. A block's inputs wait on
the disk until it ends, and then serve that block in every file. There is no backward pass: what
gradients tell is in calibration's Hessian, toward which the measured one is shrunk.
"""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch

from anyprec_quant.calibration.backward import Layer, matmul_dtype, token_shares
from anyprec_quant.calibration.lockstep import Pass, run_in_step
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.contents import HEAD, SourceRows
from anyprec_quant.formats.gguf.encoder import hessian_of
from anyprec_quant.formats.gguf.importances import ImportanceReader, is_table
from anyprec_quant.formats.gguf.reading import GgufTensor, open_gguf
from anyprec_quant.formats.gguf.tasks import StagedGguf
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES
from anyprec_quant.progress import progress_bar
from anyprec_quant.source.model.harness import StopForward
from anyprec_quant.source.model.lazy import Use
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure, find_tables
from anyprec_quant.workers.staging import Staging, flush

from .gguf_rounding import round_rows, shrink
from .hessians import LEAST_TOKENS, TokenFile

# No token counts for more than one whose squared input is this many times the median.
LARGEST_TOKEN = 30
WEIGHTS_AT_ONCE = 1 << 24
_EXPERTS_A_TOKEN = 8
_STATES = 6  # A window that waits between blocks holds about this many copies of its state.


class _Rows(NamedTuple):
    """Rows of a GGUF tensor that take one layer's inputs."""

    source: SourceRows
    read_importances: ImportanceReader
    first: int
    """Their place in the tensor, counted through its experts."""
    tensors: dict[str, GgufTensor]
    """That tensor, by the names of the files in which it is quantized."""


def memory_bytes(structure: Structure, tokens: int) -> int:
    """Estimate the memory for a Hessian's copies, the rows in hand and the waiting windows."""
    matrices = structure.parameters.values()
    widest = max(matrix.columns for matrix in matrices)
    state = max(min(matrix.columns, matrix.group_rows) for matrix in matrices)
    rows = min(WEIGHTS_AT_ONCE, max(matrix.size for matrix in matrices))
    return 4 * (6 * widest**2 + 6 * rows + _STATES * tokens * state)


def scratch_bytes(structure: Structure, tokens: int) -> int:
    """Estimate the most disk that one block's inputs take."""
    columns: dict[int, int] = defaultdict(int)
    for name, matrix in structure.parameters.items():
        columns[structure.last_steps[name]] += matrix.columns * min(matrix.groups, _EXPERTS_A_TOKEN)
    return 2 * tokens * max(columns.values())


class GgufRefiner:
    """The refinement of some staged files of one model.

    It reads only the original's values, so a block that was cut short is simply done again.
    """

    def __init__(
        self,
        streamed: StreamedModel,
        structure: Structure,
        files: Sequence[StagedGguf],
        staging: Staging,
    ) -> None:
        self.streamed = streamed
        self.structure = structure
        self.staging = staging
        self.names = [file.name for file in files]
        heads = [table for table in find_tables(streamed) if table.is_head]
        self.matrices = {table.parameter: table.matrix for table in heads} | structure.parameters
        self.last_step = max(len(structure.steps) - 1, 0)
        layers = {(t.tensor, 0): ((t.parameter, 0), t.matrix) for t in heads}
        for link in structure.links:  # If the model splits a tensor, its parts share their inputs.
            layer = link.parameter, link.parameter_group
            layers[link.tensor, link.tensor_group] = layer, structure.matrices[link.tensor]
        self.rows = _find_rows(files, layers)
        self._files: dict[Layer, TokenFile] = {}
        self._sizes: dict[Layer, list[torch.Tensor]] = defaultdict(list)

    def run(self, windows: Sequence[torch.Tensor]) -> int:
        """Refine the files, and return how many matrices or experts had to stay as they were.

        A rerun passes the text through the finished blocks again, and changes none of them.
        """
        by_step: list[list[Layer]] = [[] for _ in range(self.last_step + 1)]
        for layer in self.rows:
            by_step[self.structure.last_steps.get(layer[0], self.last_step)].append(layer)
        for number, layers in enumerate(by_step):
            if self._waiting(number):
                for layer in layers:
                    path = self.staging.scratch / f"{len(self._files)}.inputs"
                    self._files[layer] = TokenFile(path, self.matrices[layer[0]].columns)
        for stale in self.staging.scratch.glob("*.inputs"):
            stale.unlink()

        streamed = self.streamed
        passes = [Pass(streamed, partial(streamed.forward, w), self._observe) for w in windows]
        with (
            closing(run_in_step(streamed, self.structure.steps, passes)) as turns,
            ThreadPoolExecutor(torch.get_num_threads()) as threads,
        ):
            for number, layers in enumerate(progress_bar("Refining", by_step, unit="block")):
                for _ in passes:
                    next(turns)
                if names := self._waiting(number):
                    self._refine_block(number, layers, names, threads)
        notes = (self.staging.result_of(_step(self.names[0], n)) for n in range(len(by_step)))
        return sum(notes)

    def _waiting(self, number: int) -> list[str]:
        """Return the files in which a block is not yet refined."""
        return [name for name in self.names if self.staging.result_of(_step(name, number)) is None]

    def _observe(self, use: Use, inputs: torch.Tensor) -> None:
        layer = use.parameter, use.group
        file = self._files.get(layer)
        matrix = self.matrices.get(use.parameter)
        if matrix is None:
            return
        if file and (inputs.shape[1], use.transposed) == (matrix.columns, matrix.transposed):
            sizes = torch.linalg.vector_norm(inputs, dim=1).square()
            # Some models show every token to every expert, as zeros where it was not chosen.
            is_shown = sizes != 0
            file.append(inputs if is_shown.all() else inputs[is_shown])
            self._sizes[layer].append(sizes[is_shown].cpu())
        if use.parameter not in self.structure.parameters:
            raise StopForward  # It is the head, and the logits are not needed.

    def _refine_block(
        self, number: int, layers: Sequence[Layer], names: Sequence[str], threads: Executor
    ) -> None:
        left = 0
        paths = set()
        for layer in layers:
            hessian, tokens = self._hessian(layer)
            for rows in self.rows[layer]:
                tensors = [tensor for name, tensor in rows.tensors.items() if name in names]
                paths |= {tensor.blocks.path for tensor in tensors}
                left += hessian is None or not _encode(rows, tensors, hessian, tokens, threads)
        for path in paths:
            flush(path)
        for name in names:
            self.staging.complete(_step(name, number), left)

    def _hessian(self, layer: Layer) -> tuple[torch.Tensor | None, int]:
        """Use up a layer's inputs. Return their Hessian, or None if too few, and their number."""
        file = self._files.pop(layer)
        tokens = file.tokens
        hessian = None
        if tokens >= LEAST_TOKENS:
            sizes = torch.cat(self._sizes.pop(layer))
            sizes /= sizes.median()
            shares = token_shares(sizes, (LARGEST_TOKEN / sizes).clamp(max=1))
            dtype = matmul_dtype(self.streamed)
            hessian = file.outer_products(self.streamed.device, dtype, shares.sqrt())
        file.path.unlink(missing_ok=True)
        return hessian, tokens


def _step(name: str, number: int) -> str:
    return f"refine-{name}-{number}"


def _encode(
    rows: _Rows,
    tensors: Sequence[GgufTensor],
    hessian: torch.Tensor,
    tokens: int,
    threads: Executor,
) -> bool:
    """Write the rows to each of `tensors`. Return False if the Hessian is of no use."""
    source = rows.source
    columns = len(hessian)
    if source.column_order is not None:
        order = torch.tensor(source.column_order).to(hessian.device)
        hessian = hessian[order[:, None], order]
    curvature = shrink(hessian, tokens, hessian_of(rows.read_importances(), columns))
    if curvature is None:
        return False
    for _, start, stop in Matrix((len(source), columns)).ranges(WEIGHTS_AT_ONCE):
        weights = source.read(start, stop)
        for tensor in tensors:
            packed = round_rows(weights, BLOCK_TYPES[tensor.info.type], curvature, threads)
            tensor.blocks.write(packed, (rows.first + start) * packed.shape[1])
    return True


def _find_rows(
    files: Sequence[StagedGguf], layers: dict[tuple[str, int], tuple[Layer, Matrix]]
) -> dict[Layer, list[_Rows]]:
    """Return each layer's rows in the files. `layers` goes by the original's tensors and experts.

    Embeddings are left out, even if they are the head too: feedback would harm their look-up.
    """
    opened = {file.name: open_gguf(file.path).tensors for file in files}
    importances = {name: own for file in files for name, own in file.importances.items()}
    found = defaultdict(list)
    for matrix in files[0].contents.matrices:
        held = {name: own[matrix.name] for name, own in opened.items()}
        tensors = {name: tensor for name, tensor in held.items() if tensor.info.type in BLOCK_TYPES}
        if not tensors or (is_table(matrix.name) and matrix.name != HEAD):
            continue
        for expert, runs in enumerate(matrix.originals):
            firsts = accumulate(map(len, runs), initial=expert * matrix.shape[-2])
            for run, first in zip(runs, firsts, strict=False):
                layer, known = layers.get((run.values.tensor.name, run.group), (None, None))
                if layer and known == run.values.matrix:
                    found[layer].append(
                        _Rows(run, importances[matrix.name][expert], first, tensors)
                    )
    return dict(found)
