"""Encode a matrix in a GGUF type, with error feedback under its whole Hessian.

This is GPTQ (Frantar et al., 2023) by sub-blocks, the most important first. With the Hessian as
``L.T @ diag(pivots) @ L``, a sub-block b aims at its weights plus
``inverse(L[b, b]) @ L[b, earlier] @ errors[earlier]``, and only then searches for its scale.
Fixing the scales first would free the order of single columns, but loses more than that gains.
"""

from concurrent.futures import Executor
from functools import partial

import numpy as np
import torch

from anyprec_quant.formats.gguf.type_profiles import magnification
from anyprec_quant.kernels.ggml.encoder import BlockEncoder
from anyprec_quant.kernels.ggml.feedback import ErrorCosts, LowRankHessian, error_costs
from anyprec_quant.kernels.ggml.search import LANES
from anyprec_quant.kernels.ggml.types import BlockType

from .refine_rows import FactoredHessian, factorize_damped, rounding_order

RUN = 32  # columns stay together in the order. Every type's sub-block divides it.
# Beside the measured Hessian, calibration's counts this many times columns / tokens, for what is
# chance in a short text, and this much more, for what differs in another kind of text.
PRIOR_BY_CHANCE = 3.0
PRIOR_ALWAYS = 0.1
LEAST_ROWS_A_THREAD = 256


def shrink(hessian: torch.Tensor, tokens: int, prior: LowRankHessian) -> FactoredHessian | None:
    """Shrink a Hessian toward calibration's, and factorize it. None if it is zero or not finite."""
    diagonal, directions = (torch.from_numpy(each).float().to(hessian.device) for each in prior)
    energies = hessian.diagonal()
    if not (energies.any() and energies.isfinite().all()):
        return None
    share = PRIOR_ALWAYS + PRIOR_BY_CHANCE * len(hessian) / tokens
    share /= float((diagonal + directions.square().sum(dim=1)).median())
    level = float(energies[energies > 0].median())
    blended = torch.addmm(hessian, directions, directions.T, beta=1 / level, alpha=share)
    blended.diagonal().add_(diagonal, alpha=share)
    order = rounding_order(blended, RUN)
    blended = blended[order[:, None], order]
    return factorize_damped(blended, order, torch.float32)


def round_rows(
    rows: np.ndarray, kind: BlockType, curvature: FactoredHessian, threads: Executor
) -> np.ndarray:
    """Encode finite [rows, columns] as u8[rows, bytes]. The search runs on `threads`."""
    count, columns = rows.shape
    shares = min(torch.get_num_threads(), -(-count // LEAST_ROWS_A_THREAD))
    height = -(-count // (shares * LANES)) * LANES
    padded = torch.zeros(shares * height, columns)
    padded[:count] = torch.from_numpy(rows.astype(np.float32)) * magnification(kind)
    weights = padded.T.contiguous().numpy().reshape(columns, shares, height)
    encoders = [
        [BlockEncoder(block[:, share], kind) for share in range(shares)]
        for block in np.split(weights, columns // kind.block)
    ]

    feedback = curvature.feedback
    errors = feedback.new_empty((columns, shares * height))
    for start in range(0, columns, kind.sub_block):
        part = slice(start, start + kind.sub_block)
        own = feedback[part, part].cpu().double()
        shift = feedback[part, :start] @ errors[:start]
        shift = torch.linalg.inv(own).float() @ shift.cpu()
        wanted = weights[curvature.order[part]]
        targets = wanted + shift.numpy().reshape(wanted.shape)
        costs = error_costs(own.numpy().T * curvature.pivots[part] @ own.numpy())
        block, place = divmod(int(curvature.order[start]), kind.block)
        search = partial(_search, place // kind.sub_block, costs)
        each = threads.map if shares > 1 else map
        wanted -= np.stack(list(each(search, encoders[block], targets.swapaxes(0, 1))), axis=1)
        errors[part] = torch.from_numpy(wanted).flatten(1).to(errors.device)
    packed = np.block([[encoder.pack() for encoder in block] for block in encoders])
    return np.ascontiguousarray(packed[:, :count].T)


def _search(
    number: int, costs: ErrorCosts, encoder: BlockEncoder, targets: np.ndarray
) -> np.ndarray:
    return encoder.search(number, np.ascontiguousarray(targets), costs)
