"""Comparing values as what they are: numbers, dates, ordered levels or plain text.

An answer is a pandas array of booleans that may be missing. Its `&`, `|` and `~` follow the same
three-valued logic as R's.
"""

import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from pandas.arrays import BooleanArray

from ghlsim.data.columns.variables import Variable, as_numbers, is_missing, level_text, no_level
from ghlsim.data.read.notation import (
    FIRST_SHORT_YEAR,
    SECONDS_A_DAY,
    Times,
    parse_number,
    readings_of,
)
from ghlsim.errors import GhlsimError, Message, Option, abridged, brief, joined, plural
from ghlsim.support.arrays import Bools, Floats

Relation = Callable[[Any, Any], Any]
_MIRRORED = {
    operator.lt: operator.gt,
    operator.le: operator.ge,
    operator.gt: operator.lt,
    operator.ge: operator.le,
}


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
            f"{column.name} has {brief(stray)}, which is not a {kind} like its others. Fix it, or "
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


def _truth(holds: Any, left: Any, right: Any) -> BooleanArray:
    """Make the answer, which is missing wherever either side is."""
    if np.ndim(holds) != 1:
        raise GhlsimError('expected a comparison of a column, such as "age > 30".')
    unknown = np.broadcast_to(is_missing(left) | is_missing(right), len(holds))
    return BooleanArray(np.array(holds, bool), mask=unknown.copy())


def _is_text(value: Any) -> bool:
    return isinstance(value, Variable) and value.kind == "text"


def _has_times(value: Any) -> bool:
    return _is_text(value) and bool(value.times)


def _is_all_times(value: Any) -> bool:
    if not _has_times(value):
        return False
    times = next(iter(value.times.values()))
    return bool((times.is_read | value.missing).all())


def _codes_labelled(column: Variable, label: str) -> list[float]:
    return [code for code, text in column.labels.items() if level_text(text) == level_text(label)]


# <, <=, > and >=.


def _ranks(column: Variable) -> np.ndarray:
    order = list(column.order)
    rank_of_level = np.array([order.index(level) for level in column.level_names], int)
    return rank_of_level[column.levels.codes]


def _by_declared_order(relation: Relation, column: Variable, other: Any) -> Bools:
    if isinstance(other, Variable):
        if other.order != column.order:
            raise GhlsimError(f"{column.name} and {other.name} do not have the same levels.")
        return relation(_ranks(column), _ranks(other))
    level = level_text(other) if isinstance(other, str) else f"{other:g}"
    if level not in column.order:
        raise no_level(column.name, other, column.order)
    return relation(_ranks(column), column.order.index(level))


def _by_code(relation: Relation, column: Variable, label: str) -> Bools:
    codes = _codes_labelled(column, label)
    if not codes:
        raise no_level(column.name, label, list(column.labels.values()))
    if len(codes) > 1:
        raise GhlsimError(
            f"in {column.name}, {brief(label)} labels the codes "
            f"{abridged(f'{code:g}' for code in codes)}. Compare with one of those."
        )
    return relation(column.values, codes[0])


def _alphabetically(relation: Relation, column: Variable, text: str, notes: list[str]) -> Bools:
    """Compare plain text, and say what that chose, since "high" comes before "low"."""
    levels = np.array(column.level_names, object)
    example = ", ".join(map(brief, column.level_names[:2]))
    remedy = f"List the levels that you mean, as in {column.name} %in% c({example})."

    # Text that starts with a number sorts as its numbers do only if all of it has one layout.
    layouts = {re.sub(r"\d", "9", level) for level in [*levels, text]}
    if len(layouts) > 1 and any(re.match(r"\W*9", layout) for layout in layouts):
        cause = f"{column.name} is text, whose alphabetical order is not that of its numbers."
        raise GhlsimError(f"{cause} {remedy}")

    is_chosen = relation(levels, text).astype(bool)
    chosen = abridged(map(brief, levels[is_chosen])) or "none"
    notes.append(
        f"{column.name} is compared with {brief(text)} in alphabetical order, which chooses "
        f"{chosen}. Is that not their order? {remedy}"
    )
    return is_chosen[column.levels.codes]


def _column_in_order(relation: Relation, column: Variable, other: Any, notes: list[str]) -> Bools:
    if column.order and (_is_text(other) or isinstance(other, str | int | float)):
        return _by_declared_order(relation, column, other)
    if _has_times(column) and (_has_times(other) or isinstance(other, str)):
        return compare_dates(relation, column, other, notes)
    if _has_times(column):
        raise GhlsimError(
            f"{column.name} has dates or times. Compare it with one in quotes, such as "
            "'2024-07-01' or '09:30'."
        )
    if not isinstance(other, str):
        return relation(as_numbers(column), as_numbers(other))
    if column.kind == "text":
        return _alphabetically(relation, column, other, notes)
    if not np.isnan(parse_number(other)):
        raise GhlsimError(f"{column.name} has numbers. Drop the quotes from {brief(other)}.")
    if column.labels:
        return _by_code(relation, column, other)
    raise GhlsimError(
        f"{column.name} has numbers, such as {np.nanmax(column.values):.10g}, not dates or text. "
        f"Compare it with a number in place of {brief(other)}."
    )


def in_order(relation: Relation, left: Any, right: Any, notes: list[str]) -> BooleanArray:
    """Compare by <, <=, > or >=."""
    if isinstance(left, Variable):
        holds = _column_in_order(relation, left, right, notes)
    elif isinstance(right, Variable):
        holds = _column_in_order(_MIRRORED[relation], right, left, notes)
    else:
        holds = relation(as_numbers(left), as_numbers(right))
    return _truth(holds, left, right)


# == and `in`.


def _matches_constant(column: Variable, constant: Any) -> Bools:
    if not isinstance(constant, str):
        return column.values == constant
    if column.kind == "booleans" and constant.lower() in ("true", "false"):
        return column.values == (constant.lower() == "true")
    if column.kind != "text" and _codes_labelled(column, constant):
        return np.isin(column.values, _codes_labelled(column, constant))
    if column.levels.categories.dtype.kind == "f":
        return column.values == parse_number(constant)
    return np.asarray(column.levels == level_text(constant))


def _equals_constant(column: Variable, constant: Any, notes: list[str]) -> Bools:
    """Find the rows that have a value. One that no row has is probably mistyped."""
    matches = _matches_constant(column, constant)
    is_a_time = isinstance(constant, str) and _is_all_times(column)
    if is_a_time and not matches.any():  # the same time can be written in many ways
        matches = compare_dates(operator.eq, column, constant, notes)
    if matches.any():
        return matches
    if not is_a_time and (isinstance(constant, str) or column.kind in ("text", "codes")):
        raise no_level(column.name, constant, column.levels.categories.tolist())
    notes.append(f"{column.name} is never {constant}.")
    return matches


def _equal(left: Any, right: Any, notes: list[str]) -> BooleanArray:
    if _is_all_times(left) and _is_all_times(right):
        holds = compare_dates(operator.eq, left, right, notes)
    elif isinstance(left, Variable) and isinstance(right, Variable):
        if "text" in (left.kind, right.kind):
            holds = np.asarray(left.levels.astype(str) == right.levels.astype(str))
        else:
            holds = left.values == right.values
    elif isinstance(left, Variable) and isinstance(right, str | int | float):
        holds = _equals_constant(left, right, notes)
    else:
        holds = as_numbers(left) == as_numbers(right)
    return _truth(holds, left, right)


def equal(left: Any, right: Any, notes: list[str]) -> BooleanArray:
    """Compare by ==. With a list on one side, any of its items will do."""
    if isinstance(right, Variable) and isinstance(left, str | int | float | list):
        left, right = right, left
    choices = right if isinstance(right, list) else [right]
    return reduce(operator.or_, [_equal(left, choice, notes) for choice in choices])


def among(left: Any, right: Any, notes: list[str]) -> BooleanArray:
    """Compare by `in`. As with R's %in%, a missing value is simply not among the choices."""
    if isinstance(left, Variable) and left.missing.any():
        rows = plural(int(left.missing.sum()), "row")
        notes.append(f"{left.name} is missing in {rows}, which counts as not in the list, as in R.")
    return equal(left, right, notes).fillna(False)
