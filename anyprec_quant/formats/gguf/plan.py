"""The plan of a GGUF file: its header, its budget, and the types that its tensors can take."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

from gguf import GGML_QUANT_VERSION, Keys, LlamaFileType

from anyprec_quant.errors import AnyprecError, BadArgument
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.options import Options
from anyprec_quant.precision import describe_size
from anyprec_quant.source.access import DEFAULT_ACCESS
from anyprec_quant.source.kinds import MODULES, Kind, declared_kind
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.selection import select_matrices
from anyprec_quant.source.source import Source

from .allocation import Costs, Types, allocate, types_for
from .contents import (
    LAYER_EMBEDDINGS,
    TABLES,
    Contents,
    GgufMatrix,
    Metadata,
    boolean,
    string,
    uint32,
)
from .folding import FOLDED
from .importances import original_matrices
from .priors import prior_cost
from .stock_sizes import (
    DEFAULT_MIX,
    FLOAT_MIXES,
    LITERAL_MIXES,
    SIZE_MIXES,
    stock_bytes,
    stock_types,
)
from .type_names import fixed_types
from .type_profiles import SpeedLimit, usual_error
from .writing import TensorInfo, header_bytes

WITHIN = 0.02  # of the size that was asked for
AS_NAMED = 0.05  # A size flag may differ by this share from what the output's name promises.
# The shares by which a file may be larger and smaller than llama-quantize's of the same name.
MOST_OVER = 0.01
MOST_UNDER = 0.03


@dataclass(frozen=True)
class GgufPlan:
    """A GGUF file, decided from the source's headers and its tokenizer."""

    source: Source
    """Where the weights are read from."""
    options: Options
    contents: Contents
    quantized: dict[str, GgufMatrix]
    """The other matrices keep the source's dtype, or get the float type that is fixed for them."""
    fixed: Types
    """The types that are not ours to choose."""
    tokenizer: Metadata
    """With the model's name. It is empty if `contents` are a file's, and so have both."""
    named_mix: str | None = None
    """The size that `--type` or the output's name promises, such as Q8_0."""

    def named(self, mix: str | None) -> "GgufPlan":
        """Return the plan of the file of that name. A size out of reach is refused."""
        plan = replace(self, named_mix=mix)
        if mix in FLOAT_MIXES:
            plan = replace(plan, options=replace(self.options, fold=False), quantized={})
            plan = replace(plan, fixed=stock_types(mix, self.contents))
        elif promised := plan.promised_mix:
            plan = replace(plan, fixed=self._stock_types_kept(promised) | dict(self.fixed))
        vars(plan)["header_bytes"] = self.header_bytes  # A large vocabulary takes a second.
        plan.most_bytes()
        return plan

    @property
    def matrices(self) -> dict[str, Matrix]:
        """What is quantized, by its names in the original."""
        return original_matrices(self.quantized.values())

    @property
    def not_calibrated(self) -> list[str]:
        """The quantized matrices that the original does not run, which get a cautious type."""
        return [name for name, matrix in self.quantized.items() if not matrix.is_calibrated]

    def warn_of_ragged(self) -> None:
        if ragged := [matrix.name for matrix in self.contents.matrices if not types_for(matrix)]:
            warnings.warn(
                f"{len(ragged)} matrices, such as {ragged[0]:.100}, are copied unquantized: GGUF's "
                "types need rows of a multiple of 32 columns.",
                stacklevel=1,
            )

    def warn_of_narrowing(self) -> None:
        """Say so if the tensors that the user has set take much of a name's size from the rest."""
        if self.options.target.is_mix or not (mix := self.promised_mix):
            return
        free = {name: m for name, m in self.quantized.items() if name not in self.fixed}
        infos = self.infos({})
        fixed = sum(infos[name].padded_bytes for name in self.quantized if name not in free)
        taken = stock_bytes(mix, self.contents, free.values()) - (self.budget - fixed)
        if taken > MOST_OVER * self.most_bytes():
            warnings.warn(
                f"The {mix} file keeps its size, so the tensors whose type is fixed or that are "
                f"left unquantized take {_rounded_up(taken)} from the others, which get narrower "
                "types. To avoid that, ask for a larger size.",
                stacklevel=1,
            )

    @property
    def weights(self) -> int:
        return sum(math.prod(matrix.shape) for matrix in self.quantized.values())

    @property
    def name(self) -> str:
        """What tells the file from the others of its run."""
        return self.named_mix or "model"

    @property
    def promised_mix(self) -> str | None:
        """The name, such as Q4_K_M, whose size the file is to have. None if only a flag says."""
        return self.named_mix or (None if self.options.target.is_mix else DEFAULT_MIX)

    def infos(self, types: Types) -> dict[str, TensorInfo]:
        """Every tensor of the file, in its order."""
        infos = {floats.name: TensorInfo("F32", floats.shape) for floats in self.contents.floats}
        infos |= {each.name: TensorInfo(each.type, each.shape) for each in self.contents.verbatim}
        for matrix in self.contents.matrices:
            kept = self.fixed.get(matrix.name, matrix.groups[0].values.tensor.dtype)
            infos[matrix.name] = TensorInfo(types.get(matrix.name, kept), matrix.shape)
        return infos

    def label(self, types: Types) -> str:
        """Programs show one name for a file's mix of types, so ours carry that of their size."""
        return self.promised_mix or self._nearest_mix(self._quantized_bytes(types))

    def header(self, types: Types) -> Metadata:
        mix = self.label(types)
        file_type = LlamaFileType["ALL_F32" if mix == "F32" else f"MOSTLY_{mix}"]
        labels = {
            Keys.General.FILE_TYPE: uint32(file_type),
            Keys.General.QUANTIZATION_VERSION: uint32(GGML_QUANT_VERSION),
        }
        if self.options.fold:
            labels[FOLDED] = boolean(True)
        return self.contents.metadata | self.tokenizer | labels

    @cached_property
    def header_bytes(self) -> int:
        return header_bytes(self.contents.architecture, self.header({}), self.infos({}))

    def file_bytes(self, types: Types) -> int:
        return self._kept_bytes + self._quantized_bytes(types)

    def most_bytes(self) -> int:
        """The most that the file can take. A size out of reach is refused."""
        return self._kept_bytes + self.budget

    def choose(self, costs: Costs) -> Types:
        """The best types within the size."""
        is_exact = self.options.target.is_mix
        whole = (self.options.size or self.budget) if is_exact else self.most_bytes()
        least = self.budget - int((WITHIN if is_exact else MOST_UNDER) * whole)
        types = allocate(self.quantized, costs, self.budget, self.fixed, least, self._speed_limit())
        if (is_exact or self.named_mix) and self._quantized_bytes(types) < least:
            warnings.warn(
                f"The file takes {describe_size(self.file_bytes(types))}, not "
                f"{describe_size(self.most_bytes())}. Each tensor has just one type, and no good "
                "set of types comes closer.",
                stacklevel=1,
            )
        return types

    def guess(self) -> Types:
        """Types for a dry run. Until they are measured, each matrix counts by its role."""
        costs = {
            name: {
                kind.name: prior_cost(name, self.contents) * usual_error(kind.name)
                for kind in types_for(matrix)
            }
            for name, matrix in self.quantized.items()
        }
        return self.choose(costs)

    @cached_property
    def budget(self) -> int:
        """The bytes for the quantized matrices."""
        asked = self._asked_bytes()
        mix = self.named_mix
        if asked is None:
            return self._within_reach(mix or DEFAULT_MIX)
        if mix and not math.isclose(asked, self._stock_budget(mix), rel_tol=AS_NAMED):
            named, given = (self._kept_bytes + each for each in (self._stock_budget(mix), asked))
            raise AnyprecError(
                f"The output's name says {mix}, which takes {describe_size(named)} for this model, "
                f"but the size that was given is {describe_size(given)}. Change or drop either."
            )
        return asked

    def _stock_types_kept(self, mix: str) -> dict[str, str]:
        """The types in llama-quantize's file that ours is to have too."""
        theirs = stock_types(mix, self.contents)
        infos = self.infos({})
        # Rows that no block divides are halved to 16 bits, or the file would be too large.
        ragged = (m.name for m in self.contents.matrices if not types_for(m))
        kept = {name: theirs[name] for name in ragged if infos[name].type == "F32"}
        if mix in LITERAL_MIXES:
            kept |= {n: theirs[n] for n in self.quantized if theirs[n] not in FLOAT_MIXES}
        return kept

    def _speed_limit(self) -> SpeedLimit:
        """The types that we choose are to decode about as fast as those of the file's label."""
        mix = self.promised_mix or self._nearest_mix(self.budget)
        theirs = stock_types(mix, self.contents)
        free = {name: theirs[name] for name in self.quantized if name not in self.fixed}
        return SpeedLimit.near(free, self.contents, self.budget / max(self._stock_budget(mix), 1))

    def _within_reach(self, mix: str) -> int:
        """Return the budget of a name, unless the tensors that the user has set make it untrue."""
        budget = self._stock_budget(mix)
        least, most = self._reach()
        nearest = min(max(budget, least), most)
        named, possible = self._kept_bytes + budget, self._kept_bytes + nearest
        if not (1 - MOST_UNDER) * named <= possible <= (1 + MOST_OVER) * named:
            # Without a name, ragged matrices keep the source's dtype.
            ragged = {m.name for m in self.contents.matrices if not types_for(m)}
            unnamed = replace(self, fixed={n: t for n, t in self.fixed.items() if n not in ragged})
            raise AnyprecError(
                f"{mix} takes {describe_size(named)} for this model. With the tensors whose type "
                f"is fixed or that are left unquantized, the file would take "
                f"{'at least' if possible > named else 'at most'} {describe_size(possible)}.",
                "Loosen --tensor-type, --exclude, --include or --no-embeddings",
                f"write a .gguf file with --size {_rounded_up(unnamed._kept_bytes + nearest)}, and "
                "with no --type and no type in its name",
            )
        return nearest

    def _reach(self) -> tuple[int, int]:
        """The fewest and the most bytes that the quantized matrices can take."""
        offers = {name: types_for(matrix) for name, matrix in self.quantized.items()}
        ends = ({name: own[end].name for name, own in offers.items()} for end in (0, -1))
        least, most = (self._quantized_bytes(types | dict(self.fixed)) for types in ends)
        return least, most

    def _asked_bytes(self) -> int | None:
        """The bytes that `--size` or `--bpw` gives the quantized matrices."""
        least, most = self._reach()
        if (size := self.options.size) is not None:
            if not least <= size - self._kept_bytes <= most + WITHIN * size:
                low, high = (_rounded_up(self._kept_bytes + end) for end in (least, most))
                raise self._out_of_reach("size", low, high, describe_size(size))
            return size - self._kept_bytes
        if (bpw := self.options.bpw) is not None:
            if not least <= bpw * self.weights / 8 <= most * (1 + WITHIN):
                lowest, highest = (math.ceil(800 * end / self.weights) for end in (least, most))
                low, high = f"{lowest / 100:.2f}", f"{highest / 100:.2f}"
                raise self._out_of_reach("bpw", low, high, f"{bpw:g}")
            return int(bpw * self.weights / 8)
        return None

    def _out_of_reach(self, flag: str, low: str, high: str, given: str) -> BadArgument:
        span = low if low == high else f"from {low} to {high}"
        problem = f"must be {span} for this model in GGUF, not {given}."
        if self.named_mix in LITERAL_MIXES:
            problem += f" The output's name says {self.named_mix}, which fixes the types."
            problem += " Drop either."
        return BadArgument(flag, problem)

    def _stock_budget(self, mix: str) -> int:
        """What llama-quantize's size leaves for the quantized matrices.

        If nobody named that size, the matrices that are copied come on top of it.
        """
        chosen = {*self.quantized, *self.fixed}
        counted = [m for m in self.contents.matrices if self.named_mix or m.name in chosen]
        infos = self.infos({})
        kept = sum(infos[m.name].padded_bytes for m in counted if m.name not in self.quantized)
        return stock_bytes(mix, self.contents, counted) - kept

    def _nearest_mix(self, nbytes: int) -> str:
        """Of names with the same size, as Q6_K and Q8_0 for short rows, the last is the truest."""
        return min(reversed(SIZE_MIXES), key=lambda mix: abs(self._stock_budget(mix) - nbytes))

    @cached_property
    def _kept_bytes(self) -> int:
        """The header, and the tensors that are not quantized."""
        kept = (info for name, info in self.infos({}).items() if name not in self.quantized)
        return self.header_bytes + sum(info.padded_bytes for info in kept)

    def _quantized_bytes(self, types: Types) -> int:
        infos = self.infos(types)
        return sum(infos[name].padded_bytes for name in self.quantized)


def _rounded_up(nbytes: int) -> str:
    """Spell a size in four digits, so that `--size` takes it for no less."""
    unit = 10 ** max(len(str(nbytes)) - 4, 0)
    return describe_size(-(-nbytes // unit) * unit)


def plan_contents(source: Source, contents: Contents, options: Options) -> GgufPlan:
    """Plan a file that holds `contents`, whose matrices are tensors of `source`."""
    require_foldable(contents.can_fold, options)
    selected = _select(source, options, contents)
    fixed = fixed_types(options.tensor_type, selected)
    quantized = {name: m for name, m in selected.items() if fixed.get(name) not in FLOAT_MIXES}
    if not quantized:
        raise AnyprecError("--tensor-type leaves nothing to quantize. Ask for --type BF16 or F16.")
    return GgufPlan(source, options, contents, quantized, fixed, {})


def plan_family(source: Source, options: Options, tokenizer: Metadata | None = None) -> GgufPlan:
    """Plan for a built-in family. `tokenizer` is an earlier plan's, as it takes seconds to read."""
    from anyprec_quant.source import hub
    from anyprec_quant.source.model.pretrained import load_config

    from .tokenizer import model_name, tokenizer_metadata

    trust = options.trust_remote_code
    origin = Origin.of_snapshot(source.folder)
    if origin and (source.folder / MODULES).exists():
        hub.fetch_modules(origin.repo, source.folder, DEFAULT_ACCESS)  # They decide the header.
    contents = describe_model(source, load_config(source.folder, trust).to_dict())
    if contents.writes_text and declared_kind(source.config) is not Kind.CAUSAL:
        # It was saved without its tied head. Calibration must run the class that has one.
        source = replace(source, config=source.config | {"architectures": None})
    plan = plan_contents(source, contents, options)
    if tokenizer is None:
        tokenizer = tokenizer_metadata(source, contents.vocabulary_size, trust)
        name = origin.repo.rpartition("/")[2] if origin else source.folder.name
        tokenizer = tokenizer | {Keys.General.NAME: string(model_name(name, tokenizer))}
    return replace(plan, tokenizer=tokenizer)


def require_foldable(can_fold: bool, options: Options) -> None:
    if options.fold and not can_fold:
        raise AnyprecError(
            "--fold is only for those built-in families whose blocks are known to allow it, and "
            "could damage this model. Leave it out."
        )


def _select(source: Source, options: Options, contents: Contents) -> dict[str, GgufMatrix]:
    """The matrices to quantize. A stack of experts has one type, so it is taken whole or not."""
    tables = (*TABLES, LAYER_EMBEDDINGS)
    wanted = [m for m in contents.matrices if options.embeddings or m.name not in tables]
    found = {rows.values.tensor.name: rows.values.matrix for m in wanted for rows in m.groups}
    aliases = {floats.name: set[str]() for floats in contents.floats}
    aliases |= {each.name: set() for each in contents.verbatim}
    aliases |= {m.name: {rows.values.tensor.name for rows in m.groups} for m in contents.matrices}
    chosen = select_matrices(source, found, options.include, options.exclude, aliases=aliases)
    selected = [m for m in wanted if all(rows.values.tensor.name in chosen for rows in m.groups)]
    quantized = {matrix.name: matrix for matrix in selected if types_for(matrix)}
    if not quantized:
        raise AnyprecError(
            "There is nothing to quantize: GGUF's types need rows of a multiple of 32 columns, and "
            "whole stacks of experts. Loosen any --include or --exclude, or write a folder."
        )
    return quantized
