"""Deciding whether a column of cells holds numbers or categories, without silent guesses."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.advice import Option
from ghlsim.data.reader import RawTable, ReadOptions
from ghlsim.errors import GhlsimError, abridged, brief

MOST_LEVELS = 50  # of text that is not declared a factor
_MISSING = {"", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}
_GROUPING = "[ '\u2019\u00a0\u202f]"


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{thousands}|{_GROUPING})[0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_NEARLY_NUMBER = re.compile(
    r"[$€£¥<>(]\s*-?[0-9][0-9., ]*\)?|-?[0-9][0-9., ]*(?:[%$€£¥]|°\w?)"
    r"|[0-9]+[.,][0-9]+ ?[^\W\d]{1,3}"
)
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}(?:[ T].*)?")


def _parse(text: str, decimal: str) -> float | None:
    text = text.replace("\u2212", "-")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    thousands = "," if decimal == "." else r"\."
    return float(re.sub(f"{thousands}|{_GROUPING}", "", text).replace(",", "."))


@dataclass(frozen=True)
class Columns:
    """Turns a table's columns into floats or text, with NaN for missing values."""

    table: RawTable
    options: ReadOptions

    def _tidy(self, cell: Any) -> float | str | None:
        if isinstance(cell, bool | np.bool_):
            return str(bool(cell)).upper()
        if cell is None or cell is pd.NA or cell is pd.NaT:
            return None
        if isinstance(cell, Real):
            return (
                None
                if cell != cell or f"{float(cell):.15g}" in self.options.missing
                else float(cell)
            )
        text = unicodedata.normalize("NFC", " ".join(str(cell).replace("\u200b", "").split()))
        return None if text in _MISSING or text in self.options.missing else text

    @cached_property
    def _file_decimal(self) -> str | None:
        """The decimal mark that the file's unambiguous numbers agree on."""
        sample = self.table.cells.head(2000).to_numpy().ravel()
        marks = set()
        for text in {cell.strip() for cell in sample if isinstance(cell, str)}:
            readable = [mark for mark in _NUMBER if _parse(text, mark) is not None]
            marks.update(readable if len(readable) == 1 else [])
        return marks.pop() if len(marks) == 1 else None

    def _numbers(self, name: str, texts: dict[str, Any]) -> dict[str, float | None]:
        """Each text's value, or None if it has none. `texts` gives each one's first row."""
        if self.options.decimal:
            return {text: _parse(text, self.options.decimal) for text in texts}
        point = {text: _parse(text, ".") for text in texts}
        plain = not any("," in text for text in texts)
        if plain and self.table.delimiter == ",":
            return point
        comma = {text: _parse(text, ",") for text in texts}
        failures = [sum(value is None for value in reading.values()) for reading in (point, comma)]
        if point == comma or failures[0] != failures[1]:
            return point if failures[0] <= failures[1] else comma
        if self._file_decimal or failures[0]:
            return comma if self._file_decimal == "," else point
        if plain and self.table.delimiter != ";":
            return point
        text = next(text for text in texts if point[text] != comma[text])
        raise GhlsimError(
            f"column '{name}', row {texts[text]}: {text!r} could be {point[text]:.10g} or "
            f"{comma[text]:.10g}. Give ",
            Option("decimal", "."),
            " or ",
            Option("decimal", ","),
        )

    def read(self, name: str, rows: pd.Index, as_factor: bool = False) -> pd.Series:
        if list(self.table.cells.columns).count(name) > 1:
            raise GhlsimError(f"more than one column is named '{name}'. Rename all but one.")
        column = self.table.cells.loc[rows, name]
        if column.dtype.kind in "fiu" and not self.options.missing:
            return self._finite(name, column.astype(float))
        if self.table.delimiter == "," and not (self.options.decimal or self.options.missing):
            plain = pd.to_numeric(column, errors="coerce")  # the usual case, twenty times sooner
            if column[plain.isna()].isin(_MISSING).all():
                return self._finite(name, plain.astype(float))
        as_factor |= isinstance(column.dtype, pd.CategoricalDtype)
        # Through a list, because hashing alone would take True for 1.
        cells = pd.Series([self._tidy(cell) for cell in column], rows, dtype=object)
        firsts = cells.dropna().drop_duplicates()
        texts = {cell: row for row, cell in firsts.items() if isinstance(cell, str)}
        values = self._numbers(name, texts) | {c: c for c in firsts if isinstance(c, float)}
        numbers = cells.map(values).astype(float)
        words = [text for text in texts if values[text] is None]
        if not words and not isinstance(column.dtype, pd.CategoricalDtype):
            return self._finite(name, numbers)
        if not as_factor:
            self._refuse_broken_numbers(
                name, words, texts, len(values) - len(words), cells, numbers
            )
        return cells.map(lambda cell: f"{cell:g}" if isinstance(cell, float) else cell)

    @staticmethod
    def _finite(name: str, numbers: pd.Series) -> pd.Series:
        if np.isinf(numbers).any():
            raise GhlsimError(f"column '{name}', row {np.isinf(numbers).idxmax()}: it is infinite.")
        return numbers

    @staticmethod
    def _refuse_broken_numbers(
        name: str,
        words: list[str],
        rows: dict[str, Any],
        numeric_levels: int,
        cells: pd.Series,
        numbers: pd.Series,
    ) -> None:
        word, factor = words[0], f"write C({name}) if it is a factor"
        place = f"column '{name}', row {rows[word]}: {brief(word)}"
        if numeric_levels:
            if _parse(word, ".") is not None or _parse(word, ",") is not None:
                raise GhlsimError(
                    f"{place} has another decimal mark than the rest. Mend it, or check ",
                    Option("decimal"),
                    ".",
                )
            raise GhlsimError(
                f"{place} is not a number, but {numbers.count():,} of its {cells.count():,} values "
                "are. Mend it, declare it with ",
                Option("missing", word[:80]),
                f", or {factor}.",
            )
        if all(_NEARLY_NUMBER.fullmatch(text) or _DATE.fullmatch(text) for text in words):
            raise GhlsimError(f"{place} is not a plain number. Convert the column, or {factor}.")
        if len(words) > min(MOST_LEVELS, max(cells.count() / 2, 5)):
            raise GhlsimError(
                f"column '{name}' has {len(words):,} different texts "
                f"({abridged(map(brief, words), 3)}). "
                f"Make them numbers, or {factor}."
            )
