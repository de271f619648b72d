"""The columns whose addition to a model a score test asks about."""

from typing import Any, NamedTuple

import numpy as np

from ghlsim.array_types import Floats

_LOST_IN_ROUNDING = 1e-9  # of a column's squared length, as cross-products leave it


class Addition(NamedTuple):
    """Columns that a single fit lacks, and that are tested together."""

    columns: Floats  # (column, row), on the scale of the linear predictor
    choice: Any = None  # what tells it from the test's other additions, such as a pair of columns
    trim: float = 0.0  # directions with under this share of the largest variance are left out


def whitening(covariance: Floats, squared_lengths: Floats, trim: float = 0.0) -> Floats:
    """Return the matrix that makes scores of this covariance uncorrelated, with variances of 1.

    It has a row for each degree of freedom. `squared_lengths` are the scores' variances if nothing
    were estimated, beside which rounding error is judged.
    """
    if trim:  # on the scores' own scale, as GHL trims them
        variances, directions = np.linalg.eigh(covariance)
        kept = directions[:, variances > trim * variances[-1]].T
        return whitening(kept @ covariance @ kept.T, kept**2 @ squared_lengths) @ kept
    scale = 1 / np.sqrt(np.where(squared_lengths > 0, squared_lengths, np.inf))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    is_counted = eigenvalues > _LOST_IN_ROUNDING
    return (eigenvectors[:, is_counted] / np.sqrt(eigenvalues[is_counted])).T * scale
