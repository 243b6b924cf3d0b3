"""What to calibrate on, and how. No torch, so that a bad option is refused at once."""

from dataclasses import dataclass

from .text import Text

METHODS = ("activation", "fisher")
# How much of a file is used unless `samples` says: 32 full windows, or more short ones.
DEFAULT_TOKENS = 32 * 512


@dataclass(frozen=True)
class Calibration:
    """Calibration's options."""

    text: Text | None = None
    """None for the built-in text."""
    method: str = "activation"
    samples: int | None = None
    seq_len: int | None = None
    device: str | None = None
    trust_remote_code: bool = False


@dataclass(frozen=True)
class CalibrationReport:
    """What a calibration saw."""

    method: str
    tensors: int
    windows: int
    tokens: int
    unreached: int
    """The matrices or experts that no token reached, and which got equal importances."""
