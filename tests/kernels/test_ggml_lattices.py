"""The search of the IQ2 and IQ3 types, against one that tries every point of the `gguf` package."""

import numpy as np
import pytest
from gguf import quants

from anyprec_quant.kernels.ggml.lattice_search import search_lattice
from anyprec_quant.kernels.ggml.lattices import lattice_of
from anyprec_quant.kernels.ggml.search import LANES, Choice, ErrorCosts, SubBlocks
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES

LATTICES = {name: kind for name, kind in BLOCK_TYPES.items() if kind.is_lattice}
every_lattice = pytest.mark.parametrize("kind", LATTICES.values(), ids=LATTICES)


def points_of(kind):
    decoder = getattr(quants, kind.name)
    decoder.init_grid()
    return decoder.grid[0, 0] / decoder.grid.min()


def slow_group(aims, importances, kind):
    """The levels of 8 columns."""
    signs = np.where(aims < 0, -1, 1)
    if kind.has_even_signs and signs.prod() < 0:
        turned = (abs(aims) + 1) ** 2 - np.minimum(abs(aims) - 1, 1) ** 2
        signs[(importances * turned).argmin()] *= -1
    points = points_of(kind)
    parts = (each.reshape(-1, points.shape[1]) for each in (aims * signs, importances))
    nearest = [points[((points - m) ** 2 @ own).argmin()] for m, own in zip(*parts, strict=True)]
    return signs * np.concatenate(nearest)


def slow_cost(targets, scale, costs, kind):
    errors = np.zeros(len(targets))
    for first in range(0, len(targets), 8):
        group = slice(first, first + 8)
        own = costs.coupling[group, group]
        aims = targets[group] + np.linalg.solve(own, costs.coupling[group] @ errors)
        levels = slow_group(aims / scale, costs.pivots[group] @ own**2, kind)
        errors[group] = targets[group] - scale * levels
    return costs.pivots @ (costs.coupling @ errors) ** 2


@every_lattice
@pytest.mark.parametrize("is_coupled", [False, True])
def test_the_search_finds_the_best_points_at_the_best_scale(kind, is_coupled):
    random = np.random.default_rng(0)
    columns = kind.sub_block
    targets = random.standard_normal((columns, LANES), np.float32)
    coupling = np.eye(columns) + is_coupled * np.tril(random.normal(size=(columns,) * 2), -1) / 8
    costs = ErrorCosts(random.lognormal(size=columns).astype("f4"), coupling.astype("f4"))
    given = costs if is_coupled else costs._replace(coupling=np.zeros((0, 0), np.float32))
    units = np.full(LANES, 0.13 / kind.grid.highest_level, np.float32)
    guesses = np.resize([0.0, 14.6, 17.4, 99.0], LANES).astype(np.float32)
    tried = [(1, 3, 5), (13, 15, 17), (15, 17, 19), (27, 29, 31)] * (LANES // 4)
    by_row = np.zeros((2, LANES), np.float32)
    choice = Choice(np.zeros(targets.shape, np.uint8), *by_row, np.zeros_like(targets))
    sub_blocks = SubBlocks(targets, units, units)
    search_lattice(sub_blocks, given, lattice_of(kind), guesses * units, 3, choice)
    found = costs.pivots @ (coupling @ (targets - choice.decoded)) ** 2
    expected = [
        min(slow_cost(row, scale * units[0], costs, kind) for scale in scales)
        for row, scales in zip(targets.T, tried, strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
