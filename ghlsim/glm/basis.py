"""An orthonormal basis of each design's columns, in which the fits are made."""

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.kernels.linalg import BLOCK, lower_gram, orthonormalise, solve_columns

LONG = 100_000  # rows, past which Gram-Schmidt's many passes over a design miss the cache
# Condition numbers of the scaled Gram matrix, up to which one round, or two, lose no accuracy.
_ONE_ROUND = 1e2
_TWO_ROUNDS = 1e10


def _condition_number(gram: Floats) -> float:
    if not np.isfinite(gram).all():
        return np.inf
    eigenvalues = np.linalg.eigvalsh(gram)
    if eigenvalues[0] <= 0:
        return np.inf
    return float(eigenvalues[-1] / eigenvalues[0])


def _by_cholesky(columns: Floats, weight: Floats) -> Floats | None:
    """Orthonormalise the columns in place by Cholesky QR, and return the triangular factor.

    Columns that are too nearly dependent for that are left as they are, and None is returned.
    """
    triangle = np.eye(len(columns))
    for round_number in range(2):
        gram = lower_gram(columns, weight)
        norms = np.sqrt(gram.diagonal())
        gram /= np.outer(norms, norms)
        condition = _condition_number(gram)
        if round_number == 0 and condition > _TWO_ROUNDS:
            return None
        lower = norms[:, None] * np.linalg.cholesky(gram)
        solve_columns(lower, columns)
        triangle = lower.T @ triangle
        if condition < _ONE_ROUND:
            break
    return triangle


@np.errstate(all="ignore")
def orthonormal_basis(design: Floats, weight: Floats) -> tuple[Floats, Floats, Bools]:
    """Return the basis under these weights, the triangular factor, and the unaliased columns."""
    replicates, d, n = design.shape
    basis = np.empty(design.shape)
    for first in range(0, n, BLOCK):  # a user's design is transposed, which is quicker in blocks
        basis[..., first : first + BLOCK] = design[..., first : first + BLOCK]
    if n <= LONG:
        triangle, kept = orthonormalise(basis, weight)
        return basis, triangle, kept

    triangle = np.empty((replicates, d, d))
    kept = np.ones((replicates, d), bool)
    for r in range(replicates):
        factor = _by_cholesky(basis[r], weight[r])
        if factor is None:
            only = slice(r, r + 1)
            triangle[only], kept[only] = orthonormalise(basis[only], weight[only])
        else:
            triangle[r] = factor
    return basis, triangle, kept
