"""Lists, arrays, and pandas and polars columns, as checked arrays of numbers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError, abridged, brief

MAX_SPARSE_COLUMNS = 2_000
MAX_SPARSE_VALUES = 100_000_000  # once the zeros are filled in


def _dense(name: str, matrix: Any) -> Any:
    rows, columns = matrix.shape
    if columns > MAX_SPARSE_COLUMNS or rows * columns > MAX_SPARSE_VALUES:
        raise GhlsimError(
            f"{name} is sparse, with {rows:,} rows and {columns:,} columns. The limits are "
            f"{MAX_SPARSE_COLUMNS:,} columns and {MAX_SPARSE_VALUES:,} values. Test its "
            "predictions with ghlsim.from_predictions instead."
        )
    return matrix.toarray()


def _with_nan_for_missing(values: Any) -> Floats:
    if np.ma.isMaskedArray(values):
        array = np.ma.filled(values.astype(float), np.nan)
    else:
        array = np.asarray(values)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    return np.array(array, dtype=float)


def _not_numbers_error(name: str, values: Any) -> GhlsimError:
    for value in np.asarray(values, object).flat:
        if isinstance(value, str):
            example = brief(str(value))
            if name == "y":
                remedy = f"give y == {example} if that is the event"
            else:
                remedy = "code it as numbers"
            return GhlsimError(f"{name} holds text, such as {example}: {remedy}.")
    return GhlsimError(f"{name} must be a column or a table of numbers, not {brief(values)}.")


def checked_numbers(name: str, values: Any) -> Floats:
    """Return a copy of the values as finite floats. Errors call them `name`."""
    if sparse.issparse(values):
        values = _dense(name, values)
    try:
        array = _with_nan_for_missing(values)
    except (TypeError, ValueError):
        raise _not_numbers_error(name, values) from None
    finite = np.isfinite(np.atleast_1d(array))
    if not finite.all():
        row_is_finite = finite.reshape(len(finite), -1).all(axis=1)
        positions = abridged(np.flatnonzero(~row_is_finite))
        raise GhlsimError(
            f"{name} has missing or infinite values, at positions {positions}. "
            "Drop those rows from every input."
        )
    return array


def checked_column(name: str, values: Any, rows: int, beside: str) -> Floats:
    """Return one number for each of the `rows` that the input named `beside` has."""
    array = checked_numbers(name, values)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.shape != (rows,):
        has = f"{len(array):,} values" if array.ndim == 1 else f"shape {array.shape}"
        raise GhlsimError(
            f"{name} has {has}, but {beside} has {rows:,} rows. Give one value a row."
        )
    return array


def require_same_index(**inputs: Any) -> None:
    """Refuse pandas objects whose indexes differ, since rows are paired by position."""
    names = [name for name, x in inputs.items() if isinstance(x, pd.Series | pd.DataFrame)]
    for name in names[1:]:
        first = names[0]
        index = inputs[name].index
        expected = inputs[first].index
        if len(index) == len(expected) and not index.equals(expected):
            raise GhlsimError(
                f"the indexes of {first} and {name} disagree, so their rows may not match. Align "
                f"them with {name}.loc[{first}.index], or pass {name}.to_numpy() if the order is "
                "right."
            )
