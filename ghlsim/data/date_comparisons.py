"""Comparing a column of dates or times with a constant, or with another column."""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from ghlsim.advice import Message, Option, joined
from ghlsim.array_types import Bools, Floats
from ghlsim.data.dates import FIRST_SHORT_YEAR, SECONDS_A_DAY, Times, readings_of
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, brief, plural

Relation = Callable[[Any, Any], Any]


def _ambiguous_order(name: str, orders: list[str]) -> GhlsimError:
    choices = [Option("date_order", order) for order in orders]
    return GhlsimError(
        f"the dates in {name} do not show which number is the day and which the month, and that "
        "matters here. Give ",
        joined(" or ", choices),
        ".",
    )


def _complete_readings(column: Variable, notes: list[str]) -> dict[str, Times]:
    """Return the ways to read a column of dates, or refuse one that has a cell of another kind."""
    times = next(iter(column.times.values()))
    is_unread = ~times.is_read & ~column.missing
    if is_unread.any():
        stray = str(column.levels[int(is_unread.argmax())])
        kind = "date" if times.are_dates else "time"
        raise GhlsimError(
            f"{column.name} has {brief(stray)}, which is not a {kind} like its others. Mend it, or "
            "declare it with ",
            Option("missing", stray[:80]),
            ".",
        )
    if times.has_short_years:
        span = f"{FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}"
        notes.append(f"The two-digit years in {column.name} are taken as {span}.")
    return column.times


def _constant_readings(text: str, column: Variable) -> dict[str, Times]:
    whole = f"{text}-01" if re.fullmatch(r"\d{4}", text) else text  # a year is its first day
    readings = readings_of(pa.array([whole.strip()]), column.date_order)
    if not readings and column.date_order:  # a date such as 7/25/2024 can speak for itself
        readings = readings_of(pa.array([whole.strip()]), order=None)
    has_dates = next(iter(column.times.values())).are_dates
    if not readings or next(iter(readings.values())).are_dates != has_dates:
        kind, example = ("date", "2024-07-01") if has_dates else ("time", "09:30")
        raise GhlsimError(
            f"{column.name} has {kind}s, but {brief(text)} is none. Write it as in '{example}'."
        )
    return readings


def _on_one_clock(left: Times, right: Times, name: str) -> tuple[Floats, Floats]:
    """Convert to UTC if the right side has a time zone. Otherwise go by the clock as written."""
    if np.isnan(right.zone).all():
        return left.seconds, right.seconds
    if any((np.isnan(times.zone) & times.is_read).any() for times in (left, right)):
        raise GhlsimError(
            f"some of the times in the comparison with {name} have a time zone, and some have "
            "none. Give one to all, or to none."
        )
    return left.seconds - left.zone, right.seconds - right.zone


def _note_midnight(
    relation: Relation, column: Variable, text: str, seconds: Floats, start: Floats
) -> list[str]:
    """Point out the rows later on the day that is named, which its user may mean to include."""
    if ":" in text or relation in (operator.lt, operator.ge):
        return []
    later = int(((seconds > start) & (seconds < start + SECONDS_A_DAY)).sum())
    if later == 0:
        return []
    return [
        f"{brief(text)} stands for the start of that day, and {column.name} is later on that day "
        f"in {plural(later, 'row')}. To take in the whole day, compare with the next by < or >=."
    ]


def compare_dates(
    relation: Relation, column: Variable, other: Variable | str, notes: list[str]
) -> Bools:
    """Compare under every reading that the dates allow, and refuse if the answers differ."""
    own_readings = _complete_readings(column, notes)
    if isinstance(other, Variable):
        other_readings = _complete_readings(other, notes)
    else:
        other_readings = _constant_readings(other, column)

    # Both sides are taken to be written in one order, unless they rule that out.
    pairs = [(order, order) for order in own_readings if order in other_readings]
    if not pairs:
        pairs = [(own, theirs) for own in own_readings for theirs in other_readings]
    answers = []
    for own_order, other_order in pairs:
        left, right = own_readings[own_order], other_readings[other_order]
        if left.are_dates != right.are_dates:
            raise GhlsimError(f"in the comparison with {column.name}, only one side has dates.")
        left_seconds, right_seconds = _on_one_clock(left, right, column.name)
        answers.append(relation(left_seconds, right_seconds))

    if all(np.array_equal(answer, answers[0]) for answer in answers):
        if isinstance(other, str):
            notes += _note_midnight(relation, column, other, left_seconds, right_seconds)
        return answers[0]
    if next(iter(own_readings.values())).depends_on_order:
        raise _ambiguous_order(column.name, list(own_readings))
    if isinstance(other, Variable):
        raise _ambiguous_order(other.name, list(other_readings))
    cause = f"{brief(other)} could be day first or month first."
    raise GhlsimError(Message(cause, " Write the year first, as in '2024-07-01'."))


def as_days_or_seconds(column: Variable, notes: list[str]) -> Floats:
    """Turn dates into days from 1970, as R does, and times into seconds."""
    readings = _complete_readings(column, notes)
    times = next(iter(readings.values()))
    for other in readings.values():
        if not np.array_equal(other.seconds, times.seconds, equal_nan=True):
            raise _ambiguous_order(column.name, list(readings))
    if not times.are_dates:
        notes.append(f"as.numeric({column.name}) counts seconds.")
        return times.seconds
    notes.append(f"as.numeric({column.name}) counts days from 1970.")
    return (times.seconds - np.nan_to_num(times.zone)) / SECONDS_A_DAY
