"""How quantized tensors are stored: one module for each format."""

from .checkpoint import Checkpoint, describe_mismatches
from .opening import QUANT_METHOD, open_checkpoint, quantization_config, read_records, write_config
from .plain import PlainCheckpoint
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
    "Checkpoint",
    "PlainCheckpoint",
    "Record",
    "codebook_name",
    "common_widths",
    "describe_mismatches",
    "open_checkpoint",
    "quantization_config",
    "read_records",
    "relative_error",
    "row_bytes",
    "stored_specs",
    "stray_codebook",
    "write_config",
]
