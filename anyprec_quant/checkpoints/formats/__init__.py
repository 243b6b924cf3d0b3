"""How quantized tensors are stored: `plain` is format 1, and `compact` format 2."""

from .checkpoint import Checkpoint, RowReader, describe_mismatches
from .compact import CompactCheckpoint, read_compact
from .compact_tensor import CompactRecord, CompactTensor, plane_starts
from .ladder import Ladder, Mix, Ranking
from .opening import (
    QUANT_METHOD,
    AnyCheckpoint,
    open_checkpoint,
    quantization_config,
    read_records,
    write_config,
)
from .plain import PlainCheckpoint, refuse_mix
from .precision import Precision, check_bpw, check_size
from .records import (
    Record,
    codebook_name,
    common_widths,
    relative_error,
    row_bytes,
    stored_specs,
    stray_codebook,
)

__all__ = [
    "QUANT_METHOD",
    "AnyCheckpoint",
    "Checkpoint",
    "CompactCheckpoint",
    "CompactRecord",
    "CompactTensor",
    "Ladder",
    "Mix",
    "PlainCheckpoint",
    "Precision",
    "Ranking",
    "Record",
    "RowReader",
    "check_bpw",
    "check_size",
    "codebook_name",
    "common_widths",
    "describe_mismatches",
    "open_checkpoint",
    "plane_starts",
    "quantization_config",
    "read_compact",
    "read_records",
    "refuse_mix",
    "relative_error",
    "row_bytes",
    "stored_specs",
    "stray_codebook",
    "write_config",
]
