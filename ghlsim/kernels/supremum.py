"""The largest absolute partial sum over lower-left orthants, for many draws at once.

`values` is (pattern, draw), and `ranks` is (covariate, pattern), sorted by its first covariate.
Where `profile` has rows, it receives the most extreme sum at each pattern's first covariate.
"""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.jit import kernel

SUM, HIGHEST, LOWEST = 0, 1, 2


@kernel
def _tree_leaves(levels: Ints) -> int:
    leaves = 1
    while levels.size > 1 and leaves < levels[1]:
        leaves *= 2
    return leaves


@kernel
def _record(profile: Floats, pattern: int, sums: Floats) -> None:
    for draw in range(sums.size):
        if abs(sums[draw]) > abs(profile[pattern, draw]):
            profile[pattern, draw] = sums[draw]


@kernel
def _running_sum(values: Floats, ranks: Ints, best: Floats, profile: Floats) -> None:
    patterns, draws = values.shape
    sums = np.zeros(draws)
    for i in range(patterns):
        if i + 1 < patterns and ranks[0, i + 1] == ranks[0, i]:
            for draw in range(draws):
                sums[draw] += values[i, draw]
            continue
        for draw in range(draws):
            sums[draw] += values[i, draw]
            best[draw] = max(best[draw], abs(sums[draw]))
        if profile.size:
            _record(profile, i, sums)


@kernel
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
    best, sums = np.zeros(draws), np.empty(draws)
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
def supremum(values: Floats, ranks: Ints, levels: Ints, grid: bool, profile: Floats) -> Floats:
    """Over every combination of the covariates' values if `grid`, else the observed ones."""
    if not grid:
        return _over_observed(values, ranks, profile)
    best = np.zeros(values.shape[1])
    if levels.size == 1:
        _running_sum(values, ranks, best, profile)
        return best
    tree = np.empty((2 * _tree_leaves(levels), 3, values.shape[1]))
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
