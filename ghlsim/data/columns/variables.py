"""A typed column, and what else an expression can evaluate to."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray
from pyarrow import compute as pc

from ghlsim.data.read.notation import Times, plain_text, readings_of
from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.support.arrays import Bools, Floats, Ints
from ghlsim.support.text import on_one_line


def level_text(text: str) -> str:
    return unicodedata.normalize("NFC", on_one_line(text.replace("\u200b", "")))


@dataclass(frozen=True)
class Variable:
    """Booleans and labelled codes are factors in a formula, and numbers in arithmetic."""

    name: str
    kind: Literal["numbers", "booleans", "codes", "text"]
    values: Floats  # NaN where a cell has none
    texts: Any  # a pyarrow array; null where the file had a number, or the cell is missing
    missing: Bools
    labels: dict[float, str]  # of booleans and codes
    objection: str = ""  # why this text is probably no factor, unless the user declares it one
    order: tuple[str, ...] = ()  # its levels from the lowest, if the file declares them ordered
    date_order: str | None = None  # of day, month and year, if the user has given it

    def take(self, kept: Bools) -> "Variable":
        if kept.all():
            return self
        return replace(
            self,
            values=self.values[kept],
            texts=self.texts.filter(kept),
            missing=self.missing[kept],
        )

    @property
    def numbers(self) -> Floats:
        if self.kind != "text":
            return self.values
        is_word = np.isnan(self.values) & ~self.missing
        if is_word.any():
            example = brief(self.levels[int(is_word.argmax())])
            raise GhlsimError(
                self.objection or f"{self.name} must be numbers here, but has {example}."
            )
        return self.values

    @cached_property
    def times(self) -> dict[str, Times]:
        """The ways to read the column as dates or times, if there are any."""
        return readings_of(self.texts, self.date_order)

    @property
    def level_names(self) -> list[str]:
        return [str(level) for level in self.levels.categories]

    @cached_property
    def _levels_as_written(self) -> pd.Categorical:
        """Each cell as it stands in the file, whether that held it as text or as a number."""
        distinct_texts = pc.unique(self.texts).drop_null()
        codes = np.array(pc.index_in(self.texts, distinct_texts).fill_null(-1), np.int64)
        is_number = (codes < 0) & ~self.missing
        distinct_numbers, number_codes = np.unique(self.values[is_number], return_inverse=True)
        codes[is_number] = len(distinct_texts) + number_codes

        # Texts that differ only in their spaces, and a number and its text, become one level.
        names = [level_text(text) for text in distinct_texts.to_pylist()]
        names += [plain_text(number) for number in distinct_numbers.tolist()]
        levels, level_of_name = np.unique(np.array(names, object), return_inverse=True)
        return self._categorical(level_of_name[codes[~self.missing]], pd.Index(levels, object))

    def _categorical(self, present_codes: Ints, levels: Any) -> pd.Categorical:
        codes = np.full(len(self.missing), -1)
        codes[~self.missing] = present_codes
        return pd.Categorical.from_codes(codes, levels)

    @cached_property
    def levels(self) -> pd.Categorical:
        """The column as a factor."""
        if self.kind == "text":
            return self._levels_as_written
        values, codes = np.unique(self.values[~self.missing], return_inverse=True)
        if self.kind == "numbers":
            # Codes such as 1.1 and 1.10 are one number, but must stay two levels.
            if len(values) < len(self._levels_as_written.categories):
                return self._levels_as_written
            return self._categorical(codes, values)
        names = [self.labels[value] for value in values]
        if len(set(names)) < len(names):
            names = [f"{self.labels[value]} ({plain_text(value)})" for value in values.tolist()]
        return self._categorical(codes, pd.Index(names, object))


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
