"""Su and Wei's multiplier draws for one fit, on its distinct covariate patterns."""

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.grouping import TIE
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import forward_solve

LANES = 64  # draws made together; changing it changes the random stream


@inner_kernel
def _stable_sort(order: Ints, rank: Ints, levels: int) -> Ints:
    starts = np.zeros(levels + 1, np.int64)
    for i in range(rank.size):
        starts[rank[i] + 1] += 1
    for level in range(levels):
        starts[level + 1] += starts[level]
    result = np.empty(order.size, np.int64)
    for i in order:
        result[starts[rank[i]]] = i
        starts[rank[i]] += 1
    return result


@kernel
def find_patterns(
    design: Floats, column_orders: Ints, kept: Bools, eta: Floats, order: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    """Merge rows with equal covariates and predictor, in an order that ignores the rows' own.

    Returns each row's pattern, the patterns' ranks in the non-constant columns, those columns'
    numbers of levels (falling) and their places in the design. `order` sorts `eta`.
    """
    d, n = design.shape
    rank, levels = np.zeros((d, n), np.int64), np.ones(d, np.int64)
    columns, p = np.empty(d, np.int64), 0
    for k in range(d):
        for position in range(1, n if kept[k] else 0):
            i = column_orders[k, position]
            levels[k] += design[k, i] != design[k, column_orders[k, position - 1]]
            rank[k, i] = levels[k] - 1
        if levels[k] > 1:
            slot = p
            while slot > 0 and levels[columns[slot - 1]] < levels[k]:
                columns[slot] = columns[slot - 1]
                slot -= 1
            columns[slot] = k
            p += 1

    tolerance = TIE * max(abs(eta[order[0]]), abs(eta[order[-1]]))
    for slot in range(p - 1, -1, -1):
        order = _stable_sort(order, rank[columns[slot]], levels[columns[slot]])
    pattern, patterns = np.zeros(n, np.int64), 1
    for position in range(1, n):
        i, previous = order[position], order[position - 1]
        differs = abs(eta[i] - eta[previous]) > tolerance
        for slot in range(p):
            differs |= rank[columns[slot], i] != rank[columns[slot], previous]
        patterns += differs
        pattern[i] = patterns - 1

    ranks, used_levels = np.empty((p, patterns), np.int64), np.empty(p, np.int64)
    for slot in range(p):
        used_levels[slot] = levels[columns[slot]]
        for i in range(n):
            ranks[slot, pattern[i]] = rank[columns[slot], i]
    return pattern, ranks, used_levels, columns[:p]


@kernel
def merge_rows(
    pattern: Ints,
    patterns: int,
    residual: Floats,
    squared_residual: Floats,
    slope: Floats,
    variance: Floats,
    basis: Floats,
    lower: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each pattern's residual, its spread, its part in the score, and the score's effect on it."""
    d, n = basis.shape
    residuals, spread = np.zeros((patterns, 1)), np.zeros(patterns)
    variances, effect = np.zeros(patterns), np.zeros((patterns, d))
    for i in range(n):
        residuals[pattern[i], 0] += residual[i]
        spread[pattern[i]] += squared_residual[i]
        variances[pattern[i]] += variance[i]
        for k in range(d):
            effect[pattern[i], k] += slope[i] * basis[k, i]
    forward_solve(lower, effect)
    score = np.empty((patterns, d))
    for i in range(patterns):
        spread[i] = np.sqrt(spread[i])
        for k in range(d):
            score[i, k] = effect[i, k] / variances[i]
    return residuals, spread, score, effect


@kernel
def null_residuals(spread: Floats, score: Floats, effect: Floats, out: Floats) -> None:
    """Turn normals (pattern, draw) into multiplied residuals, less what refitting would remove."""
    patterns, draws = out.shape
    d = score.shape[1]
    total, zero, one = np.zeros((d, draws), out.dtype), out.dtype.type(0), out.dtype.type(1)
    # These loops are short, so they take two rows or two columns at a time where they can.
    for k in range(d):
        for i in range(0, patterns, 2):
            j = min(i + 1, patterns - 1)
            first, second = score[i, k] * spread[i], score[j, k] * spread[j] if j > i else zero
            for draw in range(draws):
                total[k, draw] = fma(first, out[i, draw], fma(second, out[j, draw], total[k, draw]))
    for k in range(0, d, 2):
        m = min(k + 1, d - 1)
        for i in range(patterns):
            scale = spread[i] if k == 0 else one
            first, second = effect[i, k], effect[i, m] if m > k else zero
            for draw in range(draws):
                fitted = fma(first, total[k, draw], second * total[m, draw])
                out[i, draw] = fma(scale, out[i, draw], -fitted)
