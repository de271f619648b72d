"""The tables of Stata, SPSS and SAS: numbers and text, with value labels and display formats.

The libraries give us dates as the numbers that are stored. Their own conversion refuses a whole
file for one odd date, and wraps a duration round at 24 hours.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ghlsim.array_types import Floats
from ghlsim.data.arrow_tables import series_cells
from ghlsim.data.dates import SECONDS_A_DAY, duration_text
from ghlsim.data.sheet import Cells, Sheet, column_name
from ghlsim.data.stored_text import Decoded, Decoder

_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}
_SECONDS_IN = {"millisecond": 0.001, "second": 1, "day": SECONDS_A_DAY}
_FARTHEST = 1e12  # seconds from the start of the count; a number beyond that is no date
_LEAPS_BEFORE_JANUARY = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_LEAPS_BEFORE_JULY = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)


class TimeFormat(NamedTuple):
    """Display formats that mark a number as a date or a time."""

    pattern: str
    unit: str  # of the stored number; "duration" is seconds with no date
    origin: str = "1960-01-01"
    counts_leap_seconds: bool = False


def _without_leap_seconds(seconds: Floats) -> Floats:
    months = [f"{year}-01" for year in _LEAPS_BEFORE_JANUARY]
    months += [f"{year}-07" for year in _LEAPS_BEFORE_JULY]
    midnights = np.sort(np.array(months, "datetime64[s]").astype(np.int64))
    leaps = midnights + np.arange(len(midnights))  # by a clock that counts them
    return seconds - np.searchsorted(leaps, seconds, side="right")


def _seconds_from_1970(numbers: Floats, time_format: TimeFormat) -> Floats:
    origin = np.datetime64(time_format.origin, "s")
    if time_format.unit in _SECONDS_IN:
        return origin.astype(np.int64) + numbers * _SECONDS_IN[time_format.unit]
    if time_format.unit == "week":  # Stata has 52 in each year, and the last is longer
        months, days = 12 * (numbers // 52), 7 * (numbers % 52)
    else:
        months, days = numbers * _MONTHS_IN[time_format.unit], np.zeros(len(numbers))
    first_days = origin.astype("datetime64[M]") + months.astype(np.int64)
    return first_days.astype("datetime64[s]").astype(np.int64) + days * SECONDS_A_DAY


@np.errstate(all="ignore")
def _time_texts(numbers: Floats, time_format: TimeFormat) -> list[str]:
    if time_format.unit == "duration":
        return [duration_text(number) for number in numbers.tolist()]
    seconds = _seconds_from_1970(numbers, time_format)
    if time_format.counts_leap_seconds:
        seconds = _without_leap_seconds(seconds)
    is_a_date = np.abs(seconds) < _FARTHEST
    seconds = np.where(is_a_date, seconds, 0)
    unit = "ms"
    if (seconds % 1 == 0).all():
        unit = "D" if (seconds % SECONDS_A_DAY == 0).all() else "s"
    moments = np.round(seconds * 1000).astype(np.int64).astype("datetime64[ms]")
    texts = np.char.replace(np.datetime_as_string(moments, unit=unit), "T", " ")  # type: ignore[call-overload]
    return np.where(is_a_date, texts, numbers.astype(str)).tolist()


def _spread(texts: Sequence[str], codes: Any) -> Any:
    """Give each row the text that its code picks. The code of a missing value is -1."""
    return pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0))


@dataclass(frozen=True)
class LabelledTable:
    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]]  # by column, and then by code
    formats: Mapping[str, str | None]
    time_formats: Sequence[TimeFormat]
    decoder: Decoder | None  # None if the library has decoded the text
    problems: Mapping[str, str] = field(default_factory=dict)  # by column

    def _decoded(self, texts: Sequence[str]) -> Decoded:
        if self.decoder is None:
            return Decoded(list(texts))
        return self.decoder.again(texts)

    def _time_format(self, name: str) -> TimeFormat | None:
        for time_format in self.time_formats:
            if re.fullmatch(time_format.pattern, self.formats.get(name) or ""):
                return time_format
        return None

    def _text_cells(self, name: str) -> Cells:
        codes, distinct = pd.factorize(self.frame[name])
        labels = self.labels.get(name, {})
        texts = [labels.get(text, str(text)) for text in distinct]
        uses = Counter(texts)
        for k, text in enumerate(texts):
            if uses[text] > 1:  # codes that share a label must stay apart
                texts[k] = f"{text} ({distinct[k]})"
        decoded = self._decoded(texts)
        return Cells(_spread(decoded.texts, codes), note=decoded.note, problem=decoded.problem)

    def _cells(self, name: str) -> Cells:
        column = self.frame[name]
        if name in self.problems:
            return Cells.unreadable(len(column), self.problems[name])
        if not pd.api.types.is_numeric_dtype(column):
            return self._text_cells(name)
        time_format = self._time_format(name)
        if time_format is not None and column.notna().any():
            codes, distinct = pd.factorize(column.where(np.isfinite(column)))
            return Cells(_spread(_time_texts(np.array(distinct, float), time_format), codes))

        # The label of a missing code, such as Stata's .a, has no number.
        labels = {k: v for k, v in self.labels.get(name, {}).items() if not isinstance(k, str)}
        decoded = self._decoded([str(label) for label in labels.values()])
        return replace(
            series_cells(column),
            labels=dict(zip(map(float, labels), decoded.texts, strict=True)),
            note=decoded.note,
            problem=decoded.problem,
        )

    def as_sheet(self) -> Sheet:
        return Sheet(
            names=[column_name(self._decoded([name]).texts[0]) for name in self.frame.columns],
            columns=[self._cells(name) for name in self.frame.columns],
            rows=np.arange(len(self.frame)) + 1,
        )
