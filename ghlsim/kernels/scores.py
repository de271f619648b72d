"""Score tests of columns that a fitted model lacks. Arrays are (replicate, column, row)."""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import FIRST_ROW, add_combination, add_products

SPANNED = 1e-14  # a column is spanned when no more than this share of its squared norm is new


@kernel
def whiten(basis: Floats, lower: Floats, scale: Floats) -> Floats:
    """lower⁻¹ basis for each replicate, with the entries of each row of data times its `scale`."""
    (replicates, n), d = scale.shape, basis.shape[1]
    out, factors = np.empty((replicates, d, n)), np.empty(d)
    for r in range(replicates):
        for j in range(d):
            column, source, inverse = out[r, j], basis[r % len(basis), j], 1 / lower[r, j, j]
            for i in range(n):
                column[i] = source[i] * scale[r, i] * inverse
            for k in range(j):
                factors[k] = -lower[r, j, k] * inverse
            add_combination(out[r], j, factors, column)
    return out


@inner_kernel
def _overlaps(vector: Floats, directions: Floats, count: int, out: Floats) -> float:
    """Leave minus the vector's coordinates in `out`, and return their sum of squares."""
    out.fill(0.0)
    add_products(vector, directions, FIRST_ROW, count, out)
    for k in range(count):
        out[k] = -out[k]
    return dot(out[:count], out)


@kernel
def score_tests(
    directions: Floats, scale: Floats, residual: Floats, columns: Floats, size: int, fitted: Floats
) -> tuple[Floats, Ints]:
    """The squared length of each residual's projection on each set of `size` columns, and its rank.

    The columns are first multiplied by `scale`, and cleared of the model's orthonormal
    `directions`. One replicate of columns may serve all. If `fitted` has rows, the projections
    are added to it.
    """
    replicates, d, n = directions.shape
    sets = columns.shape[1] // size
    lengths, ranks = np.zeros((replicates, sets)), np.zeros((replicates, sets), np.int64)
    found, overlaps = np.empty((size, n)), np.empty(max(d, size))
    for r in range(replicates):
        for j in range(sets * size):
            rank, source = ranks[r, j // size], columns[r % len(columns), j]
            vector = found[rank]
            for i in range(n):
                vector[i] = source[i] * scale[r, i]
            whole = dot(vector, vector)
            new = whole - _overlaps(vector, directions[r], d, overlaps)
            # The residual has no part in the directions, so a lone column can often keep its own.
            if size > 1 or fitted.size or new < 1e-3 * whole:
                add_combination(directions[r], d, overlaps, vector)
                _overlaps(vector, found, rank, overlaps)
                add_combination(found, rank, overlaps, vector)
                new = dot(vector, vector)
            if new > SPANNED * whole:
                inverse = 1 / np.sqrt(new)
                coordinate = dot(vector, residual[r]) * inverse
                lengths[r, j // size] += coordinate**2
                ranks[r, j // size] += 1
                for i in range(n if size > 1 or fitted.size else 0):
                    vector[i] *= inverse
                for i in range(n if fitted.size else 0):
                    fitted[r, i] += coordinate * vector[i]
    return lengths, ranks
