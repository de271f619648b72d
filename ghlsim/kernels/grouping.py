"""Cutting sorted fitted values into groups, and summing within them."""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import forward_solve

TIE = 1e-12  # fitted values that differ by no more than this share of their size are tied

# The rules for cutting. Each takes `cumulative`, the total weight up to each distinct fitted value,
# and sets `ends_group` to 1 at the last distinct value of each group.
BY_VARIANCE = 0
BY_SIZE = 1
AS_R = 2
AS_STATA = 3
AS_SAS = 4


@inner_kernel
def _cut_by_variance(cumulative: Floats, groups: int, ends_group: Ints) -> None:
    """Cut as the GHL paper does: from the top down, the last of k groups takes 1/k of what is left.

    The paper's cut is an interpolated quantile. That lies between two neighbouring values, so only
    the lower of them matters.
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
            top -= 1  # the cut is this value itself, and the next looks only at those under it


@inner_kernel
def _cut_at_quantiles(cumulative: Floats, groups: int, rule: int, ends_group: Ints) -> None:
    """Cut at the distinct value at or just under each quantile of the observations."""
    n = np.int64(cumulative[-1] + 0.5)
    at_lowest_value = np.int64(cumulative[0] + 0.5)
    value = 0
    for k in range(1, groups):
        if rule == AS_STATA:
            position = (n * k - 1) // groups
        else:
            position = (n - 1) * k // groups
        while cumulative[value] < position + 0.5:
            value += 1
        # R's first interval has both its ends, so a quantile at the lowest value is no cut.
        is_lowest_value = (n - 1) * k <= (at_lowest_value - 1) * groups
        if not (rule == AS_R and is_lowest_value):
            ends_group[value] = 1


@inner_kernel
def _cut_as_sas(cumulative: Floats, groups: int, ends_group: Ints) -> None:
    """Fill groups to a target size, a block of tied rows at a time."""
    target = np.floor(cumulative[-1] / groups + 0.5)
    formed = 1
    size = np.rint(cumulative[0])
    last_end = -1
    for value in range(1, cumulative.size):
        block = np.rint(cumulative[value] - cumulative[value - 1])
        block_fits = size < target and size + block // 2 <= target
        if formed < groups and not block_fits:
            last_end = value - 1
            ends_group[last_end] = 1
            formed += 1
            size = 0.0
        size += block
    if last_end >= 0 and size < target / 2:  # a small last group joins the one before
        ends_group[last_end] = 0


@inner_kernel
def _is_new_value(sorted_means: Floats, position: int) -> bool:
    mean = sorted_means[position]
    previous = sorted_means[position - 1]
    return position == 0 or mean - previous > TIE * max(abs(mean), abs(previous))


@kernel
def assign_groups(
    mu: Floats, order: Ints, weight: Floats, groups: int, rule: int
) -> tuple[Ints, Ints]:
    """Return each row's group, counted from the lowest mean, and each replicate's number of them.

    `order` sorts `mu`. Tied rows always share a group.
    """
    replicates, n = mu.shape
    labels = np.empty((replicates, n), np.int64)
    used = np.empty(replicates, np.int64)
    sorted_means = np.empty(n)
    cumulative = np.empty(n)
    ends_group = np.empty(n, np.int64)
    for r in range(replicates):
        # A loop for each array that is read out of order, so that it has the cache to itself.
        for position in range(n):
            sorted_means[position] = mu[r, order[r, position]]
        for position in range(n):
            cumulative[position] = weight[r, order[r, position]]

        # Turn the rows' weights, in place, into the total up to each distinct value.
        value = -1
        total = 0.0
        for position in range(n):
            value += _is_new_value(sorted_means, position)
            total += cumulative[position]
            cumulative[value] = total
            ends_group[value] = 0

        if rule == BY_VARIANCE:
            _cut_by_variance(cumulative[: value + 1], groups, ends_group)
        elif rule == AS_SAS:
            _cut_as_sas(cumulative[: value + 1], groups, ends_group)
        else:
            _cut_at_quantiles(cumulative[: value + 1], groups, rule, ends_group)

        value = 0
        group = 0
        for position in range(n):
            if position > 0 and _is_new_value(sorted_means, position):
                group += ends_group[value]
                value += 1
            labels[r, order[r, position]] = group
        used[r] = group + 1
    return labels, used


@kernel
def residual_covariance(
    labels: Ints, variance: Floats, slope: Floats, basis: Floats, lower: Floats
) -> Floats:
    """Return Σ = diag(A) − B C⁻¹ Bᵀ, the covariance of the groups' total residuals.

    A is the groups' `variance`, B holds the derivatives of their fitted totals in the coefficients,
    and C is the information, whose Cholesky factor is `lower`.
    """
    replicates, groups = variance.shape
    _, d, n = basis.shape
    sigma = np.empty((replicates, groups, groups))
    for r in range(replicates):
        columns = basis[r % len(basis)]
        derivatives = np.zeros((groups, d))
        for i in range(n):
            group = labels[r, i]
            row_slope = slope[r, i]
            for k in range(d):
                derivatives[group, k] += row_slope * columns[k, i]
        forward_solve(lower[r], derivatives)  # B C⁻¹ Bᵀ is now their inner products
        for g in range(groups):
            for h in range(g + 1):
                entry = -dot(derivatives[g], derivatives[h])
                sigma[r, g, h] = entry
                sigma[r, h, g] = entry
            sigma[r, g, g] += variance[r, g]
    return sigma
