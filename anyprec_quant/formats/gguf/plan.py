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
from .stock_sizes import DEFAULT_MIX, STOCK_MIXES, stock_bytes
from .writing import TensorInfo, header_bytes

WITHIN = 0.02  # of the size that was asked for
AS_NAMED = 0.05  # A size flag may differ by this share from what the output's name promises.


@dataclass(frozen=True)
class GgufPlan:
    """A run that writes a GGUF file, decided from the source's headers and its tokenizer."""

    source: Source
    """Where the weights are read from."""
    options: Options
    named_mix: str | None
    """The size that the output's name promises, such as Q8_0."""
    contents: Contents
    quantized: dict[str, GgufMatrix]
    """The other matrices keep the source's dtype."""
    tokenizer: Metadata
    """With the model's name. It is empty if `contents` are a file's, and so have both."""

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
                f"{len(ragged)} matrices, such as {ragged[0]:.100}, are copied as they are: GGUF's "
                "types need rows of a multiple of 32 columns.",
                stacklevel=1,
            )

    @property
    def weights(self) -> int:
        return sum(math.prod(matrix.shape) for matrix in self.quantized.values())

    @property
    def promised_mix(self) -> str | None:
        """The name, such as Q4_K_M, whose size the file is to have. None if only a flag says."""
        return self.named_mix or (None if self.options.target.is_mix else DEFAULT_MIX)

    def infos(self, types: Types) -> dict[str, TensorInfo]:
        """Every tensor of the file, in its order."""
        infos = {floats.name: TensorInfo("F32", floats.shape) for floats in self.contents.floats}
        infos |= {each.name: TensorInfo(each.type, each.shape) for each in self.contents.verbatim}
        for matrix in self.contents.matrices:
            kind = types.get(matrix.name, matrix.groups[0].values.tensor.dtype)
            infos[matrix.name] = TensorInfo(kind, matrix.shape)
        return infos

    def header(self, types: Types) -> Metadata:
        # Programs show one name for a file's mix of types, so ours carry that of their size.
        mix = self.promised_mix or self._nearest_mix(self._quantized_bytes(types))
        labels = {
            Keys.General.FILE_TYPE: uint32(LlamaFileType[f"MOSTLY_{mix}"]),
            Keys.General.QUANTIZATION_VERSION: uint32(GGML_QUANT_VERSION),
        }
        if self.options.fold:
            labels[FOLDED] = boolean(True)
        return self.contents.metadata | self.tokenizer | labels

    def file_bytes(self, types: Types) -> int:
        return self._fixed_bytes + self._quantized_bytes(types)

    def most_bytes(self) -> int:
        """The most that the file can take. A size out of reach is refused."""
        return self._fixed_bytes + self.budget

    def choose(self, costs: Costs) -> Types:
        """The best types within the size."""
        types = allocate(self.quantized, costs, self.budget)
        short = self.budget - self._quantized_bytes(types)
        is_asked = self.options.target.is_mix or self.named_mix
        if is_asked and short > WITHIN * (self.options.size or self.budget):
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
                kind.name: prior_cost(name, self.contents) / 4**kind.bits_per_weight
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
            return self._stock_bytes[mix or DEFAULT_MIX]
        if mix and not math.isclose(asked, self._stock_bytes[mix], rel_tol=AS_NAMED):
            named, given = (self._fixed_bytes + each for each in (self._stock_bytes[mix], asked))
            raise AnyprecError(
                f"The output's name says {mix}, which takes {describe_size(named)} for this model, "
                f"but the size that was given is {describe_size(given)}. Change or drop either."
            )
        return asked

    def _asked_bytes(self) -> int | None:
        """The bytes that `--size` or `--bpw` gives the quantized matrices."""
        least, most = (
            self._quantized_bytes({n: types_for(m)[end].name for n, m in self.quantized.items()})
            for end in (0, -1)
        )
        if (size := self.options.size) is not None:
            if not least <= size - self._fixed_bytes <= most + WITHIN * size:
                unit = 10 ** (len(str(self._fixed_bytes + least)) - 4)
                ends = (-(-(self._fixed_bytes + end) // unit) * unit for end in (least, most))
                low, high = map(describe_size, ends)
                raise BadArgument(
                    "size",
                    f"must be from {low} to {high} for this model in GGUF, "
                    f"not {describe_size(size)}.",
                )
            return size - self._fixed_bytes
        if (bpw := self.options.bpw) is not None:
            if not least <= bpw * self.weights / 8 <= most * (1 + WITHIN):
                lowest, highest = (math.ceil(800 * end / self.weights) for end in (least, most))
                raise BadArgument(
                    "bpw",
                    f"must be from {lowest / 100:.2f} to {highest / 100:.2f} for this model "
                    f"in GGUF, not {bpw:g}.",
                )
            return int(bpw * self.weights / 8)
        return None

    @cached_property
    def _stock_bytes(self) -> dict[str, int]:
        matrices = self.quantized.values()
        return {mix: stock_bytes(mix, self.contents, matrices) for mix in STOCK_MIXES}

    def _nearest_mix(self, nbytes: int) -> str:
        """Of names with the same size, as Q6_K and Q8_0 for short rows, the last is the truest."""
        return min(reversed(STOCK_MIXES), key=lambda mix: abs(self._stock_bytes[mix] - nbytes))

    @cached_property
    def _fixed_bytes(self) -> int:
        infos = self.infos({})
        header = header_bytes(self.contents.architecture, self.header({}), infos)
        kept = (info for name, info in infos.items() if name not in self.quantized)
        return header + sum(info.padded_bytes for info in kept)

    def _quantized_bytes(self, types: Types) -> int:
        infos = self.infos(types)
        return sum(infos[name].padded_bytes for name in self.quantized)


def plan_contents(
    source: Source, contents: Contents, options: Options, named_mix: str | None
) -> GgufPlan:
    """Plan a file that holds `contents`, whose matrices are tensors of `source`."""
    require_foldable(contents.can_fold, options)
    return GgufPlan(source, options, named_mix, contents, _select(source, options, contents), {})


def plan_family(
    source: Source, options: Options, named_mix: str | None, tokenizer: Metadata | None = None
) -> GgufPlan:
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
    plan = plan_contents(source, contents, options, named_mix)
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
