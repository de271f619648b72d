"""Which columns and rows are behind a fit that fails."""

import numpy as np
from scipy.linalg import null_space

from ghlsim.errors import abridged
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.observations import Observations


def separating(fit: FitBatch, rows: Observations, columns: tuple[str, ...]) -> str:
    """A sentence on the columns that only the separated rows determine."""
    room, design = fit.family.distance_to_edge(fit.mu[0]), fit.data.design[0][fit.kept[0]]
    separated = room < 1e-6 * min(room.max(), 1)
    if separated.all() or not separated.any() or np.abs(fit.data.y - fit.mu).max() < 1e-4:
        return ""
    scaled = design / np.abs(design).max(axis=-1, keepdims=True)
    free = np.abs(null_space(np.linalg.qr(scaled[:, ~separated].T, mode="r"), 1e-9)).max(
        axis=-1, initial=0
    )
    named = np.array(columns)[fit.kept[0]][(free > 1e-6) & (np.ptp(design, axis=-1) > 0)]
    return f" Here it is {rows.named(separated)}, set apart by {abridged(named)}." * bool(
        named.size
    )


def redundant(fit: FitBatch, columns: tuple[str, ...]) -> str:
    names = [name for name, kept in zip(columns, fit.kept[0], strict=True) if not kept]
    if not names:
        return ""
    return f"{abridged(names)} only {'repeats' if len(names) == 1 else 'repeat'} the other columns"
