"""Su and Wei's multiplier draws for one fit, on its distinct covariate patterns."""

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.grouping import TIE
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import forward_solve

DRAWS_PER_BLOCK = 64  # these are made together; changing it changes the random stream


@inner_kernel
def _stable_sort(order: Ints, rank: Ints, levels: int) -> Ints:
    """Sort the rows in `order` by their `rank`, by counting. Ties keep their order."""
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

    `column_orders` sorts each column of the design, and `order` sorts `eta`. The covariates are
    the kept columns that vary, from the one with most distinct values down. Return each row's
    pattern, the patterns' ranks in the covariates, and the covariates' numbers of levels and places
    in the design.
    """
    d, n = design.shape
    rank = np.zeros((d, n), np.int64)
    levels = np.ones(d, np.int64)
    columns = np.empty(d, np.int64)
    covariates = 0
    for k in range(d):
        if not kept[k]:
            continue
        for position in range(1, n):
            i = column_orders[k, position]
            if design[k, i] != design[k, column_orders[k, position - 1]]:
                levels[k] += 1
            rank[k, i] = levels[k] - 1
        if levels[k] > 1:  # insert it among the covariates, by its number of levels
            place = covariates
            while place > 0 and levels[columns[place - 1]] < levels[k]:
                columns[place] = columns[place - 1]
                place -= 1
            columns[place] = k
            covariates += 1

    # Sort by the last covariate first, so that the first one decides. Equal rows are then adjacent.
    tolerance = TIE * max(abs(eta[order[0]]), abs(eta[order[-1]]))
    for place in range(covariates - 1, -1, -1):
        order = _stable_sort(order, rank[columns[place]], levels[columns[place]])
    pattern = np.zeros(n, np.int64)
    patterns = 1
    for position in range(1, n):
        i = order[position]
        previous = order[position - 1]
        differs = abs(eta[i] - eta[previous]) > tolerance  # as an offset can make it
        for place in range(covariates):
            differs |= rank[columns[place], i] != rank[columns[place], previous]
        if differs:
            patterns += 1
        pattern[i] = patterns - 1

    ranks = np.empty((covariates, patterns), np.int64)
    used_levels = np.empty(covariates, np.int64)
    for place in range(covariates):
        used_levels[place] = levels[columns[place]]
        for i in range(n):
            ranks[place, pattern[i]] = rank[columns[place], i]
    return pattern, ranks, used_levels, columns[:covariates]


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
    """Return each pattern's residual, spread, score and effect, as `ResidualProcess` holds them."""
    d, n = basis.shape
    residuals = np.zeros((patterns, 1))
    spread = np.zeros(patterns)
    variances = np.zeros(patterns)
    effect = np.zeros((patterns, d))
    for i in range(n):
        residuals[pattern[i], 0] += residual[i]
        spread[pattern[i]] += squared_residual[i]
        variances[pattern[i]] += variance[i]
        for k in range(d):
            effect[pattern[i], k] += slope[i] * basis[k, i]
    forward_solve(lower, effect)  # in these coordinates, the information is the identity
    score = np.empty((patterns, d))
    for i in range(patterns):
        spread[i] = np.sqrt(spread[i])
        for k in range(d):
            score[i, k] = effect[i, k] / variances[i]
    return residuals, spread, score, effect


@kernel
def null_residuals(spread: Floats, score: Floats, effect: Floats, out: Floats) -> None:
    """Turn normals (pattern, draw) into multiplied residuals, less what refitting would remove.

    With u = spread × normal, it is u − effect @ score.T @ u. The loops are short, so they take two
    patterns or two coefficients at a time. Where one is left over, its partner has a factor of 0.
    """
    patterns, draws = out.shape
    d = score.shape[1]
    zero = out.dtype.type(0)
    one = out.dtype.type(1)

    shift = np.zeros((d, draws), out.dtype)  # how each draw would move the coefficients
    for k in range(d):
        for i in range(0, patterns, 2):
            j = min(i + 1, patterns - 1)
            first = score[i, k] * spread[i]
            second = score[j, k] * spread[j] if j > i else zero
            for draw in range(draws):
                total = fma(second, out[j, draw], shift[k, draw])
                shift[k, draw] = fma(first, out[i, draw], total)

    for k in range(0, d, 2):
        m = min(k + 1, d - 1)
        for i in range(patterns):
            scale = spread[i] if k == 0 else one  # the first pass also turns the normals into u
            first = effect[i, k]
            second = effect[i, m] if m > k else zero
            for draw in range(draws):
                fitted = fma(first, shift[k, draw], second * shift[m, draw])
                out[i, draw] = fma(scale, out[i, draw], -fitted)
