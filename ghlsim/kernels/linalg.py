"""Linear algebra on batches of small problems. Designs are (replicate, column, row)."""

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.kernels.jit import kernel, vector_kernel

ALIASED = 1e-10  # a column is aliased when no more than this share of its norm is new
SINGULAR = 1e-13  # a Cholesky pivot under this share of its diagonal entry is rounding error
BLOCK = 2048  # rows at a time, so that a long design stays in the cache


@vector_kernel
def _weighted_dot(weight: Floats, columns: Floats, j: int, k: int) -> float:
    total = 0.0
    for i in range(weight.size):
        total += weight[i] * columns[j, i] * columns[k, i]
    return total


@kernel
def orthonormalise(design: Floats, weight: Floats) -> tuple[Floats, Floats, Bools]:
    """Weighted Gram-Schmidt: the basis, the triangular factor and which columns were kept.

    LAPACK's batched QR cannot drop an aliased column; here it becomes a column of zeros.
    """
    replicates, d, n = design.shape
    basis = design.copy()
    triangle = np.zeros((replicates, d, d))
    kept = np.zeros((replicates, d), np.bool_)
    for r in range(replicates):
        columns, w = basis[r], weight[r]
        for j in range(d):
            original = norm = np.sqrt(_weighted_dot(w, columns, j, j))
            for _ in range(2 if j else 0):
                before = norm
                for k in range(j):
                    overlap = _weighted_dot(w, columns, j, k)
                    triangle[r, k, j] += overlap
                    for i in range(n):
                        columns[j, i] -= overlap * columns[k, i]
                norm = np.sqrt(_weighted_dot(w, columns, j, j))
                if norm > 0.1 * before:  # little cancelled, so one pass was accurate
                    break
            kept[r, j] = norm > ALIASED * original
            triangle[r, j, j] = norm if kept[r, j] or not np.isfinite(norm) else 1.0
            scale = 1 / norm if kept[r, j] else 0.0
            for i in range(n):
                columns[j, i] *= scale
    return basis, triangle, kept


@kernel
def combine(basis: Floats, active: Ints, coefficients: Floats) -> Floats:
    """The combination of the columns of each `active` replicate."""
    _, d, n = basis.shape
    out = np.zeros((active.size, n))
    for a in range(active.size):
        r = active[a]
        for k in range(d):
            coefficient = coefficients[a, k]
            for i in range(n):
                out[a, i] += coefficient * basis[r, k, i]
    return out


@vector_kernel
def project(basis: Floats, weighted_target: Floats) -> Floats:
    """The inner product of each column with its replicate's target."""
    replicates, d, n = basis.shape
    out = np.empty((replicates, d))
    for r in range(replicates):
        for k in range(d):
            total = 0.0
            for i in range(n):
                total += basis[r, k, i] * weighted_target[r, i]
            out[r, k] = total
    return out


@vector_kernel
def forward_solve(lower: Floats, vectors: Floats) -> None:
    """Replace each row v of `vectors` by lower⁻¹ v."""
    for row in range(vectors.shape[0]):
        for j in range(lower.shape[0]):
            total = vectors[row, j]
            for k in range(j):
                total -= lower[j, k] * vectors[row, k]
            vectors[row, j] = total / lower[j, j]


@kernel
def back_solve(upper: Floats, vectors: Floats) -> Floats:
    """upper⁻¹ v for each replicate's triangle and vector."""
    out = vectors.copy()
    for r in range(out.shape[0]):
        for j in range(out.shape[1] - 1, -1, -1):
            for k in range(j + 1, out.shape[1]):
                out[r, j] -= upper[r, j, k] * out[r, k]
            out[r, j] /= upper[r, j, j]
    return out


@vector_kernel
def _cholesky(matrix: Floats, kept: Bools) -> bool:
    """Factor the lower triangle in place, and say whether that worked."""
    for j in range(matrix.shape[0]):
        if not kept[j]:
            matrix[j, j] = 1.0
        for k in range(j + 1):
            total = matrix[j, k]
            for m in range(k):
                total -= matrix[j, m] * matrix[k, m]
            if k < j:
                matrix[j, k] = total / matrix[k, k]
            elif total > SINGULAR * matrix[j, j]:
                matrix[j, j] = np.sqrt(total)
            else:
                return False
    return True


@vector_kernel
def _add_gram(columns: Floats, start: int, weight: Floats, scaled: Floats, gram: Floats) -> None:
    """Add the weighted products of a block of rows to the lower triangle of `gram`."""
    first = np.uint64(start)  # unsigned, or numba's wrap-around check stops vectorisation
    size = np.uint64(weight.size)
    for j in range(columns.shape[0]):
        for i in range(size):
            scaled[i] = weight[i] * columns[j, first + i]
        # Four columns at once reuse each load of `scaled`.
        for k in range(0, j - 2, 4):
            a = b = c = d = 0.0
            for i in range(size):
                a += scaled[i] * columns[k, first + i]
                b += scaled[i] * columns[k + 1, first + i]
                c += scaled[i] * columns[k + 2, first + i]
                d += scaled[i] * columns[k + 3, first + i]
            gram[j, k] += a
            gram[j, k + 1] += b
            gram[j, k + 2] += c
            gram[j, k + 3] += d
        for k in range((j + 1) // 4 * 4, j + 1):
            a = 0.0
            for i in range(size):
                a += scaled[i] * columns[k, first + i]
            gram[j, k] += a


@vector_kernel
def scoring_step(
    basis: Floats,
    kept: Bools,
    y: Floats,
    weight: Floats,
    active: Ints,
    mu: Floats,
    slope: Floats,
    variance: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """One Fisher scoring step for the `active` replicates, which the last three arrays describe.

    Returns the step, the Cholesky factor of the information, the Newton decrement (NaN where
    the information is singular) and Pearson's statistic.
    """
    _, d, n = basis.shape
    step = np.zeros((active.size, d))
    lower = np.zeros((active.size, d, d))
    decrement = np.full(active.size, np.nan)
    pearson = np.empty(active.size)
    information, score, scratch = np.empty(n), np.empty(n), np.empty(BLOCK)
    for a in range(active.size):
        r = active[a]
        total = 0.0
        for i in range(n):
            precision, residual = weight[r, i] / variance[a, i], y[r, i] - mu[a, i]
            information[i] = precision * slope[a, i] * slope[a, i]
            score[i] = precision * slope[a, i] * residual
            total += precision * residual * residual
        pearson[a] = total
        for start in range(0, n, BLOCK):
            _add_gram(basis[r], start, information[start : start + BLOCK], scratch, lower[a])
        if not _cholesky(lower[a], kept[r]):
            continue
        for k in range(d):
            total = 0.0
            for i in range(n):
                total += basis[r, k, i] * score[i]
            step[a, k] = total
        forward_solve(lower[a], step[a : a + 1])
        decrement[a] = 0.0
        for j in range(d - 1, -1, -1):
            total = step[a, j]
            decrement[a] += total * total
            for k in range(j + 1, d):
                total -= lower[a, k, j] * step[a, k]
            step[a, j] = total / lower[a, j, j]
    return step, lower, decrement, pearson
