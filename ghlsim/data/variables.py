"""A column whose cells have their types: numbers, booleans or the levels of a factor."""

import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pyarrow import compute as pc

from ghlsim.array_types import Bools, Floats
from ghlsim.data.numerals import plain_text
from ghlsim.errors import GhlsimError, brief


def level_text(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.replace("\u200b", "").split()))


@dataclass(frozen=True)
class Variable:
    """Booleans and labelled codes are factors in a formula, and numbers in arithmetic."""

    name: str
    kind: Literal["numbers", "booleans", "codes", "text"]
    values: Floats  # NaN where a cell has none
    texts: Any  # a pyarrow array; null where the file had a number, or the cell is missing
    missing: Bools
    labels: dict[float, str]  # of booleans and codes
    objection: str = ""  # to using this text as a factor, unless the user declares it one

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
        if self.kind == "text":
            example = brief(self.levels[int(np.isnan(self.values).argmax())])
            raise GhlsimError(
                self.objection or f"{self.name} must be numbers here, but has {example}."
            )
        return self.values

    @cached_property
    def _written(self) -> pd.Categorical:
        """Each cell as it stands in the file."""
        distinct = pc.unique(self.texts).drop_null()
        codes = np.array(pc.index_in(self.texts, distinct).fill_null(-1), np.int64)
        native, places = np.unique(self.values[codes < 0], return_inverse=True)
        codes[codes < 0] = len(distinct) + places
        names = [*map(level_text, distinct.to_pylist()), *map(plain_text, native.tolist())]
        levels, merged = np.unique(np.array(names, object), return_inverse=True)
        return pd.Categorical.from_codes(merged[codes], pd.Index(levels, object))

    @cached_property
    def levels(self) -> pd.Categorical:
        """It keeps its text, unless that says no more than its numbers do."""
        if self.kind == "text":
            return self._written
        values, codes = np.unique(self.values, return_inverse=True)
        if self.kind == "numbers":
            merges = len(values) < len(self._written.categories)
            return self._written if merges else pd.Categorical.from_codes(codes, values)
        names = [self.labels[value] for value in values]
        if len(set(names)) < len(names):
            names = [
                f"{name} ({plain_text(value)})"
                for name, value in zip(names, values.tolist(), strict=True)
            ]
        return pd.Categorical.from_codes(codes, pd.Index(names, object))
