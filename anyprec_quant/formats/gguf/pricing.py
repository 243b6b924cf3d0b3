"""The former name of `estimate_costs`, until output.py calls that."""

from .costs import estimate_costs as price_matrices

__all__ = ["price_matrices"]
