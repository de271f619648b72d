"""The largest absolute partial sum over lower-left orthants, for many draws at once.

`values` is (pattern, draw), and `ranks` is (covariate, pattern), sorted by its first covariate.
The sums have the precision of `values`.
Where `profile` has rows, it receives the most extreme sum at each pattern's first covariate.
"""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.jit import inner_kernel, kernel

SUM, HIGHEST, LOWEST = 0, 1, 2
_FEW_LEVELS = 16  # of a second covariate, up to which a sum for each is quicker than a tree


@inner_kernel
def _record(profile: Floats, pattern: int, sums: Floats) -> None:
    for draw in range(sums.size):
        if abs(sums[draw]) > abs(profile[pattern, draw]):
            profile[pattern, draw] = sums[draw]


@kernel
def running_sums(values: Floats, ranks: Ints, levels: Ints, profile: Floats) -> Floats:
    """Along the first covariate, with a sum up to each level of the second, if there is one."""
    patterns, draws = values.shape
    count = levels[1] if levels.size > 1 else 1
    best, sums = np.zeros(draws, values.dtype), np.zeros((count, draws), values.dtype)
    lowest_changed = count
    for i in range(patterns):
        own = ranks[1, i] if levels.size > 1 else 0
        if i + 1 < patterns and ranks[0, i + 1] == ranks[0, i]:
            lowest_changed = min(lowest_changed, own)
            for level in range(own, count):
                for draw in range(draws):
                    sums[level, draw] += values[i, draw]
            continue
        for level in range(lowest_changed, own):
            for draw in range(draws):
                best[draw] = max(best[draw], abs(sums[level, draw]))
        for level in range(own, count):
            for draw in range(draws):
                total = sums[level, draw] + values[i, draw]
                sums[level, draw], best[draw] = total, max(best[draw], abs(total))
        lowest_changed = count
        for level in range(count if profile.size else 0):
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
                total = tree[node, SUM, draw] + values[i, draw]
                tree[node, SUM, draw] = tree[node, HIGHEST, draw] = total
                tree[node, LOWEST, draw] = total
            while node > 1:
                node //= 2
                left, right = 2 * node, 2 * node + 1
                # Three loops, as one would have too many possible overlaps to be vectorised.
                for draw in range(draws):
                    tree[node, SUM, draw] = tree[left, SUM, draw] + tree[right, SUM, draw]
                for draw in range(draws):
                    across = tree[left, SUM, draw] + tree[right, HIGHEST, draw]
                    tree[node, HIGHEST, draw] = max(tree[left, HIGHEST, draw], across)
                for draw in range(draws):
                    across = tree[left, SUM, draw] + tree[right, LOWEST, draw]
                    tree[node, LOWEST, draw] = min(tree[left, LOWEST, draw], across)
        if i + 1 == patterns or ranks[0, i + 1] != ranks[0, i]:
            for draw in range(draws):
                best[draw] = max(best[draw], tree[1, HIGHEST, draw], -tree[1, LOWEST, draw])
            if profile.size:
                _record(profile, i, tree[1, HIGHEST])
                _record(profile, i, tree[1, LOWEST])


@kernel
def _over_observed(values: Floats, ranks: Ints, profile: Floats) -> Floats:
    """The maximum over the observed patterns alone."""
    patterns, draws = values.shape
    best, sums = np.zeros(draws, values.dtype), np.empty(draws, values.dtype)
    below, members = np.empty(patterns, np.uint8), np.empty(patterns + 1, np.int64)
    end = 0
    for corner in range(patterns):
        while end < patterns and ranks[0, end] <= ranks[0, corner]:
            end += 1
        below.fill(1)
        for k in range(1, ranks.shape[0]):
            limit = ranks[k, corner]
            for i in range(end):
                below[i] &= ranks[k, i] <= limit
        count = 0
        for i in range(end):  # without a branch, which would be unpredictable
            members[count] = i
            count += below[i]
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
    leaves, best = 1, np.zeros(values.shape[1], values.dtype)
    while leaves < levels[1]:
        leaves *= 2
    tree = np.empty((2 * leaves, 3, values.shape[1]), values.dtype)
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
    """Over every combination of the covariates' values if `grid`, else the observed ones."""
    if not grid:
        return _over_observed(values, ranks, profile)
    if levels.size == 1 or (levels.size == 2 and levels[1] <= _FEW_LEVELS):
        return running_sums(values, ranks, levels, profile)
    return _over_grid(values, ranks, levels, profile)


# For other kernels. A call from Python compiles only the branch that it takes.
compiled_supremum = kernel(supremum)
