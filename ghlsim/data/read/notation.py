"""Numbers, dates and durations as they are written in files.

Nothing here guesses whether 7/1/2024 is in July or in January. A caller tries each order of the day
and the month, and gets no reading for an order that some date rules out.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.support.arrays import Bools, Floats

DECIMAL_MARKS = (".", ",")
_SPACES = " '\u2019\u00a0\u202f"  # these may separate thousands, as may the other mark
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_AMOUNTS_AND_TIMES = [
    r"[$€£¥<>(]\s*-?\d[\d., ]*\)?",  # $1,200 or <5 or (30)
    r"-?\d[\d., ]*(?:[%$€£¥]|°\w?)",  # 12% or 20°C
    r"\d+[.,]\d+ ?[^\W\d]{1,3}",  # 1.5 kg
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ T].*)?",  # 2024-03-01 or 1/3/24 12:00
    r"\d+:\d\d(?::[\d.]+)?(?: ?[ap]m)?",  # 9:30 pm
    rf"\d{{1,2}}[- /]?{_MONTH_NAME}[- /]?\d{{2,4}}(?:[ :].*)?",  # 1 Mar 2024
    rf"{_MONTH_NAME}\.? \d{{1,2}},? \d{{4}}",  # March 1, 2024
]
_AMOUNT_OR_TIME = re.compile("|".join(_AMOUNTS_AND_TIMES), re.IGNORECASE)
# Such as 20mg or 3 days, but not 1st or 2nd.
_WITH_UNIT = re.compile(r"-?\d[\d.,]*(?P<space> ?)(?P<unit>(?!st$|nd$|rd$|th$)[^\W\d][\w/]{0,9})")
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_A_DAY = 86_400
FIRST_SHORT_YEAR = 1969  # POSIX's rule: two digits stand for the hundred years from this one
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DAY = r"(?P<day>\d{1,2})"
_MONTH = r"(?P<month>\d{1,2})"
_MONTH_NAME = rf"(?P<month_name>{'|'.join(_MONTHS)})(?:[a-z]*(?:ary|ch|il|e|y|ust|ber|t))?\.?"
_LONG_YEAR = r"(?P<year>\d{4})"
_YEAR = r"(?P<year>\d{4}|\d{2})"
_MINUTES = r":(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half_day>[ap]m)?"
_ZONE = r" ?(?P<zone>z|utc|(?P<zone_sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
_CLOCK = rf"(?:[ t:,]+(?P<hour>\d{{1,2}}){_MINUTES}{_ZONE})?"
_DURATION = rf"(?P<sign>-)?(?P<hour>\d{{1,9}}){_MINUTES}"
_PLAIN_DATES = [
    rf"{_LONG_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",  # 2024-07-01
    rf"{_DAY}(?:st|nd|rd|th)?[-/. ]*{_MONTH_NAME}[-/, ]*{_YEAR}{_CLOCK}",  # 1 July 2024, 01jul2024
    rf"{_MONTH_NAME} {_DAY}(?:st|nd|rd|th)?,? {_LONG_YEAR}{_CLOCK}",  # July 1, 2024
    # A month stands for its first day.
    rf"{_LONG_YEAR}[-/]{_MONTH}",
    rf"{_MONTH}[-/]{_LONG_YEAR}",
    rf"{_MONTH_NAME}[- ]?{_LONG_YEAR}",
]
_DATES_BY_ORDER = {
    "dmy": rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}{_CLOCK}",
    "mdy": rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}{_CLOCK}",
    "ymd": rf"(?P<year>\d\d)[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
}


def _as_finite_floats(texts: Any) -> Floats:
    numbers = np.asarray(texts.cast(pa.float64()))
    return np.where(np.isinf(numbers), np.nan, numbers)


def parse_numbers(texts: Any, decimal_mark: str) -> Floats:
    """Read a pyarrow array of strings with this decimal mark. What is no number becomes NaN."""
    if decimal_mark == ".":
        with suppress(pa.ArrowInvalid):  # the usual case, ten times sooner
            return _as_finite_floats(texts)
    other_mark = "," if decimal_mark == "." else "."
    thousands = f"[{other_mark}{_SPACES}]"
    point = re.escape(decimal_mark)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{thousands}[0-9]{{3}})+)"
    number = rf"^[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?$"

    texts = pc.replace_substring(texts, "\u2212", "-")  # the typeset minus sign
    texts = pc.if_else(pc.match_substring_regex(texts, number), texts, None)
    texts = pc.replace_substring_regex(texts, thousands, "")
    return _as_finite_floats(pc.replace_substring(texts, ",", "."))


def parse_number(text: str) -> float:
    """Read one text with whichever mark fits, the point first. If neither does, return NaN."""
    for mark in DECIMAL_MARKS:
        number = float(parse_numbers(pa.array([text]), mark)[0])
        if not np.isnan(number):
            return number
    return np.nan


def plain_text(number: float) -> str:
    return str(int(number)) if number.is_integer() else repr(number)


def are_quantities(words: list[str]) -> bool:
    """Say whether all are dates, times or amounts with units, which are seldom categories."""
    if all(_AMOUNT_OR_TIME.fullmatch(word) for word in words):
        return True
    units = set()
    all_spaced = True
    for word in words:
        match = _WITH_UNIT.fullmatch(word)
        if match is None:
            return False
        units.add(match["unit"])
        all_spaced = all_spaced and bool(match["space"])
    # Labels such as 1a and 1b have several "units", and no space before them.
    return len(words) > 1 and (len(units) == 1 or all_spaced)


@dataclass(frozen=True)
class Times:
    """Texts as points in time. Each array is NaN where a text is missing, or is not understood."""

    seconds: Floats  # by the clock as it is written, from 1970 or, with no date, from midnight
    zone: Floats  # how many seconds that clock is ahead of UTC; NaN too if it does not say
    are_dates: bool
    has_short_years: bool = False
    depends_on_order: bool = False

    @property
    def is_read(self) -> Bools:
        return ~np.isnan(self.seconds)


class _Fields:
    """The named parts of a pattern, in each of some texts."""

    def __init__(self, texts: Any, pattern: str) -> None:
        found = pc.extract_regex(texts, f"^{pattern}$")
        self.matches = np.array(found.is_valid())
        found = found.filter(self.matches)
        self._parts = {part.name: found.field(part.name) for part in found.type}
        self._count = len(found)

    def equals(self, name: str, text: str) -> Bools:
        if name not in self._parts:
            return np.full(self._count, text == "")
        return np.array(pc.equal(self._parts[name], text))

    def number(self, name: str, default: float) -> Floats:
        if name not in self._parts:
            return np.full(self._count, default)
        texts = pc.if_else(self.equals(name, ""), str(default), self._parts[name])
        return np.array(texts.cast(pa.float64()))

    def months(self) -> Floats:
        if "month_name" in self._parts:
            return np.array(pc.index_in(self._parts["month_name"], pa.array(_MONTHS))) + 1.0
        return self.number("month", default=1)


def _clock_seconds(fields: _Fields) -> Floats:
    hours = fields.number("hour", default=0)
    hours = np.where(fields.equals("half_day", "am"), hours % 12, hours)
    hours = np.where(fields.equals("half_day", "pm"), hours % 12 + 12, hours)
    seconds = 3600 * hours + 60 * fields.number("minute", 0) + fields.number("second", 0)
    return np.where(fields.equals("sign", "-"), -seconds, seconds)


def _zone_seconds(fields: _Fields) -> Floats:
    seconds = 3600 * fields.number("zone_hour", 0) + 60 * fields.number("zone_minute", 0)
    seconds = np.where(fields.equals("zone_sign", "-"), -seconds, seconds)
    return np.where(fields.equals("zone", ""), np.nan, seconds)


def _days_from_1970(years: Floats, months: Floats, days: Floats) -> Floats:
    """Count the days. A date that does not exist, such as 30 February, becomes NaN."""
    month_starts = (12 * (years - 1970) + months - 1).astype(np.int64).astype("datetime64[M]")
    dates = month_starts.astype("datetime64[D]") + (days - 1).astype(np.int64)
    exists = (months >= 1) & (months <= 12) & (dates.astype("datetime64[M]") == month_starts)
    return np.where(exists, dates.astype(np.int64), np.nan)


def _in_lower_case(texts: Any) -> Any:
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.combine_chunks()
    return pc.utf8_lower(texts)


def read_dates(texts: Any, order: str) -> Times:
    """Read a pyarrow array of strings as dates. `order` is for those that need one."""
    texts = _in_lower_case(texts)
    seconds = np.full(len(texts), np.nan)
    zone = np.full(len(texts), np.nan)
    has_short_years = False
    depends_on_order = False
    unread = np.flatnonzero(np.array(texts.is_valid()))
    for pattern in [*_PLAIN_DATES, _DATES_BY_ORDER[order]]:
        fields = _Fields(texts.take(unread), pattern)
        if not fields.matches.any():
            continue
        years = fields.number("year", default=0)
        is_short = years < 100
        years = np.where(is_short, FIRST_SHORT_YEAR + (years - FIRST_SHORT_YEAR) % 100, years)
        days = _days_from_1970(years, fields.months(), fields.number("day", default=1))
        matched = unread[fields.matches]
        seconds[matched] = days * SECONDS_A_DAY + _clock_seconds(fields)
        zone[matched] = _zone_seconds(fields)
        has_short_years = has_short_years or bool(is_short.any())
        depends_on_order = depends_on_order or pattern not in _PLAIN_DATES
        unread = unread[~fields.matches]
    return Times(
        seconds,
        zone,
        are_dates=True,
        has_short_years=has_short_years,
        depends_on_order=depends_on_order,
    )


def read_durations(texts: Any) -> Times:
    """Read a pyarrow array of strings as times of day or durations, such as 9:30 pm or 25:00."""
    fields = _Fields(_in_lower_case(texts), _DURATION)
    seconds = np.full(len(texts), np.nan)
    seconds[fields.matches] = _clock_seconds(fields)
    return Times(seconds, zone=np.full(len(texts), np.nan), are_dates=False)


def readings_of(texts: Any, order: str | None) -> dict[str, Times]:
    """Return the readings that understand the most texts, by their order of day and month.

    There are none if no text is a date or a time.
    """
    present = len(texts) - texts.null_count
    readings = {}
    candidates = [order] if order else DATE_ORDERS
    for candidate in candidates:
        times = read_dates(texts, candidate)
        if times.is_read.sum() == present and not times.depends_on_order:
            return dict.fromkeys(DATE_ORDERS, times) if present else {}
        readings[candidate] = times
    most = max(times.is_read.sum() for times in readings.values())
    if most > 0:
        return {name: times for name, times in readings.items() if times.is_read.sum() == most}
    durations = read_durations(texts)
    return dict.fromkeys(DATE_ORDERS, durations) if durations.is_read.any() else {}


def duration_text(seconds: float) -> str:
    """Write a time of day or a duration, as in 09:30:00 or 26:00:00."""
    minutes, rest = divmod(round(abs(seconds), 6), 60)
    hours, minutes = divmod(int(minutes), 60)
    sign = "-" if seconds < 0 else ""
    return f"{sign}{hours:02}:{minutes:02}:{rest:09.6f}".removesuffix(".000000")
