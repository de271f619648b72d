"""Laying out an entry for each cell and test in a table's rows and columns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from ghlsim.report.tables.factors import (
    ALPHA,
    TEST,
    WHOLE_SCENARIO,
    StudyFactor,
    codes_of,
    combinations_in,
    heading_of,
    varying,
)
from ghlsim.report.tables.formats import Entry, Table
from ghlsim.report.tables.views import SettingView
from ghlsim.support.text import as_plain_text

_MOST_COLUMNS = 9  # scenarios side by side, as in the paper; more go down the page
_MOST_CHARACTERS = 70  # of their names


def _by_scenario(view: SettingView, rates: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Put whole scenarios across if there is room, and otherwise the tests."""
    sizes = ["n", "groups"] if view.has_several_groups else ["n"]
    names = [as_plain_text(view.scenario_label(label)) for label in rates["scenario"].unique()]
    if len(names) <= _MOST_COLUMNS and sum(map(len, names)) <= _MOST_CHARACTERS:
        return [*sizes, TEST], [WHOLE_SCENARIO]
    return [*sizes, WHOLE_SCENARIO], [TEST]


def _places(
    view: SettingView, rates: pd.DataFrame, may_average: bool
) -> tuple[list[str], list[str]]:
    """Name the factors of the rows and of the columns. The tests are never averaged."""
    layout = view.layout("table")
    if not layout and view.factors.are_plain_numbers:
        return _by_scenario(view, rates)
    rows = list(layout.get("rows", []))
    columns = list(layout.get("columns", []))
    if "rows" not in layout or not may_average:
        names = [factor.name for factor in view.factors.crossed]
        if "n" not in names and not layout:
            names.append("n")
        rows += [name for name in names if name not in rows + columns]
    if TEST in rows + columns:
        return rows, columns
    return ([*rows, TEST], columns) if columns else (rows, [TEST])


def _stub(factor: StudyFactor, code: int) -> Entry:
    level = factor.levels[code]
    if not factor.is_numeric:
        return Entry(factor.texts[code])
    return Entry(factor.texts[code], math.nan if level is None else float(level))


def averages_cells(view: SettingView) -> bool:
    """Say whether the setting's `table` leaves out a factor."""
    rates = view.factors.coded(view.rates)
    return _places(view, rates, may_average=True) != _places(view, rates, may_average=False)


def grid_table(
    view: SettingView,
    rates: pd.DataFrame,
    entry_of: Callable[[Any], Entry],
    *,
    name: str,
    title: str,
    notes: Sequence[str] = (),
    may_average: bool = False,
    places: tuple[list[str], list[str]] | None = None,
) -> Table:
    """`places` names the factors of the rows and of the columns, in place of the setting's own."""
    factors = view.factors
    rates = factors.coded(rates)
    row_names, column_names = places or _places(view, rates, may_average)
    down = varying(factors.named([ALPHA]), rates) + factors.named(row_names)
    across = factors.named(column_names)
    rates, averaging = factors.averaged(rates, kept=down + across)

    levels = map(tuple, rates[codes_of(down + across)].to_numpy().tolist())
    entries = dict(zip(levels, map(entry_of, rates.itertuples()), strict=True))
    columns = combinations_in(rates, across)
    rows = []
    for row in combinations_in(rates, down):
        stubs = [_stub(factor, code) for factor, code in zip(down, row, strict=True)]
        rows.append(stubs + [entries.get(row + column, Entry("", math.nan)) for column in columns])
    headings = [heading_of(across, column) or "Value" for column in columns]
    return Table(
        name=f"{view.stem}_{name}",
        title=f"{view.title}: {title}",
        header=[factor.label for factor in down] + headings,
        rows=rows,
        notes=[averaging, *notes] if averaging else list(notes),
        stubs=len(down),
    )
