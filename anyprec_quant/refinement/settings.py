"""The options of the two stages. No torch, so that a recipe can hold them."""

from dataclasses import dataclass

from anyprec_quant.calibration.settings import Calibration

# A file is read this far and its windows shuffled, so that both stages see many documents.
READ_TOKENS = 2**16


@dataclass(frozen=True)
class Refinement:
    """Which stages run, and on what text."""

    refine: bool
    distill: bool
    calibration: Calibration
    solver: str
    random_state: int
