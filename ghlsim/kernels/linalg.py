"""Linear algebra on batches of small problems.

Designs are (replicate, column, row). A basis with one replicate serves them all.
"""

from typing import cast

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.kernels.arithmetic import dot, fma, four_dots
from ghlsim.kernels.jit import inner_kernel, kernel

ALIASED = 1e-10  # a column is aliased when no more than this share of its norm is new
SINGULAR = 1e-13  # a Cholesky pivot under this share of its diagonal entry is rounding error
# A literal 0 would have numba compile a second copy of the callee.
FIRST_ROW = cast(int, np.int64(0))
BLOCK = 2048  # rows at a time, so that a long design stays in the cache


@inner_kernel
def add_products(vector: Floats, columns: Floats, start: int, count: int, out: Floats) -> None:
    """Add to `out` the products of `vector` with the first `count` columns, from row `start`."""
    for k in range(0, count - 3, 4):  # four columns at once reuse each load of the vector
        a, b = columns[k, start:], columns[k + 1, start:]
        c, d = columns[k + 2, start:], columns[k + 3, start:]
        for step, product in enumerate(four_dots(vector, a, b, c, d)):
            out[k + step] += product
    for k in range(count // 4 * 4, count):
        out[k] += dot(vector, columns[k, start:])


@inner_kernel
def add_combination(columns: Floats, count: int, factors: Floats, out: Floats) -> None:
    """Add to `out` a combination of the first `count` columns."""
    for k in range(0, count - 3, 4):
        a, b, c, d = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for i in range(out.size):
            total = fma(b, columns[k + 1, i], fma(a, columns[k, i], out[i]))
            out[i] = fma(d, columns[k + 3, i], fma(c, columns[k + 2, i], total))
    for k in range(count // 4 * 4, count):
        a = factors[k]
        for i in range(out.size):
            out[i] += a * columns[k, i]


@inner_kernel
def _weighted_norm(weight: Floats, vector: Floats, weighted: Floats) -> float:
    """It leaves the weighted vector in `weighted`."""
    for i in range(weighted.size):
        weighted[i] = weight[i] * vector[i]
    return np.sqrt(dot(weighted, vector))


@kernel
def orthonormalise(basis: Floats, weight: Floats) -> tuple[Floats, Bools]:
    """Weighted Gram-Schmidt in place. Returns the triangular factor and which columns were kept.

    LAPACK's batched QR cannot drop an aliased column; here it becomes a column of zeros.
    """
    replicates, d, n = basis.shape
    triangle = np.zeros((replicates, d, d))
    kept = np.zeros((replicates, d), np.bool_)
    weighted, overlaps = np.empty(n), np.empty(d)
    for r in range(replicates):
        for j in range(d):
            vector = basis[r, j]
            original = norm = _weighted_norm(weight[r], vector, weighted)
            for _ in range(3 if j else 0):
                overlaps.fill(0.0)
                add_products(weighted, basis[r], FIRST_ROW, j, overlaps)
                for k in range(j):
                    triangle[r, k, j] += overlaps[k]
                    overlaps[k] = -overlaps[k]
                add_combination(basis[r], j, overlaps, vector)
                before, norm = norm, _weighted_norm(weight[r], vector, weighted)
                if norm > 0.5 * before:  # little cancelled, so this pass was accurate
                    break
            kept[r, j] = norm > ALIASED * original
            triangle[r, j, j] = norm if kept[r, j] or not np.isfinite(norm) else 1.0
            scale = 1 / norm if kept[r, j] else 0.0
            for i in range(n):
                vector[i] *= scale
    return triangle, kept


@kernel
def combine(basis: Floats, active: Ints, coefficients: Floats) -> Floats:
    """The combination of the columns of each `active` replicate."""
    _, d, n = basis.shape
    out = np.zeros((active.size, n))
    for a in range(active.size):
        add_combination(basis[active[a] % len(basis)], d, coefficients[a], out[a])
    return out


@kernel
def project(basis: Floats, weighted_target: Floats) -> Floats:
    """The inner product of each column with its replicate's target."""
    replicates, d = len(weighted_target), basis.shape[1]
    out = np.zeros((replicates, d))
    for r in range(replicates):
        add_products(weighted_target[r], basis[r % len(basis)], FIRST_ROW, d, out[r])
    return out


@inner_kernel
def forward_solve(lower: Floats, vectors: Floats) -> None:
    """Replace each row v of `vectors` by lower⁻¹ v."""
    for j in range(lower.shape[0]):
        known, scale = lower[j, :j], 1 / lower[j, j]
        for row in range(vectors.shape[0]):
            vectors[row, j] = (vectors[row, j] - dot(known, vectors[row])) * scale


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


@inner_kernel
def _cholesky(matrix: Floats, kept: Bools) -> bool:
    """Factor the lower triangle in place, and say whether that worked."""
    for j in range(matrix.shape[0]):
        if not kept[j]:
            matrix[j, j] = 1.0
        for k in range(j + 1):
            total = matrix[j, k] - dot(matrix[j, :k], matrix[k])
            if k < j:
                matrix[j, k] = total / matrix[k, k]
            elif total > SINGULAR * matrix[j, j]:
                matrix[j, j] = np.sqrt(total)
            else:
                return False
    return True


@inner_kernel
def _add_gram(columns: Floats, weight: Floats, scratch: Floats, gram: Floats) -> None:
    """Add the columns' weighted products to the lower triangle of `gram`."""
    d, n = columns.shape
    for start in range(0, n, BLOCK):
        end = min(start + BLOCK, n)
        weighted = scratch[: end - start]
        for j in range(d):
            weights, column = weight[start:end], columns[j, start:end]
            for i in range(weighted.size):
                weighted[i] = weights[i] * column[i]
            add_products(weighted, columns, start, j + 1, gram[j])


@kernel
def lower_gram(columns: Floats, weight: Floats) -> Floats:
    gram = np.zeros((len(columns), len(columns)))
    _add_gram(columns, weight, np.empty(BLOCK), gram)
    return gram


@kernel
def solve_columns(lower: Floats, columns: Floats) -> None:
    """Multiply by lower⁻¹ in place. Tied rows stay tied, which BLAS does not promise."""
    d, n = columns.shape
    for start in range(0, n, BLOCK):
        for j in range(d):
            part, scale = columns[j, start : start + BLOCK], 1 / lower[j, j]
            for k in range(j):
                solved, factor = columns[k, start:], -lower[j, k]
                for i in range(part.size):
                    part[i] = fma(factor, solved[i], part[i])
            for i in range(part.size):
                part[i] *= scale


@kernel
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
    information, score, precision = np.empty(n), np.empty(n), np.empty(n)
    scratch = np.empty(BLOCK)
    for a in range(active.size):
        r = active[a]
        columns = basis[r % len(basis)]
        for i in range(n):
            precision[i] = weight[r, i] / variance[a, i]
        for i in range(n):
            information[i] = y[r, i] - mu[a, i]  # the residual, for the moment
        for i in range(n):
            score[i] = precision[i] * information[i]
        pearson[a] = dot(score, information)
        for i in range(n):
            score[i] *= slope[a, i]
        for i in range(n):
            information[i] = precision[i] * slope[a, i] ** 2
        _add_gram(columns, information, scratch, lower[a])
        if not _cholesky(lower[a], kept[r]):
            continue
        add_products(score, columns, FIRST_ROW, d, step[a])
        forward_solve(lower[a], step[a : a + 1])
        decrement[a] = 0.0
        for j in range(d - 1, -1, -1):
            total = step[a, j]
            decrement[a] += total * total
            for k in range(j + 1, d):
                total -= lower[a, k, j] * step[a, k]
            step[a, j] = total / lower[a, j, j]
    return step, lower, decrement, pearson
