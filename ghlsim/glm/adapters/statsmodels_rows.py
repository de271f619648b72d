"""The rows of a statsmodels model, with the user's labels and variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.curves import Curve, find_curves
from ghlsim.glm.observations import Observations


def _row_labels(model: Any, rows: int) -> pd.Index | None:
    labels = model.data.row_labels
    if labels is None or len(labels) != rows:
        return None
    return labels


def _curves(model: Any, columns: Sequence[str], rows: int) -> tuple[Curve, ...]:
    """Find the variables that a formula made several columns from, in the model's own data."""
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return ()

    def numbers_of(name: str) -> Floats | None:
        variable = frame[name]
        if not pd.api.types.is_numeric_dtype(variable):
            return None
        values = variable.to_numpy(dtype=float, na_value=np.nan)
        if len(values) > rows:
            values = np.delete(values, getattr(model.data, "missing_row_idx", []))
        return values if len(values) == rows else None

    return find_curves(columns, set(frame.columns), numbers_of)


def _rows_not_missing(model: Any, rows: int) -> tuple[Bools, ...]:
    """Say which of the user's rows the model kept, if it dropped any."""
    missing = getattr(model.data, "missing_row_idx", [])
    if not len(missing):
        return ()
    kept = np.ones(rows + len(missing), bool)
    kept[missing] = False
    return (kept,)


def labelled_rows(model: Any, design: Any, y: Any, columns: Sequence[str]) -> Observations:
    """Return rows of a model's data, as yet without offsets or weights."""
    return Observations(
        design=np.asarray(design, dtype=float),
        y=np.asarray(y, dtype=float),
        columns=columns,
        labels=_row_labels(model, len(y)),
        curves=_curves(model, columns, len(y)),
        filters=_rows_not_missing(model, len(y)),
    )


def total_offset(offset: Floats | None, log_exposure: Floats | None) -> Floats | None:
    """Add a model's `offset` and `exposure`, of which statsmodels has taken the logarithm."""
    if offset is None:
        return log_exposure
    if log_exposure is None:
        return offset
    return offset + log_exposure
