"""Find each of GGUF's tensors in the source, and account for every tensor that the source has."""

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES, StoredTensor
from anyprec_quant.formats.gguf.contents import (
    EMBEDDINGS,
    HEAD,
    PLUS_ONE,
    UNCHANGED,
    GgufFloats,
    GgufMatrix,
    SourceFloats,
    SourceRows,
)
from anyprec_quant.source.selection import REBUILT_BUFFER, same_values
from anyprec_quant.source.source import Source

from .config_values import OWN_FORMAT, Settings
from .families import Family
from .hyperparameters import Sizes
from .layouts import Experts, Module
from .purpose import Task

_HEADS = ("lm_head.weight", "language_model.lm_head.weight")
_CLASSIFIER_HEAD = "score.weight"
_STACKED_MODULE = "mlp"
_MISMATCH = "Check that config.json and the weights are of the same model."


class TensorMapping:
    """A source's tensors under GGUF's names. Refuses one that is missing, unknown or misshapen."""

    def __init__(
        self, source: Source, family: Family, settings: Settings, sizes: Sizes, task: Task
    ) -> None:
        self.matrices: list[GgufMatrix] = []
        self.floats: list[GgufFloats] = []
        self.towers: list[str] = []
        self.scoring_head: SourceRows | None = None
        """The matrix whose rows give a reranker's score."""
        self._task = task
        self._source = source
        self._family = family
        self._settings = settings
        self._sizes = sizes
        self._unused = dict.fromkeys(source.tensors)
        self._add_model()
        self._check_unused()

    def _add_model(self) -> None:
        layout = self._family.layout
        norms = {f"{prefix}{layout.final_norm.source}.weight": prefix for prefix in layout.prefixes}
        prefix = norms[self._first_stored(*norms)]
        self._add_tables(f"{prefix}{layout.embeddings}.weight")
        if layout.positions is not None:
            self._add_module(layout.positions, "", prefix)
        for layer in range(self._sizes.layers):
            block = f"blk.{layer}."
            source_block = f"{prefix}{layout.blocks}.{layer}."
            for module in layout.block:
                self._add_module(module, block, source_block)
            if layout.experts is not None:
                self._add_mixture(layout.experts, block, source_block)
        self._add_module(layout.final_norm, "", prefix)

    def _add_tables(self, embeddings: str) -> None:
        """Add the embeddings and the head.

        As in transformers, tied tables may be stored under either name, or differ after all.
        """
        shape = (self._sizes.vocabulary, self._sizes.hidden)
        head = self._first_stored(*_HEADS)
        is_tied = self._settings.get("tie_word_embeddings", False)
        if is_tied:
            embeddings = self._first_stored(embeddings, head)
            head = self._first_stored(head, embeddings)
        table = self._rows(embeddings, shape)
        self.matrices.append(GgufMatrix(EMBEDDINGS, shape, (table,)))
        if self._task.writes_text:
            self._add_head(head, table)
        elif self._task.answers:
            self.scoring_head = self._rows(head, shape)
        elif self._task.ranks:
            labels = len(self._settings.get("id2label"))
            self.scoring_head = self._rows(_CLASSIFIER_HEAD, (labels, self._sizes.hidden))
        if not self._task.writes_text:
            for unread in (head, _CLASSIFIER_HEAD):
                self._unused.pop(unread, None)

    def _add_head(self, head: str, table: SourceRows) -> None:
        """Add the language head, unless llama.cpp can take the embeddings for it."""
        if head not in self._source.tensors:
            raise AnyprecError(
                f"The model has no tensor {head}, and config.json does not tie it to the "
                "embeddings. If this is an embedder, save it with sentence-transformers, which "
                "records how it pools. Otherwise save it again with its language head."
            )
        shape = table.values.tensor.shape
        is_tied = self._settings.get("tie_word_embeddings", False)
        output = self._rows(head, shape)
        may_go = is_tied or not self._family.own_head
        if head == table.values.tensor.name or (
            may_go and same_values(table.values.tensor, output.values.tensor)
        ):
            return
        if not self._family.own_head:
            raise AnyprecError(
                f"{head} differs from the embeddings, and llama.cpp's "
                f"{self._family.architecture} has no head of its own.",
                OWN_FORMAT,
            )
        self.matrices.append(GgufMatrix(HEAD, shape, (output,)))

    def _add_module(self, module: Module, prefix: str, source_prefix: str) -> None:
        name = prefix + module.name
        source = source_prefix + module.source
        shape = tuple(getattr(self._sizes, size) for size in module.shape)
        order = None
        if module.rotary_heads is not None:
            order = _paired_order(getattr(self._sizes, module.rotary_heads), self._sizes.head_dim)
        if len(shape) == 1:
            offset = self._family.layout.norm_offset
            self._add_floats(f"{name}.weight", f"{source}.weight", shape, offset=offset)
        elif module.stays_float:
            self._add_floats(f"{name}.weight", f"{source}.weight", shape)
        else:
            rows = self._rows(f"{source}.weight", shape, order, module.transposed)
            self.matrices.append(GgufMatrix(f"{name}.weight", shape, (rows,)))
        if self._settings.get(module.bias) if isinstance(module.bias, str) else module.bias:
            self._add_floats(f"{name}.bias", f"{source}.bias", shape[:1], order)

    def _add_mixture(self, names: Experts, block: str, source_block: str) -> None:
        sizes = self._sizes
        router = self._first_stored(
            f"{source_block}{names.module}.{names.router}.weight",
            f"{source_block}{_STACKED_MODULE}.gate.weight",
        )
        self._add_floats(f"{block}ffn_gate_inp.weight", router, (sizes.experts, sizes.hidden))
        experts = router.removesuffix("gate.weight") + "experts"
        width = sizes.expert_feed_forward
        inward = (width, sizes.hidden)
        outward = (sizes.hidden, width)
        fused, stacked_down = f"{experts}.gate_up_proj", f"{experts}.down_proj"
        if names.gate == names.up:
            fused = f"{source_block}{names.module}.{names.up}.weight"
            stacked_down = f"{source_block}{names.module}.{names.down}.weight"
        if fused in self._source.tensors:
            both = (2 * width, sizes.hidden)
            gate = self._stacked(fused, both, np.arange(width))
            up = self._stacked(fused, both, np.arange(width, 2 * width))
            down = self._stacked(stacked_down, outward)
        else:
            gate = self._apart(experts, names.gate, inward)
            up = self._apart(experts, names.up, inward)
            down = self._apart(experts, names.down, outward)
        self.matrices += [
            GgufMatrix(f"{block}ffn_gate_exps.weight", (sizes.experts, *inward), gate),
            GgufMatrix(f"{block}ffn_up_exps.weight", (sizes.experts, *inward), up),
            GgufMatrix(f"{block}ffn_down_exps.weight", (sizes.experts, *outward), down),
        ]

    def _stacked(
        self, name: str, shape: tuple[int, int], order: np.ndarray | None = None
    ) -> tuple[SourceRows, ...]:
        tensor = self._take(name, (self._sizes.experts, *shape))
        values = self._source.values(name, Matrix(tensor.shape))
        return tuple(SourceRows(values, expert, order) for expert in range(self._sizes.experts))

    def _apart(self, experts: str, part: str, shape: tuple[int, int]) -> tuple[SourceRows, ...]:
        names = (f"{experts}.{expert}.{part}.weight" for expert in range(self._sizes.experts))
        return tuple(self._rows(name, shape) for name in names)

    def _rows(
        self,
        name: str,
        shape: tuple[int, ...],
        order: np.ndarray | None = None,
        transposed: bool = False,
    ) -> SourceRows:
        tensor = self._take(name, shape[::-1] if transposed else shape)
        return SourceRows(self._source.values(name, Matrix(tensor.shape, transposed)), order=order)

    def _add_floats(
        self,
        name: str,
        source: str,
        shape: tuple[int, ...],
        order: np.ndarray | None = None,
        offset: float = 0.0,
    ) -> None:
        floats = SourceFloats(self._take(source, shape), order, PLUS_ONE if offset else UNCHANGED)
        self.floats.append(GgufFloats(name, shape, floats.read, floats))

    def _first_stored(self, *names: str) -> str:
        """Return the first name that the source has, or else the first, to report as missing."""
        return next((name for name in names if name in self._source.tensors), names[0])

    def _take(self, name: str, shape: tuple[int, ...]) -> StoredTensor:
        tensor = self._source.tensors.get(name)
        if tensor is None:
            raise AnyprecError(f"The model has no tensor {name}. {_MISMATCH}")
        if tensor.shape != shape:
            raise AnyprecError(
                f"{name} has the shape {list(tensor.shape)}, and config.json implies "
                f"{list(shape)}. {_MISMATCH}"
            )
        if tensor.dtype not in WEIGHT_DTYPES.values():
            raise AnyprecError(
                f"{name} is stored as {tensor.dtype}. Start from the full-precision model, "
                f"in {', '.join(WEIGHT_DTYPES)}."
            )
        self._unused.pop(name, None)
        return tensor

    def _check_unused(self) -> None:
        for name in self._unused:
            part = name.removeprefix("model.").partition(".")[0]
            if part in self._family.towers:
                if part not in self.towers:
                    self.towers.append(part)
            elif not REBUILT_BUFFER.search(name):
                raise AnyprecError(
                    f"llama.cpp's {self._family.architecture} has no place for the tensor "
                    f"{name:.200}. If the model does not use it, load the model in transformers "
                    "and save it again. Otherwise quantize it to a folder instead."
                )


def _paired_order(heads: int, head_dim: int) -> np.ndarray:
    """Return the row order that makes rope's pairs neighbours, as llama.cpp expects.

    transformers instead rotates row i of a head with row i + head_dim / 2.
    """
    rows = np.arange(head_dim)
    in_head = rows // 2 + rows % 2 * (head_dim // 2)
    return np.add.outer(np.arange(heads) * head_dim, in_head).ravel()
