"""Cutting sorted fitted values into groups, and summing within them."""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import forward_solve

TIE = 1e-12
BY_VARIANCE, BY_SIZE, AS_R, AS_STATA, AS_SAS = range(5)


@inner_kernel
def _cut_by_variance(cumulative: Floats, groups: int, ends_group: Ints) -> None:
    """Mark the last distinct value of each group, from the top down.

    An interpolated cut lies between two neighbouring values, so only the lower one matters.
    """
    top = cumulative.size - 1
    for k in range(groups, 1, -1):
        if top < 0:
            break
        total = cumulative[top]
        target = total * (k - 1) / k
        while top >= 0 and cumulative[top] > target + TIE * total:
            top -= 1
        ends_group[max(top, 0)] = 1
        if top >= 0 and cumulative[top] >= target - TIE * total:
            top -= 1  # the cut is this value itself, which leaves play


@inner_kernel
def _cut_at_quantiles(cumulative: Floats, groups: int, rule: int, ends_group: Ints) -> None:
    """Mark the distinct value at or just under each quantile of the expanded data."""
    n, value = np.int64(cumulative[-1] + 0.5), 0
    for k in range(1, groups):
        position = (n * k - 1) // groups if rule == AS_STATA else (n - 1) * k // groups
        while cumulative[value] < position + 0.5:
            value += 1
        # R's first interval has both its ends, so a quantile at the lowest value is no cut.
        if rule != AS_R or (n - 1) * k > (np.int64(cumulative[0] + 0.5) - 1) * groups:
            ends_group[value] = 1


@inner_kernel
def _cut_as_sas(cumulative: Floats, groups: int, ends_group: Ints) -> None:
    """Fill groups to a target size, a block of tied rows at a time."""
    target = np.floor(cumulative[-1] / groups + 0.5)
    formed, size, last_end = 1, np.rint(cumulative[0]), -1
    for value in range(1, cumulative.size):
        block = np.rint(cumulative[value] - cumulative[value - 1])
        if formed < groups and not (size < target and size + block // 2 <= target):
            formed, size, last_end = formed + 1, 0.0, value - 1
            ends_group[last_end] = 1
        size += block
    if last_end >= 0 and size < target / 2:
        ends_group[last_end] = 0


@inner_kernel
def _is_new(means: Floats, position: int) -> bool:
    mean, previous = means[position], means[position - 1]
    return position == 0 or mean - previous > TIE * max(abs(mean), abs(previous))


@kernel
def assign_groups(
    mu: Floats, order: Ints, weight: Floats, groups: int, rule: int
) -> tuple[Ints, Ints]:
    """Each row's group, numbered from the lowest mean, and each replicate's number of groups."""
    replicates, n = mu.shape
    labels = np.empty((replicates, n), np.int64)
    used = np.empty(replicates, np.int64)
    means, cumulative, marks = np.empty(n), np.empty(n), np.empty(n, np.int64)
    for r in range(replicates):
        # A loop for each array that is read out of order, so that it has the cache to itself.
        for position in range(n):
            means[position] = mu[r, order[r, position]]
        for position in range(n):
            cumulative[position] = weight[r, order[r, position]]
        value, total = -1, 0.0
        for position in range(n):
            value += _is_new(means, position)
            total += cumulative[position]
            cumulative[value], marks[value] = total, 0
        if rule == BY_VARIANCE:
            _cut_by_variance(cumulative[: value + 1], groups, marks)
        elif rule == AS_SAS:
            _cut_as_sas(cumulative[: value + 1], groups, marks)
        else:
            _cut_at_quantiles(cumulative[: value + 1], groups, rule, marks)
        value, group = 0, 0
        for position in range(n):
            if position > 0 and _is_new(means, position):
                value, group = value + 1, group + marks[value]
            labels[r, order[r, position]] = group
        used[r] = group + 1
    return labels, used


@kernel
def group_totals(labels: Ints, values: Floats, groups: int) -> Floats:
    totals = np.zeros((labels.shape[0], groups))
    for r in range(labels.shape[0]):
        for i in range(labels.shape[1]):
            totals[r, labels[r, i]] += values[r, i]
    return totals


@kernel
def residual_covariance(
    labels: Ints, variance: Floats, slope: Floats, basis: Floats, lower: Floats
) -> Floats:
    """Σ = diag(A) − B C⁻¹ Bᵀ, from the groups' variances A and the Cholesky factor of C."""
    (replicates, groups), (_, d, n) = variance.shape, basis.shape
    sigma = np.empty((replicates, groups, groups))
    for r in range(replicates):
        slopes, columns = np.zeros((groups, d)), basis[r % len(basis)]
        for i in range(n):
            group, row_slope = labels[r, i], slope[r, i]
            for k in range(d):
                slopes[group, k] += row_slope * columns[k, i]
        forward_solve(lower[r], slopes)
        for g in range(groups):
            for h in range(g + 1):
                sigma[r, g, h] = sigma[r, h, g] = -dot(slopes[g], slopes[h])
            sigma[r, g, g] += variance[r, g]
    return sigma
