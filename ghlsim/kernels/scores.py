"""Score tests of columns that a fitted model lacks. Arrays are (replicate, column, row)."""

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.kernels.linalg import FIRST_ROW, add_combination, add_products

SPANNED = 1e-14  # a column is spanned when no more than this share of its squared norm is new


@kernel
def whiten(basis: Floats, lower: Floats, scale: Floats) -> Floats:
    """Return (lower⁻¹ @ basis) × scale for each replicate. `scale` has a value for each row."""
    replicates, n = scale.shape
    d = basis.shape[1]
    out = np.empty((replicates, d, n))
    factors = np.empty(d)
    for r in range(replicates):
        for j in range(d):
            column = out[r, j]
            source = basis[r % len(basis), j]
            inverse = 1 / lower[r, j, j]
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
