"""The compiled loops of `--refine`, whose error feedback chooses one code for every width.

GPTQ (Frantar et al., 2023) rounds a matrix one column at a time and moves each column's error onto
the columns still to come. Here every width keeps its own compensated targets, and a weight takes
the parent code whose prefixes lie closest to all of them together. The clusters of such codes
overlap in value, so they have their own way to upscale.

Rows are independent, so they fill the vector lanes: they come in tiles of LANES, on the last axis.
A tile's codebooks form a tree in heap order, with code c of width b at node ``2**b + c``.
"""

import numpy as np

from ..exact import best_splits
from ..sums import ENTRY, PrefixSums, accumulate, describe
from ..support.compiler import jit

# Enough rows to amortise each short loop, few enough for their codebooks to stay in the L2 cache.
LANES = 64


@jit
def _choose_leaves(
    targets: np.ndarray,
    tree: np.ndarray,
    emphasis: np.ndarray,
    costs: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Find each lane's leaf of least ``sum over widths of emphasis * (target - centroid)**2``.

    targets, emphasis: f32[widths, LANES]. tree: f32[nodes, LANES]. costs, shaped like tree, is
    scratch whose nodes above the seed's are zero. The leaves' nodes go to chosen, i32[LANES].
    """
    widths = len(emphasis)
    leaves = len(tree) // 2
    first = leaves >> (widths - 1)
    for width in range(widths):
        scale = emphasis[width]
        target = targets[width]
        for node in range(first << width, first << (width + 1)):
            centroid = tree[node]
            above = costs[node >> 1]
            cost = costs[node]
            for lane in range(LANES):
                gap = target[lane] - centroid[lane]
                cost[lane] = above[lane] + scale[lane] * gap * gap
    least = costs[leaves]
    chosen[:] = leaves
    for leaf in range(leaves + 1, 2 * leaves):
        cost = costs[leaf]
        number = np.int32(leaf)
        for lane in range(LANES):
            new = cost[lane]
            old = least[lane]
            kept = chosen[lane]
            chosen[lane] = number if new < old else kept
            least[lane] = new if new < old else old


@jit
def sweep_columns(
    targets: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    trees: np.ndarray,
    feedback: np.ndarray,
    emphasis: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Choose the codes of a few columns in order, each compensating for those before it.

    targets: f32[columns, widths, tiles, LANES], what each width should come close to.
    values: the same shape; each is replaced by its change, ``value - chosen centroid``.
    scales: f32[columns, tiles, LANES], which multiply the centroids.
    trees: f32[tiles, 2 * 2**parent_bits, LANES].
    feedback: f32[columns, columns]; column j aims at ``target + sum(feedback[j, k] * change[k])``
        over the columns k < j.
    emphasis: f32[tiles, widths, LANES], narrowest first.
    codes: u8[columns, tiles, LANES], written.
    """
    columns, widths, tiles, _ = targets.shape
    leaves = trees.shape[1] // 2
    costs = np.zeros((2 * leaves, LANES), np.float32)
    chosen = np.empty(LANES, np.int32)
    aims = np.empty((widths, LANES), np.float32)
    flat_aims = aims.reshape(-1)
    changes = np.empty((columns, widths * LANES), np.float32)
    for tile in range(tiles):
        tree = trees[tile]
        for column in range(columns):
            for width in range(widths):
                for lane in range(LANES):
                    aims[width, lane] = targets[column, width, tile, lane]
            for earlier in range(column):
                share = feedback[column, earlier]
                change = changes[earlier]
                for i in range(len(flat_aims)):
                    flat_aims[i] += share * change[i]
            scale = scales[column, tile]
            for width in range(widths):
                for lane in range(LANES):
                    aims[width, lane] /= scale[lane]
            _choose_leaves(aims, tree, emphasis[tile], costs, chosen)
            for lane in range(LANES):
                codes[column, tile, lane] = chosen[lane] - leaves
            for width in range(widths):
                for lane in range(LANES):
                    centroid = tree[chosen[lane] >> (widths - 1 - width), lane]
                    values[column, width, tile, lane] -= scale[lane] * centroid
                    changes[column, width * LANES + lane] = values[column, width, tile, lane]


@jit
def sum_by_code(values: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
    """Add values, f32[rows, columns], to sums, f32[rows, 2**bits], at their codes, u8 like values.

    This is the transpose of a codebook look-up. Unlike an accelerator's scatter, it always adds
    in the same order.
    """
    for row in range(len(values)):
        for column in range(values.shape[1]):
            sums[row, codes[row, column]] += values[row, column]


@jit
def gather_by_code(codebooks: np.ndarray, codes: np.ndarray, values: np.ndarray) -> None:
    """Fill values, f32[rows, columns], with each code's centroid in codebooks [rows, 2**bits]."""
    for row in range(len(values)):
        for column in range(values.shape[1]):
            values[row, column] = codebooks[row, codes[row, column]]


@jit
def upscale_codes(
    weight: np.ndarray,
    importance: np.ndarray,
    order: np.ndarray,
    rounds: int,
    codes: np.ndarray,
    trees: np.ndarray,
) -> None:
    """Keep all but the last `rounds` bits of each code, and find those anew by exact splits.

    weight: f32[rows, columns]. importance: f32[columns].
    order: i64[rows, columns], each row's columns by the bits that stay, and then by weight.
    codes: u8[rows, columns], changed in place.
    trees: f32[rows, 2 * 2**parent_bits]; the new widths' centroids go to nodes ``2**b + code``.
    """
    rows, columns = weight.shape
    leaves = trees.shape[1] // 2
    cells = leaves >> rounds
    # Place 0 is a blank, because an empty cluster takes its centroid from the place before it.
    values = np.zeros(columns + 1)
    masses = np.zeros(columns + 1)
    table = np.empty((columns + 2, ENTRY))
    borders = np.empty(leaves + 1, np.int64)
    for row in range(rows):
        borders[:] = 1
        for place in range(columns):
            column = order[row, place]
            values[place + 1] = weight[row, column]
            masses[place + 1] = importance[column]
            borders[((codes[row, column] >> rounds) + 1) << rounds] = place + 2
        for leaf in range(leaves):
            borders[leaf + 1] = max(borders[leaf], borders[leaf + 1])
        origin = accumulate(values, masses, columns + 1, table)
        sums = PrefixSums(values, table, origin)
        for done in range(rounds):
            stride = 1 << (rounds - done)
            clusters = cells << done
            best_splits(sums, borders, stride, clusters)
            describe(sums, borders, stride // 2, 2 * clusters, trees[row, 2 * clusters :])
        for leaf in range(leaves):
            for place in range(borders[leaf], borders[leaf + 1]):
                codes[row, order[row, place - 1]] = leaf
