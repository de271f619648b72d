"""What an expression can evaluate to: a constant, a column, numbers, truth values or a factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, abridged, brief


@dataclass(frozen=True)
class Factor:
    levels: pd.Categorical
    contrast: Any = None


def as_numbers(value: Any) -> Any:
    """Turn a value into a number or an array of them, or refuse text and factors."""
    if isinstance(value, Variable):
        return value.numbers
    if isinstance(value, str):
        raise GhlsimError(f"{brief(value)} cannot be used as a number.")
    if isinstance(value, Factor):
        raise GhlsimError("a factor cannot be used as a number.")
    if isinstance(value, BooleanArray):
        return value.to_numpy(float, na_value=np.nan)
    if isinstance(value, np.ndarray):
        return value.astype(float)
    return value


def is_missing(value: Any) -> Any:
    """Say for each row whether the value is missing. As in R, so is one such as log(-1)."""
    if isinstance(value, Variable):
        return value.missing
    if isinstance(value, Factor):
        return value.levels.isna()
    return pd.isna(value)


def as_condition(value: Any) -> BooleanArray:
    if isinstance(value, BooleanArray):
        return value
    if isinstance(value, Variable) and (np.isin(value.values, (0, 1)) | value.missing).all():
        return BooleanArray(value.values == 1, mask=value.missing.copy())
    raise GhlsimError('expected a condition on columns, such as "age > 30".')


def no_level(name: str, wanted: Any, levels: Sequence[Any]) -> GhlsimError:
    return GhlsimError(
        f"{name} has no level {brief(wanted)}. Its levels are {abridged(map(brief, levels), 20)}."
    )
