"""The loops of the grouped tests: the cuts, the totals' covariance, and its eigenvalues.

GHL needs only one vector's coordinates in the eigenvectors. Turning that one vector, instead of
forming the eigenvectors, takes a third of LAPACK's time.
"""

import numpy as np

from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import forward_solve
from ghlsim.support.arrays import Floats, Ints

TIE = 1e-12  # fitted values that differ by no more than this share of their size are tied
# The rules for cutting. Each takes `cumulative`, the total weight up to each distinct fitted value,
# and sets `ends_group` to 1 at the last distinct value of each group.
BY_VARIANCE = 0
BY_SIZE = 1
AS_R = 2
AS_STATA = 3
AS_SAS = 4
_EPSILON = 2.0**-52
_MOST_SWEEPS = 100  # for one eigenvalue; two or three is usual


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


@inner_kernel
def _tridiagonalise(matrix: Floats, vector: Floats, diagonal: Floats, beside: Floats) -> None:
    """Reduce a matrix to its `diagonal` and the entries `beside` it, by Householder reflections.

    `beside[i]` joins rows i and i + 1. The reflections are applied to `vector` too.
    """
    size = vector.size
    normal = np.empty(size)  # of the plane of reflection
    image = np.empty(size)
    for i in range(size - 1, 0, -1):
        diagonal[i] = matrix[i, i]
        squared_length = 0.0
        for j in range(i):
            normal[j] = matrix[i, j]
            squared_length += normal[j] ** 2
        if not squared_length > _EPSILON**4:
            beside[i - 1] = 0.0
            continue

        # The reflection takes row i to a single entry, whose sign is chosen to avoid cancellation.
        beside[i - 1] = -np.copysign(np.sqrt(squared_length), normal[i - 1])
        scale = 1 / (squared_length - normal[i - 1] * beside[i - 1])
        normal[i - 1] -= beside[i - 1]

        image_along_normal = 0.0
        vector_along_normal = 0.0
        for j in range(i):
            image[j] = dot(normal[:i], matrix[j]) * scale
            image_along_normal += image[j] * normal[j]
            vector_along_normal += vector[j] * normal[j]
        for j in range(i):
            image[j] -= image_along_normal * scale / 2 * normal[j]
            vector[j] -= vector_along_normal * scale * normal[j]
        for j in range(i):
            normal_j = normal[j]
            image_j = image[j]
            for k in range(i):
                matrix[j, k] -= normal_j * image[k] + image_j * normal[k]
    diagonal[0] = matrix[0, 0]


@inner_kernel
def _diagonalise(diagonal: Floats, beside: Floats, vector: Floats) -> None:
    """Turn a tridiagonal matrix's `diagonal` into its eigenvalues, by implicit QR sweeps.

    Its entries must be of order 1. The rotations are applied to `vector` too.
    """
    for last in range(vector.size - 1, 0, -1):
        for _ in range(_MOST_SWEEPS):
            first = last
            while first > 0 and abs(beside[first - 1]) > _EPSILON:
                first -= 1
            if first == last:  # this eigenvalue has come apart from the rest
                break

            # Wilkinson's shift is the nearer eigenvalue of the last 2 × 2 block.
            gap = (diagonal[last - 1] - diagonal[last]) / 2
            corner = beside[last - 1] ** 2
            shift = diagonal[last] - corner / (gap + np.copysign(np.sqrt(gap**2 + corner), gap))

            # Each rotation clears the bulge that the one before left outside the three diagonals.
            pivot = diagonal[first] - shift
            bulge = beside[first]
            for k in range(first, last):
                length = np.sqrt(pivot * pivot + bulge * bulge)
                cosine = pivot / length if length > 0 else 1.0
                sine = bulge / length if length > 0 else 0.0
                if k > first:
                    beside[k - 1] = length
                turn = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * beside[k]
                diagonal[k] += sine * turn
                diagonal[k + 1] -= sine * turn
                pivot = cosine * turn - beside[k]
                beside[k] = pivot
                if k + 1 < last:
                    bulge = sine * beside[k + 1]
                    beside[k + 1] *= cosine
                upper = vector[k]
                lower = vector[k + 1]
                vector[k] = cosine * upper + sine * lower
                vector[k + 1] = cosine * lower - sine * upper
        else:  # the sweeps ran out
            diagonal[last] = np.nan


@kernel
def spectrum(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Return each covariance matrix's eigenvalues, unsorted, and its vector's coordinates.

    With `values, axes = eigh(matrix)`, they are `values` and `vector @ axes`, up to order and sign.
    """
    replicates, size = vectors.shape
    eigenvalues = np.empty((replicates, size))
    coordinates = vectors.copy()
    scaled = np.empty((size, size))
    beside = np.empty(size)
    for r in range(replicates):
        largest = 1e-300
        for j in range(size):
            largest = max(largest, abs(matrices[r, j, j]))
        for j in range(size):
            for k in range(size):
                scaled[j, k] = matrices[r, j, k] / largest
        _tridiagonalise(scaled, coordinates[r], eigenvalues[r], beside)
        _diagonalise(eigenvalues[r], beside, coordinates[r])
        for j in range(size):
            eigenvalues[r, j] *= largest
    return eigenvalues, coordinates
