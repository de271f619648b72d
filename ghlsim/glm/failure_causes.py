"""Which columns and rows are behind a fit that fails."""

import numpy as np
from scipy.linalg import null_space

from ghlsim.errors import abridged
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.observations import Observations


def describe_separation(fit: FitBatch, rows: Observations, columns: tuple[str, ...]) -> str:
    """Name the separated rows and the columns that set them apart. It is empty if unsure."""
    distance = fit.family.distance_to_edge(fit.mu[0])
    separated = distance < 1e-6 * min(distance.max(), 1)
    every_row_is_exact = np.abs(fit.data.y - fit.mu).max() < 1e-4
    if separated.all() or not separated.any() or every_row_is_exact:
        return ""

    # The coefficients run off along the directions that the other rows leave undetermined.
    design = fit.data.design[0][fit.kept[0]]
    scaled = design / np.abs(design).max(axis=-1, keepdims=True)
    triangle = np.linalg.qr(scaled[:, ~separated].T, mode="r")
    free_directions = null_space(triangle, rcond=1e-9)
    is_free = np.abs(free_directions).max(axis=-1, initial=0) > 1e-6
    varies = np.ptp(design, axis=-1) > 0
    names = np.array(columns)[fit.kept[0]][is_free & varies]
    if not names.size:
        return ""
    return f" Here it is {rows.named(separated)}, set apart by {abridged(names)}."


def describe_aliasing(fit: FitBatch, columns: tuple[str, ...]) -> str:
    """Name the columns that repeat the others. It is empty if there are none."""
    names = [name for name, kept in zip(columns, fit.kept[0], strict=True) if not kept]
    if not names:
        return ""
    verb = "repeats" if len(names) == 1 else "repeat"
    return f"{abridged(names)} only {verb} the other columns"
