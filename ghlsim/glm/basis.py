"""An orthonormal basis of each design's columns, in which the fits are made."""

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.kernels.linalg import BLOCK, lower_gram, orthonormalise, solve_columns

LONG = 100_000  # rows, past which Gram-Schmidt's many passes over a design miss the cache
# Condition numbers of the scaled Gram matrix, up to which one round, or two, lose no accuracy.
_ONE_ROUND, _TWO_ROUNDS = 1e2, 1e10


def _condition(gram: Floats) -> float:
    if not np.isfinite(gram).all():
        return np.inf
    eigenvalues = np.linalg.eigvalsh(gram)
    return float(eigenvalues[-1] / eigenvalues[0]) if eigenvalues[0] > 0 else np.inf


def _by_cholesky(columns: Floats, weight: Floats) -> Floats | None:
    """Cholesky QR in place. Columns that are too nearly dependent are left, and give None."""
    triangle = np.eye(len(columns))
    for turn in range(2):
        gram = lower_gram(columns, weight)
        norms = np.sqrt(gram.diagonal())
        gram /= np.outer(norms, norms)
        condition = _condition(gram)
        if turn == 0 and condition > _TWO_ROUNDS:
            return None
        lower = norms[:, None] * np.linalg.cholesky(gram)
        solve_columns(lower, columns)
        triangle = lower.T @ triangle
        if condition < _ONE_ROUND:
            break
    return triangle


@np.errstate(all="ignore")
def orthonormal_basis(design: Floats, weight: Floats) -> tuple[Floats, Floats, Bools]:
    """The basis under these weights, the triangular factor, and which columns are not aliased."""
    basis, (replicates, d, n) = np.empty(design.shape), design.shape
    for first in range(0, n, BLOCK):  # a user's design is transposed
        basis[..., first : first + BLOCK] = design[..., first : first + BLOCK]
    if n <= LONG:
        return basis, *orthonormalise(basis, weight)
    triangle, kept = np.empty((replicates, d, d)), np.ones((replicates, d), bool)
    for r in range(replicates):
        if (found := _by_cholesky(basis[r], weight[r])) is not None:
            triangle[r] = found
        else:
            one = slice(r, r + 1)
            triangle[one], kept[one] = orthonormalise(basis[one], weight[one])
    return basis, triangle, kept
