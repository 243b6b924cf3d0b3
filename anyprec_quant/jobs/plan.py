"""The first stage of `quantize`: what each of the source's tensors will become."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from anyprec_quant.checkpoints.formats import Record, stray_codebook
from anyprec_quant.checkpoints.matrix import Matrix
from anyprec_quant.checkpoints.plan import guess_matrices, plain_matrices, select_matrices
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.checkpoints.tensorfile import StoredTensor
from anyprec_quant.errors import AnyprecError, UnknownArchitecture
from anyprec_quant.pipeline.parts import Copied, Part
from anyprec_quant.pipeline.plain import Quantized, compile_kernels

from .inspect import Summary, summarize
from .recipe import Recipe


@dataclass(frozen=True)
class Plan:
    """A run of `quantize`, decided from the source's headers."""

    source: Source
    recipe: Recipe
    records: dict[str, Record]

    @property
    def matrices(self) -> dict[str, Matrix]:
        return {name: record.matrix for name, record in self.records.items()}

    def parts(self, importances: Mapping[str, StoredTensor]) -> list[Part]:
        parts: list[Part] = []
        options = self.recipe.solver, self.recipe.random_state
        for name, tensor in self.source.tensors.items():
            if record := self.records.get(name):
                values = self.source.values(name, record.matrix)
                parts.append(Quantized(tensor, values, record, importances.get(name), *options))
            else:
                parts.append(Copied(tensor, tensor.spec))
        return parts

    def compilation(self) -> tuple[Any, ...]:
        """A function and its arguments, which compile the kernels that the parts need."""
        dtypes = sorted({record.dtype for record in self.records.values()})
        return compile_kernels, dtypes, self.recipe.solver

    def summary(self) -> Summary:
        specs = {name: spec for part in self.parts({}) for name, spec in part.specs.items()}
        return summarize(self.recipe.to_json(), self.records, specs)


def make_plan(source: Source, recipe: Recipe) -> Plan:
    found = _find_matrices(source, recipe)
    matrices = select_matrices(source, found, recipe.include, recipe.exclude)
    if clash := stray_codebook(source.tensors, source.tensors):
        raise AnyprecError(f"{clash} has a name that the format keeps for codebooks. Rename it.")
    records = {
        name: Record(matrix, source.tensors[name].dtype, recipe.seed_bits, recipe.parent_bits)
        for name, matrix in matrices.items()
    }
    return Plan(source, recipe, records)


def _find_matrices(source: Source, recipe: Recipe) -> dict[str, Matrix]:
    if not recipe.trust_remote_code and (plain := plain_matrices(source)):
        return plain
    from anyprec_quant.model.structure import find_matrices

    try:
        return find_matrices(source, trust_remote_code=recipe.trust_remote_code)
    except UnknownArchitecture:
        if recipe.calibrates or recipe.improves:
            raise
    warnings.warn(
        "transformers cannot build this model, so its linear weights were guessed from their "
        "names, and taken to be stored [out, in]; 3D tensors are copied. Check with --dry-run.",
        stacklevel=4,
    )
    return guess_matrices(source)
