"""Linear algebra on batches of small problems.

Designs are (replicate, column, row). A basis with one replicate serves them all.
"""

from typing import cast

import numpy as np

from ghlsim.kernels.arithmetic import dot, fma, four_dots
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.support.arrays import Bools, Floats, Ints

ALIASED = 1e-10  # a column is aliased when no more than this share of its norm is new
SINGULAR = 1e-13  # a Cholesky pivot under this share of its diagonal entry is rounding error
# Passing a literal 0 instead would have numba compile a second copy of the callee.
FIRST_ROW = cast(int, np.int64(0))
BLOCK = 2048  # rows at a time, so that a long design stays in the cache
SPANNED = 1e-14  # a column is spanned when no more than this share of its squared norm is new


@inner_kernel
def add_products(vector: Floats, columns: Floats, start: int, count: int, out: Floats) -> None:
    """Add to `out` the products of `vector` with the first `count` columns, from row `start`."""
    for k in range(0, count - 3, 4):  # four columns at once reuse each load of the vector
        products = four_dots(
            vector,
            columns[k, start:],
            columns[k + 1, start:],
            columns[k + 2, start:],
            columns[k + 3, start:],
        )
        for step, product in enumerate(products):
            out[k + step] += product
    for k in range(count // 4 * 4, count):
        out[k] += dot(vector, columns[k, start:])


@inner_kernel
def add_combination(columns: Floats, count: int, factors: Floats, out: Floats) -> None:
    """Add to `out` the first `count` columns, each times its factor."""
    for k in range(0, count - 3, 4):  # four columns at once save passes over `out`
        first = factors[k]
        second = factors[k + 1]
        third = factors[k + 2]
        fourth = factors[k + 3]
        for i in range(out.size):
            total = fma(first, columns[k, i], out[i])
            total = fma(second, columns[k + 1, i], total)
            total = fma(third, columns[k + 2, i], total)
            out[i] = fma(fourth, columns[k + 3, i], total)
    for k in range(count // 4 * 4, count):
        factor = factors[k]
        for i in range(out.size):
            out[i] += factor * columns[k, i]


@inner_kernel
def _weighted_norm(weight: Floats, vector: Floats, weighted: Floats) -> float:
    """Return √Σ weight × vector², and leave weight × vector in `weighted`."""
    for i in range(weighted.size):
        weighted[i] = weight[i] * vector[i]
    return np.sqrt(dot(weighted, vector))


@kernel
def orthonormalise(basis: Floats, weight: Floats) -> tuple[Floats, Bools]:
    """Apply weighted Gram-Schmidt in place. Return the triangular factor and the columns kept.

    LAPACK's batched QR cannot drop an aliased column; here it becomes a column of zeros.
    """
    replicates, d, n = basis.shape
    triangle = np.zeros((replicates, d, d))
    kept = np.zeros((replicates, d), np.bool_)
    weighted = np.empty(n)
    overlaps = np.empty(d)
    for r in range(replicates):
        for j in range(d):
            vector = basis[r, j]
            original_norm = _weighted_norm(weight[r], vector, weighted)
            norm = original_norm

            # Take out the earlier columns. A pass that cancels much is inexact, and is repeated.
            passes = 3 if j > 0 else 0
            for _ in range(passes):
                overlaps.fill(0.0)
                add_products(weighted, basis[r], FIRST_ROW, j, overlaps)
                for k in range(j):
                    triangle[r, k, j] += overlaps[k]
                    overlaps[k] = -overlaps[k]
                add_combination(basis[r], j, overlaps, vector)
                norm_before = norm
                norm = _weighted_norm(weight[r], vector, weighted)
                if norm > 0.5 * norm_before:
                    break

            if norm > ALIASED * original_norm:
                kept[r, j] = True
                triangle[r, j, j] = norm
                scale = 1 / norm
            else:
                # A norm that is not finite stays, so that the fit can report bad data.
                triangle[r, j, j] = 1.0 if np.isfinite(norm) else norm
                scale = 0.0
            for i in range(n):
                vector[i] *= scale
    return triangle, kept


@kernel
def combine(basis: Floats, active: Ints, coefficients: Floats) -> Floats:
    """Multiply the basis of each `active` replicate by its coefficients."""
    _, d, n = basis.shape
    out = np.zeros((active.size, n))
    for a in range(active.size):
        add_combination(basis[active[a] % len(basis)], d, coefficients[a], out[a])
    return out


@inner_kernel
def forward_solve(lower: Floats, vectors: Floats) -> None:
    """Replace each row v of `vectors` by lower⁻¹ v."""
    for j in range(lower.shape[0]):
        known = lower[j, :j]
        scale = 1 / lower[j, j]
        for row in range(vectors.shape[0]):
            vectors[row, j] = (vectors[row, j] - dot(known, vectors[row])) * scale


@inner_kernel
def _cholesky(matrix: Floats, kept: Bools) -> bool:
    """Factor the lower triangle in place, and say whether that worked."""
    for j in range(matrix.shape[0]):
        if not kept[j]:
            matrix[j, j] = 1.0  # an aliased column is all zeros, and so takes no step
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
            weights = weight[start:end]
            column = columns[j, start:end]
            for i in range(weighted.size):
                weighted[i] = weights[i] * column[i]
            add_products(weighted, columns, start, j + 1, gram[j])


@kernel
def lower_gram(columns: Floats, weight: Floats) -> Floats:
    """Return the lower triangle of the columns' weighted inner products."""
    gram = np.zeros((len(columns), len(columns)))
    _add_gram(columns, weight, np.empty(BLOCK), gram)
    return gram


@kernel
def solve_columns(lower: Floats, columns: Floats) -> None:
    """Multiply by lower⁻¹ in place. Tied rows stay tied, which BLAS does not promise."""
    d, n = columns.shape
    for start in range(0, n, BLOCK):
        for j in range(d):
            part = columns[j, start : start + BLOCK]
            scale = 1 / lower[j, j]
            for k in range(j):
                solved = columns[k, start:]
                factor = -lower[j, k]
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
    """Take a Fisher scoring step for the `active` replicates, which the last three arrays describe.

    Return the step, the Cholesky factor of the information, the Newton decrement (NaN where
    the information is singular) and Pearson's statistic.
    """
    _, d, n = basis.shape
    step = np.zeros((active.size, d))
    lower = np.zeros((active.size, d, d))
    decrement = np.full(active.size, np.nan)
    pearson = np.empty(active.size)
    precision = np.empty(n)
    residual = np.empty(n)
    score = np.empty(n)
    information = residual  # it takes over that memory, once the residuals have been used
    scratch = np.empty(BLOCK)
    for a in range(active.size):
        r = active[a]
        columns = basis[r % len(basis)]

        # Each row's part in the score and the information. Simple loops are vectorised.
        for i in range(n):
            precision[i] = weight[r, i] / variance[a, i]
        for i in range(n):
            residual[i] = y[r, i] - mu[a, i]
        for i in range(n):
            score[i] = precision[i] * residual[i]
        pearson[a] = dot(score, residual)
        for i in range(n):
            score[i] *= slope[a, i]
        for i in range(n):
            information[i] = precision[i] * slope[a, i] ** 2

        # With the information as L Lᵀ, the step is L⁻ᵀ L⁻¹ score, and the decrement ‖L⁻¹ score‖².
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


@inner_kernel
def _overlaps(vector: Floats, directions: Floats, count: int, out: Floats) -> float:
    """Leave minus the vector's coordinates in `out`, and return their sum of squares."""
    out.fill(0.0)
    add_products(vector, directions, FIRST_ROW, count, out)
    for k in range(count):
        out[k] = -out[k]
    return dot(out[:count], out)


@kernel
def project_residuals(
    directions: Floats, scale: Floats, residual: Floats, columns: Floats, size: int, fitted: Floats
) -> tuple[Floats, Ints]:
    """Project the residuals on each run of `size` columns. Return the squared lengths and ranks.

    The columns are first multiplied by `scale`, and cleared of the model's orthonormal
    `directions`. One replicate of columns may serve all. If `fitted` has rows, the projections
    are added to it.
    """
    replicates, d, n = directions.shape
    runs = columns.shape[1] // size
    lengths = np.zeros((replicates, runs))
    ranks = np.zeros((replicates, runs), np.int64)
    new_directions = np.empty((size, n))  # those found so far in this run
    overlaps = np.empty(max(d, size))
    needs_direction = size > 1 or fitted.size > 0
    for r in range(replicates):
        for j in range(runs * size):
            run = j // size
            rank = ranks[r, run]
            source = columns[r % len(columns), j]
            vector = new_directions[rank]
            for i in range(n):
                vector[i] = source[i] * scale[r, i]

            # The residual has no part in the model's directions. So a lone column need not be
            # cleared of them, unless the squared length that is left is lost in cancellation.
            whole = dot(vector, vector)
            left = whole - _overlaps(vector, directions[r], d, overlaps)
            if needs_direction or left < 1e-3 * whole:
                add_combination(directions[r], d, overlaps, vector)
                _overlaps(vector, new_directions, rank, overlaps)
                add_combination(new_directions, rank, overlaps, vector)
                left = dot(vector, vector)
            if not left > SPANNED * whole:
                continue

            inverse_length = 1 / np.sqrt(left)
            coordinate = dot(vector, residual[r]) * inverse_length
            lengths[r, run] += coordinate**2
            ranks[r, run] += 1
            if needs_direction:
                for i in range(n):
                    vector[i] *= inverse_length
            if fitted.size > 0:
                for i in range(n):
                    fitted[r, i] += coordinate * vector[i]
    return lengths, ranks
