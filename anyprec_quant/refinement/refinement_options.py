"""The options of the two stages. No torch, so that a recipe can hold them."""

from dataclasses import dataclass

from anyprec_quant.calibration.calibration_options import Calibration
from anyprec_quant.options import Options
from anyprec_quant.precision import Precision

# A file is read this far and its windows shuffled, so that both stages see many documents.
READ_TOKENS = 2**16


@dataclass(frozen=True)
class Refinement:
    """Which stages run, and on what text."""

    format: str
    """The name of the output's format, which decides how it is refined."""
    refine: bool
    distill: bool
    calibration: Calibration
    solver: str
    random_state: int
    target: Precision
    """The one size of a compact checkpoint that will be kept, if there is one."""

    @classmethod
    def of(cls, options: Options, calibration: Calibration, format: str) -> "Refinement":
        stages = options.refine, options.distill
        return cls(
            format, *stages, calibration, options.solver, options.random_state, options.target
        )
