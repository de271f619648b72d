"""Placing a setting's factors on a figure's axis, lines, rows and columns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ghlsim.report.figures.panels import Panel, axis_label
from ghlsim.report.figures.styles import styles_of_lines
from ghlsim.report.tables.factors import (
    TEST,
    StudyFactor,
    codes_of,
    combinations_in,
    heading_of,
    varying,
)
from ghlsim.report.tables.importance import by_importance
from ghlsim.report.tables.views import SettingView

MOST_LEVELS = 6  # that a page has as its rows, or as its columns


class Layout(NamedTuple):
    x: StudyFactor
    lines: list[StudyFactor]
    rows: list[StudyFactor]
    columns: list[StudyFactor]


class PanelGrid(NamedTuple):
    rows: list[list[Panel]]  # a panel has no rates where the grid has a gap
    note: str  # on what is averaged or left out
    is_averaged: bool


def _usual_axis(free: list[StudyFactor], rates: pd.DataFrame) -> StudyFactor:
    """Take the first factor of numbers that every cell has, or else the first of any kind."""
    numeric = [factor for factor in free if factor.is_numeric]
    complete = [x for x in numeric if x.levels[0] is not None or rates[x.code].min() > 0]
    return (complete or free)[0]


def _layout(view: SettingView, rates: pd.DataFrame, given: Mapping[str, Sequence[str]]) -> Layout:
    """Complete a layout for these rates. If nothing is placed, what matters most gets panels."""
    factors = view.factors
    test = factors.by_name[TEST]
    lines, rows, columns = (factors.named(given.get(x, [])) for x in ("lines", "rows", "columns"))
    free = [x for x in varying(factors.crossed, rates) if x not in lines + rows + columns]
    on_axis = factors.named(given.get("x", []))
    x = on_axis[0] if on_axis else _usual_axis(free or factors.named(["n"]), rates)

    if not given:
        ranked = by_importance(view, is_null=rates["is_null"].all())
        ranked = [k for k in ranked if k in free and k != x and len(k.levels) <= MOST_LEVELS]
        columns, rows = ranked[:1], ranked[1:2]
    if not lines:
        lines = [test]
    elif test not in [x, *lines, *rows, *columns]:  # the tests are never averaged
        next(place for place in (columns, rows, lines) if not place or place is lines).append(test)
    return Layout(x, lines, rows, columns)


def laid_out(
    view: SettingView, rates: pd.DataFrame, given: Mapping[str, Sequence[str]]
) -> PanelGrid:
    """Divide coded rates among panels, and average over the factors that have no place."""
    layout = _layout(view, rates, given)
    x = layout.x
    sentences = []
    categories: tuple[str, ...] = ()
    if x.is_numeric:
        rates = rates.assign(x=rates[x.code].map(dict(enumerate(x.levels))).astype(float))
        if rates["x"].isna().any():
            sentences.append(f"Scenarios without {x.label} are not shown.")
            rates = rates.dropna(subset="x")
    else:
        present = sorted(rates[x.code].unique())
        categories = tuple(x.texts[code] for code in present)
        rates = rates.assign(x=rates[x.code].map(present.index))

    placed = list(dict.fromkeys([x, *layout.lines, *layout.rows, *layout.columns]))
    rates, averaging = view.factors.averaged(rates, kept=placed)
    sentences.append(averaging)
    rates = rates.assign(line=list(map(tuple, rates[codes_of(layout.lines)].to_numpy().tolist())))
    styles = styles_of_lines(view, layout.lines, combinations_in(rates, layout.lines))
    x_label = axis_label(view, x.name) if x.name in ("n", "groups") else x.label

    def panel_at(levels: tuple[int, ...]) -> Panel:
        around = layout.rows + layout.columns
        own = rates[(rates[codes_of(around)].to_numpy() == levels).all(axis=1)]
        own = own.sort_values(codes_of(layout.lines), kind="stable")
        title = heading_of(around, levels)
        return Panel(view, title, x_label, categories, own, styles, own["is_null"].all())

    rows = [
        [panel_at(row + column) for column in combinations_in(rates, layout.columns)]
        for row in combinations_in(rates, layout.rows)
    ]
    return PanelGrid(rows, " ".join(sentences).strip(), is_averaged=bool(averaging))
