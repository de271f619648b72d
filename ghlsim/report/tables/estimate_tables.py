"""The tables of how well a setting's fits estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ghlsim.report.tables.factors import TEST
from ghlsim.report.tables.formats import Entry, Table, number
from ghlsim.report.tables.grids import grid_table
from ghlsim.report.tables.importance import importance_table
from ghlsim.report.tables.measures import LABELS, SHARES, Estimand, MeasureView
from ghlsim.report.tables.result_tables import span
from ghlsim.report.tables.views import MANY_OMITTED
from ghlsim.study.summaries.performance import ALL, MISSED_AND_PASSED, passing

_MAIN = ("bias", "empirical_se", "model_se", "coverage", "rejection")
_FURTHER = [name for name in LABELS if name not in (*_MAIN, MISSED_AND_PASSED)]
_ERRORS_NOTE = "Monte Carlo standard errors are in brackets."


def _form(measure: str, values: pd.DataFrame) -> str:
    """Give a measure enough decimals to show its usual error, whatever the estimand's units."""
    errors = values.loc[values["mcse"] > 0, "mcse"]
    if measure in SHARES or errors.empty or not math.isfinite(errors.median()):
        return ".3f"
    decimals = max(-math.floor(math.log10(errors.median())), 0)
    return f".{decimals}f" if decimals <= 6 else ".2e"


def _measure_table(view: MeasureView, measure: str, values: pd.DataFrame, **layout: Any) -> Table:
    form = _form(measure, values)
    target = {"bias": 0, "coverage": 1 - view.alpha}.get(measure, math.nan)

    def entry_of(row: Any) -> Entry:
        suffix = "†" if row.omitted_share > MANY_OMITTED else ""
        if not math.isnan(row.mcse):
            suffix += f" ({row.mcse:{form}})"
        return number(row.rate, form, row.ci_low > target or row.ci_high < target, suffix)

    title = LABELS[measure].lower()
    return grid_table(view, values, entry_of, name="table", title=title, **layout)


def _notes(view: MeasureView) -> list[str]:
    values = view.rates
    notes = [
        f"{span(values['replicates'] + values['omitted'])} replicates in each cell. Intervals are "
        f"at {100 * (1 - view.alpha):g}%. {_ERRORS_NOTE}",
        "A marked bias or coverage differs from its ideal at the 5% level.",
    ]
    if values["omitted"].any():
        notes.append(f"Up to {values['omitted'].max():,} fits of a cell failed, and are left out.")
    if values["omitted_share"].max() > MANY_OMITTED:
        notes.append(f"† Over {MANY_OMITTED:.0%} did, so the measures may be biased.")
    return notes


def _side_by_side(
    estimand: Estimand, columns: dict[str, tuple[str, str]], name: str, title: str
) -> Table:
    """Give each cell and fit a row. `columns` has each heading's measure, and what is given."""
    view = estimand.of("bias")
    places: Any = ([*(x.name for x in view.factors.crossed), TEST], [])
    every_row = view.rates[["scenario", "n", "groups", "test", "alpha"]]
    tables = []
    for measure, given in columns.values():
        values = every_row.merge(estimand.values(measure, given), how="left")
        tables.append(_measure_table(view, measure, values, places=places))
    first = tables[0]
    rows = [
        own[0][:-1] + [row[-1] for row in own]
        for own in zip(*(x.rows for x in tables), strict=True)
    ]
    return Table(
        name=view.stem.removesuffix("bias") + name,
        title=f"{view.title}, {title}",
        header=[*first.header[:-1], *columns],
        rows=rows,
        notes=_notes(view),
        stubs=first.stubs,
    )


def _of_all(estimand: Estimand, measures: Sequence[str], name: str, title: str) -> Table:
    return _side_by_side(estimand, {LABELS[x]: (x, ALL) for x in measures}, name, title)


def _of_passes(estimand: Estimand, test: str) -> Table:
    label = estimand.view.label(test)
    measures = ("bias", "coverage", MISSED_AND_PASSED)
    columns = {LABELS[measure]: (measure, passing(test)) for measure in measures}
    table = _side_by_side(estimand, columns, f"if_{test}_passes", f"where {label} passes")
    note = (
        f"Misses and passes is the share of all replicates in which {label} passes the tested fit "
        "and the interval misses the truth."
    )
    return replace(table, notes=[*table.notes, note])


def measures_table(estimand: Estimand) -> Table:
    table = _of_all(estimand, _MAIN, "measures", "how well it is estimated")
    return replace(table, notes=table.notes + estimand.view.warnings)


def main_estimate_tables(estimand: Estimand) -> list[Table]:
    """With a layout of the setting's own, the bias and the coverage get a table in it too."""
    tables = []
    for measure in ("bias", "coverage") if estimand.view.layout("table") else ():
        view = estimand.of(measure)
        table = _measure_table(view, measure, view.rates, notes=_notes(view), may_average=True)
        tables.append(replace(table, name=view.stem))
    return [*tables, measures_table(estimand)]


def detail_estimate_tables(estimand: Estimand) -> list[Table]:
    tables = [_of_all(estimand, _FURTHER, "further_measures", "further measures")]
    return tables + [_of_passes(estimand, test) for test in estimand.view.entry["tests"]]


def estimates_summary(estimand: Estimand) -> Table:
    """Sum up each fit in one row."""
    bias = estimand.of("bias")
    coverage = estimand.of("coverage").rates
    rows = []
    for fit in estimand.fits:
        own = coverage[coverage["test"] == fit]
        rows.append(
            [
                Entry(bias.label(fit)),
                Entry(
                    span(
                        bias.rates.loc[bias.rates["test"] == fit, "rate"].dropna(),
                        _form("bias", bias.rates),
                    )
                ),
                Entry(span(own["rate"].dropna(), ".3f")),
                Entry(f"{(own['ci_high'] < 1 - bias.alpha).sum()} of {len(own)}"),
                number(own["omitted_share"].mean(), ".2f"),
            ]
        )
    note = f"Too low counts the cells whose coverage is clearly under {1 - bias.alpha:g}."
    notes = [note] if estimand.view.entry["tests"] else [note, *estimand.view.warnings]
    header = ["Fit", "Bias", "Coverage", "Too low", "Failed"]
    name = bias.stem.removesuffix("bias") + "summary"
    return Table(name, f"{bias.title}, over the cells", header, rows, notes)


def opening_estimate_tables(estimand: Estimand) -> list[Table]:
    coverage = estimand.of("coverage")
    if not coverage.has_many_factors:
        return []
    shares = importance_table(coverage)
    shares = replace(
        shares, title=f"{coverage.title}, how much each factor matters to coverage, in percent"
    )
    return [estimates_summary(estimand), shares] if shares.rows else [estimates_summary(estimand)]
