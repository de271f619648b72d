"""Lists, arrays, and pandas and polars columns, as checked arrays of numbers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError, abridged, brief

MAX_SPARSE_COLUMNS = 2_000
MAX_SPARSE_VALUES = 100_000_000  # once the zeros are filled in


def numbers(name: str, values: Any) -> Floats:
    if sparse.issparse(values):
        rows, columns = values.shape
        if columns > MAX_SPARSE_COLUMNS or rows * columns > MAX_SPARSE_VALUES:
            raise GhlsimError(
                f"{name} is sparse, with {rows:,} rows and {columns:,} columns. The limits are "
                f"{MAX_SPARSE_COLUMNS:,} columns and {MAX_SPARSE_VALUES:,} values. Test its "
                "predictions with ghlsim.from_predictions instead."
            )
        values = values.toarray()
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan)
            if np.ma.isMaskedArray(values)
            else np.asarray(values)
        )
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array)
        array = np.array(array, dtype=float)
    except (TypeError, ValueError):
        example = next((x for x in np.asarray(values, object).flat if isinstance(x, str)), None)
        if example is None:
            raise GhlsimError(
                f"{name} must be a column or a table of numbers, not {brief(values)}."
            ) from None
        coding = (
            f"give {name} == {brief(str(example))} if that is the event"
            if name == "y"
            else "code it as numbers"
        )
        raise GhlsimError(f"{name} holds text, such as {brief(str(example))}: {coding}.") from None
    if not (finite := np.isfinite(np.atleast_1d(array))).all():
        rows = np.flatnonzero(~finite.reshape(len(finite), -1).all(axis=1))
        raise GhlsimError(
            f"{name} has missing or infinite values, at positions {abridged(rows)}. "
            "Drop those rows from every input."
        )
    return array


def column(name: str, values: Any, rows: int, beside: str) -> Floats:
    """One number for each of the `rows` that the input `beside` has."""
    array = numbers(name, values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.shape != (rows,):
        has = f"{len(array):,} values" if array.ndim == 1 else f"shape {array.shape}"
        raise GhlsimError(
            f"{name} has {has}, but {beside} has {rows:,} rows. Give one value a row."
        )
    return array


def require_same_index(**inputs: Any) -> None:
    """Rows are paired by position, which pandas objects in another order would get wrong."""
    indexed = [
        (name, x.index) for name, x in inputs.items() if isinstance(x, pd.Series | pd.DataFrame)
    ]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        if len(index) == len(expected) and not index.equals(expected):
            raise GhlsimError(
                f"the indexes of {first} and {name} disagree, so their rows may not match. Align "
                f"them with {name}.loc[{first}.index], or pass {name}.to_numpy() if the order is "
                "right."
            )
