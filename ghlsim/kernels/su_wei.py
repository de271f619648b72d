"""The loops of the Su-Wei test: its supremum, its multiplier draws, and screening those.

The supremum is the largest absolute partial sum over lower-left orthants, for many draws at once.
`values` is (pattern, draw), and the sums have its precision. `ranks` is (covariate, pattern),
sorted by its first covariate, and `levels` counts each covariate's distinct ranks. Where `profile`
has rows, it receives the most extreme sum at each pattern's first covariate, for a plot.

A p-value needs only to know on which side of the observed value each draw falls. Single precision
settles that for nearly all. The blocks in which it does not are reported, to be made again.
"""

from typing import Any

import numpy as np

from ghlsim.kernels import elementary
from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.elementary import between_one_and_two, polynomial
from ghlsim.kernels.grouping import TIE
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import forward_solve
from ghlsim.kernels.variates import STEP, split_mix
from ghlsim.support.arrays import Bools, Floats, Ints

NO_PROFILE = np.empty((0, 0))
# Each node of the segment tree holds its patterns' sum, and their highest and lowest running sums.
_SUM = 0
_HIGHEST = 1
_LOWEST = 2
_FEW_LEVELS = 16  # of a second covariate, up to which a sum for each is quicker than a tree
DRAWS_PER_BLOCK = 64  # these are made together; changing it changes the random stream
NEAR = 1e-4  # in the unit of `in_single_precision`, where the error is under 1e-5
# Single precision needs fewer terms of the series in `elementary`.
_ARTANH = tuple(map(np.float32, elementary.ARTANH[-3:]))
_SINE = tuple(map(np.float32, elementary.SINE[-6:]))
_COSINE = tuple(map(np.float32, elementary.COSINE[-6:]))
_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.uint32)
_SHIFT = np.float32(1).view(np.uint32) - _BITS_OF_ROOT_HALF


@inner_kernel
def _record(profile: Floats, pattern: int, sums: Floats) -> None:
    for draw in range(sums.size):
        if abs(sums[draw]) > abs(profile[pattern, draw]):
            profile[pattern, draw] = sums[draw]


@kernel
def running_sums(values: Floats, ranks: Ints, levels: Ints, profile: Floats) -> Floats:
    """Sweep the first covariate, with a sum up to each level of the second, if there is one."""
    patterns, draws = values.shape
    has_second = levels.size > 1
    count = levels[1] if has_second else 1
    best = np.zeros(draws, values.dtype)
    sums = np.zeros((count, draws), values.dtype)
    lowest_changed = count
    for i in range(patterns):
        own_level = ranks[1, i] if has_second else 0
        if i + 1 < patterns and ranks[0, i + 1] == ranks[0, i]:
            # The next pattern ties with this one, so these sums are not complete yet.
            lowest_changed = min(lowest_changed, own_level)
            for level in range(own_level, count):
                for draw in range(draws):
                    sums[level, draw] += values[i, draw]
            continue
        for level in range(lowest_changed, own_level):  # those that only the ties changed
            for draw in range(draws):
                best[draw] = max(best[draw], abs(sums[level, draw]))
        for level in range(own_level, count):
            for draw in range(draws):
                total = sums[level, draw] + values[i, draw]
                largest = max(best[draw], abs(total))
                sums[level, draw] = total
                best[draw] = largest
        lowest_changed = count
        if profile.size:
            for level in range(count):
                _record(profile, i, sums[level])
    return best


@inner_kernel
def _sweep(
    values: Floats, ranks: Ints, limits: Ints, tree: Floats, best: Floats, profile: Floats
) -> None:
    """Sweep the first covariate with a segment tree over the second; the rest have `limits`."""
    patterns, draws = values.shape
    leaves = tree.shape[0] // 2
    tree.fill(0.0)
    for i in range(patterns):
        inside = True
        for k in range(2, limits.size):
            inside &= ranks[k, i] <= limits[k]
        if inside:
            node = leaves + ranks[1, i]
            for draw in range(draws):
                total = tree[node, _SUM, draw] + values[i, draw]
                tree[node, _SUM, draw] = total
                tree[node, _HIGHEST, draw] = total
                tree[node, _LOWEST, draw] = total
            while node > 1:
                node //= 2
                left = 2 * node
                right = left + 1
                # Three loops, as one would have too many possible overlaps to be vectorised.
                for draw in range(draws):
                    tree[node, _SUM, draw] = tree[left, _SUM, draw] + tree[right, _SUM, draw]
                for draw in range(draws):
                    across = tree[left, _SUM, draw] + tree[right, _HIGHEST, draw]
                    tree[node, _HIGHEST, draw] = max(tree[left, _HIGHEST, draw], across)
                for draw in range(draws):
                    across = tree[left, _SUM, draw] + tree[right, _LOWEST, draw]
                    tree[node, _LOWEST, draw] = min(tree[left, _LOWEST, draw], across)
        if i + 1 == patterns or ranks[0, i + 1] != ranks[0, i]:  # the last of its ties
            for draw in range(draws):
                best[draw] = max(best[draw], tree[1, _HIGHEST, draw], -tree[1, _LOWEST, draw])
            if profile.size:
                _record(profile, i, tree[1, _HIGHEST])
                _record(profile, i, tree[1, _LOWEST])


@kernel
def _over_observed(values: Floats, ranks: Ints, profile: Floats) -> Floats:
    """Take the maximum over the orthants whose corner is an observed pattern."""
    patterns, draws = values.shape
    best = np.zeros(draws, values.dtype)
    sums = np.empty(draws, values.dtype)
    is_below = np.empty(patterns, np.uint8)
    members = np.empty(patterns + 1, np.int64)
    end = 0
    for corner in range(patterns):
        while end < patterns and ranks[0, end] <= ranks[0, corner]:
            end += 1
        is_below.fill(1)
        for k in range(1, ranks.shape[0]):
            limit = ranks[k, corner]
            for i in range(end):
                is_below[i] &= ranks[k, i] <= limit
        count = 0
        for i in range(end):  # list those below without a branch, which would be unpredictable
            members[count] = i
            count += is_below[i]

        sums.fill(0.0)
        for member in range(count):
            i = members[member]
            for draw in range(draws):
                sums[draw] += values[i, draw]
        for draw in range(draws):
            best[draw] = max(best[draw], abs(sums[draw]))
        if profile.size:
            _record(profile, corner, sums)
    return best


@kernel
def _over_grid(values: Floats, ranks: Ints, levels: Ints, profile: Floats) -> Floats:
    """Sweep the first two covariates once for each combination of the others' levels."""
    draws = values.shape[1]
    leaves = 1
    while leaves < levels[1]:
        leaves *= 2
    tree = np.empty((2 * leaves, 3, draws), values.dtype)
    best = np.zeros(draws, values.dtype)
    limits = np.zeros(levels.size, np.int64)
    while True:
        _sweep(values, ranks, limits, tree, best, profile)
        k = 2  # advance the limits like an odometer
        while k < levels.size and limits[k] == levels[k] - 1:
            limits[k] = 0
            k += 1
        if k == levels.size:
            return best
        limits[k] += 1


def supremum(values: Floats, ranks: Ints, levels: Ints, grid: bool, profile: Floats) -> Floats:
    """Take it over all combinations of the covariates' values if `grid`, or else the observed."""
    if not grid:
        return _over_observed(values, ranks, profile)
    if levels.size == 1 or (levels.size == 2 and levels[1] <= _FEW_LEVELS):
        return running_sums(values, ranks, levels, profile)
    return _over_grid(values, ranks, levels, profile)


# For other kernels. A call from Python compiles only the branch that it takes.
compiled_supremum = kernel(supremum)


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


@kernel
def fill_rough_normal(out: Any, seed: np.uint64, block: int) -> None:
    """Make the normals of `fill_normal`, in single precision.

    The 64-bit work has its own loops, so that the rest can use vectors of twice as many numbers.
    """
    first = out[: out.size // 2]
    second = out[out.size // 2 :]
    state = seed + np.uint64(block * out.size) * STEP
    for i in range(first.size):  # the uniforms for the radii
        state += STEP
        first[i] = 2 - between_one_and_two(split_mix(state))
    for i in range(first.size):  # for the angles, the top 31 bits, and the lowest for the sign
        state += STEP
        bits = split_mix(state)
        packed = ((bits >> np.uint64(33)) << np.uint64(1)) | (bits & np.uint64(1))
        second[i] = np.uint32(packed).view(np.float32)

    one = np.float32(1)
    for i in range(first.size):
        # The radius is √(−2 log u), with the logarithm taken as in `elementary.log`.
        shifted = np.uint32(np.float32(first[i]).view(np.uint32) + _SHIFT)
        exponent = np.float32(np.int32(shifted >> np.uint32(23))) - np.float32(127)
        mantissa = np.uint32((shifted & np.uint32(2**23 - 1)) + _BITS_OF_ROOT_HALF).view(np.float32)
        ratio = (mantissa - one) / (mantissa + one)
        series = np.float32(-4) * ratio * polynomial(_ARTANH, ratio * ratio)
        radius = np.sqrt(fma(exponent, np.float32(-2 * np.log(2)), series))

        angle_bits = np.float32(second[i]).view(np.uint32)
        angle = np.float32(np.int32(angle_bits ^ np.uint32(2**31))) * np.float32(np.pi / 2**32)
        radius = -radius if angle_bits & np.uint32(1) else radius
        first[i] = radius * polynomial(_COSINE, angle * angle)
        second[i] = radius * angle * polynomial(_SINE, angle * angle)


@kernel
def in_single_precision(
    spread: Floats, score: Floats, effect: Floats
) -> tuple[float, Any, Any, Any]:
    """Choose a unit, and return it with the three arrays rescaled to it, in single precision.

    The unit bounds the standard deviation of any partial sum, term by term. So the rounding error
    is a small share of it, whatever the data's own units are.
    """
    patterns, d = score.shape
    unit = 0.0
    shift_sd = np.zeros(d)  # of each coefficient's shift in a draw
    for i in range(patterns):
        unit += spread[i] ** 2
        for k in range(d):
            shift_sd[k] += (score[i, k] * spread[i]) ** 2
    unit = np.sqrt(unit)
    for k in range(d):
        shift_sd[k] = max(np.sqrt(shift_sd[k]), 1e-150)
        for i in range(patterns):
            unit += abs(effect[i, k]) * shift_sd[k]

    rough_spread = np.empty(patterns, np.float32)
    rough_score = np.empty((patterns, d), np.float32)
    rough_effect = np.empty((patterns, d), np.float32)
    for i in range(patterns):
        rough_spread[i] = spread[i] / unit
        for k in range(d):
            rough_score[i, k] = score[i, k] * (unit / shift_sd[k])
            rough_effect[i, k] = effect[i, k] * (shift_sd[k] / unit)
    return unit, rough_spread, rough_score, rough_effect


@kernel
def rough_null_suprema(
    observed: float,
    spread: Floats,
    score: Floats,
    effect: Floats,
    ranks: Ints,
    levels: Ints,
    grid: bool,
    seed: np.uint64,
    draws: int,
    enough: int,
) -> tuple[Floats, Ints]:
    """Make blocks of null suprema, until there are `draws`, or `enough` surely pass `observed`.

    Return them, and the numbers of the blocks that have a supremum too near `observed` to tell.
    """
    unit, rough_spread, rough_score, rough_effect = in_single_precision(spread, score, effect)
    most_blocks = (draws + DRAWS_PER_BLOCK - 1) // DRAWS_PER_BLOCK
    suprema = np.empty(most_blocks * DRAWS_PER_BLOCK)
    doubtful_blocks = np.empty(most_blocks, np.int64)
    values: Any = np.empty((spread.size, DRAWS_PER_BLOCK), np.float32)
    no_profile = np.empty((0, 0))

    block = 0
    doubtful = 0
    surely_past = 0
    while block < most_blocks and surely_past < enough:
        fill_rough_normal(values.reshape(values.size), seed, block)
        null_residuals(rough_spread, rough_score, rough_effect, values)
        block_is_sure = True
        for k, value in enumerate(compiled_supremum(values, ranks, levels, grid, no_profile)):
            suprema[block * DRAWS_PER_BLOCK + k] = value * unit
            # A value near 0 means a saturated model, and a huge one or NaN an overflow.
            is_sure = abs(value * unit - observed) > NEAR * unit and NEAR < value < 1e3
            block_is_sure &= is_sure
            surely_past += is_sure and value * unit > observed
        if not block_is_sure:
            doubtful_blocks[doubtful] = block
            doubtful += 1
        block += 1
    return suprema[: block * DRAWS_PER_BLOCK], doubtful_blocks[:doubtful]
