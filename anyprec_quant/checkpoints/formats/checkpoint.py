"""An opened checkpoint, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from anyprec_quant.checkpoints.checksums import read_checksums
from anyprec_quant.checkpoints.tensorfile import Spec, StoredTensor
from anyprec_quant.errors import AnyprecError

from .records import Record, common_widths, damaged, stored_specs, stray_codebook

# Gives the rows `start:stop` of one group of a tensor, dequantized: float32 [rows, columns].
RowReader = Callable[[int, int, int], np.ndarray]


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint whose records and tensors agree, so that kernels may trust its shapes."""

    folder: Path
    config: dict[str, Any]
    records: dict[str, Record]
    tensors: dict[str, StoredTensor]

    @property
    def widths(self) -> range:
        """The widths that every quantized tensor has."""
        return common_widths(self.records)

    @property
    def recipe(self) -> dict[str, Any]:
        return dict(self.config["quantization_config"]["recipe"])

    @property
    def source_config(self) -> dict[str, Any]:
        """config.json as it was before quantizing."""
        return {key: item for key, item in self.config.items() if key != "quantization_config"}

    @property
    def copied(self) -> dict[str, StoredTensor]:
        """The tensors that were not quantized."""
        ours = stored_specs(self.records)
        return {name: tensor for name, tensor in self.tensors.items() if name not in ours}

    @property
    def checksums(self) -> dict[str, str]:
        """Each stored tensor's CRC-32, as config.json gives it. Older checkpoints have none."""
        return dict(self.config["quantization_config"].get("checksums", {}))

    def mismatches(self) -> list[str]:
        """Read every tensor, and name those that are not as they were written."""
        expected = self.checksums
        found = read_checksums(self.tensors) if expected else {}
        return [name for name in found | expected if found.get(name) != expected.get(name)]

    def verify(self) -> int:
        """Refuse tensors that do not match their checksums. Returns how many were checked."""
        if names := self.mismatches():
            raise damaged(describe_mismatches(names))
        return len(self.checksums)

    def check_bits(self, bits: object) -> int:
        """`bits` if the checkpoint has that width; its widest for None."""
        return self.widths[-1] if bits is None else check_width(bits, self.widths)

    def _whole(self, name: str, read: RowReader) -> np.ndarray:
        matrix = self.records[name].matrix
        groups = [read(group, 0, matrix.group_rows) for group in range(matrix.groups)]
        return matrix.from_rows(np.concatenate(groups))

    def _dtypes_for(self, spec: Spec) -> tuple[str, ...]:
        return (spec.dtype,)

    def check_tensors(self) -> None:
        """Refuse stored tensors that are not exactly what the records call for."""
        expected = stored_specs(self.records)
        for name, spec in expected.items():
            if name not in self.tensors:
                raise damaged(f"{name} is missing")
            found = self.tensors[name]
            dtypes = self._dtypes_for(spec)
            if found.shape != spec.shape or found.dtype not in dtypes:
                raise damaged(
                    f"{name} is {found.dtype} {list(found.shape)}, "
                    f"and its record calls for {spec.dtype} {list(spec.shape)}"
                )
        if stray := stray_codebook(self.tensors.keys() - expected.keys(), self.tensors):
            raise damaged(f"{stray} has no record")


def describe_mismatches(names: list[str]) -> str:
    more = f" and {len(names) - 5:,} more" if names[5:] else ""
    return f"the checksum does not match for {', '.join(names[:5])}{more}"


def check_width(bits: object, widths: range, scope: str = "for this checkpoint") -> int:
    if not isinstance(bits, int | np.integer) or bits not in widths:
        span = f"from {widths[0]} to {widths[-1]}" if len(widths) > 1 else widths[0]
        raise AnyprecError(f"bits must be {span} {scope}, not {bits!r}.")
    return int(bits)
