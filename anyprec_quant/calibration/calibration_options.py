"""What to calibrate on, and how. No torch, so that a bad option is refused at once."""

import warnings
from dataclasses import dataclass

from anyprec_quant.source.kinds import Kind

from .text import Text

# How much of a file is used unless `samples` says: 32 full windows, or more short ones.
DEFAULT_TOKENS = 32 * 512
BACKWARD_SEQ_LEN = 256  # The default where a window's activations are kept for a backward pass.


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
    sensitivities: bool = False
    """Whether to measure each row's sensitivity too, and the embeddings and the head."""
    is_detailed: bool = True
    """With `sensitivities`: whether to measure more directions, and the inputs' `InputDetails`."""
    kind: Kind = Kind.CAUSAL
    """What the windows are for. It is filled in once the model is built."""

    def __post_init__(self) -> None:
        if self.sensitivities and self.method == "fisher":
            warnings.warn(
                "--compact and GGUF measure gradients in their own way, so --method fisher is not "
                "used.",
                stacklevel=1,
            )


@dataclass(frozen=True)
class CalibrationReport:
    """What a calibration saw."""

    method: str
    tensors: int
    windows: int
    tokens: int
    unreached: int
    """The matrices or experts that no token reached, and which got equal importances."""
