"""The largest absolute partial sum over lower-left orthants, for many draws at once.

`values` is (pattern, draw), and the sums have its precision. `ranks` is (covariate, pattern),
sorted by its first covariate, and `levels` counts each covariate's distinct ranks. Where `profile`
has rows, it receives the most extreme sum at each pattern's first covariate, for a plot.
"""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.jit import inner_kernel, kernel

NO_PROFILE = np.empty((0, 0))
# Each node of the segment tree holds its patterns' sum, and their highest and lowest running sums.
_SUM = 0
_HIGHEST = 1
_LOWEST = 2
_FEW_LEVELS = 16  # of a second covariate, up to which a sum for each is quicker than a tree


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
