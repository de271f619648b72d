"""The tables of a run's results."""

import itertools
import math
from typing import Any

import pandas as pd

from ghlsim.errors import abridged
from ghlsim.gof.methods import find_test
from ghlsim.gof.results import format_pvalue
from ghlsim.report.formats import Entry, Table, count, number
from ghlsim.report.views import MANY_OMITTED, SettingView, many_omitted, setting_views
from ghlsim.storage.finished_run import Run
from ghlsim.text import file_name

_MOST_COLUMNS = 9  # scenarios side by side, as in the paper; more go down the page


def _span(values: pd.Series) -> str:
    low, high = values.min(), values.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _rate_notes(view: SettingView) -> list[str]:
    rates = view.rates
    notes = [f"{_span(rates.replicates + rates.omitted)} replicates in each cell"]
    notes[0] += f", G = {view.entry['groups'][0]}." if len(view.entry["groups"]) == 1 else "."
    if rates["mcse"].notna().any():
        notes[0] += f" Monte Carlo standard errors are at most {rates['mcse'].max():.3f}."
    for draws in dict.fromkeys(view.bootstrap.values()):
        tests = ", ".join(view.label(test) for test, own in view.bootstrap.items() if own == draws)
        notes.append(f"By a bootstrap of up to {draws:,} draws: {tests}.")
    if view.is_null:
        notes.append("Marked rates differ from α at the 5% level.")
    elif view.null_labels:
        notes.append(
            f"The model is correct in {abridged(view.null_labels, 8)}, where marked rates differ "
            "from α at the 5% level."
        )
    if rates["omitted"].any():
        notes.append(
            f"Up to {rates['omitted'].max():,} replicates of a cell are omitted for a test."
        )
    if many_omitted(rates).any():
        notes[-1] += f" † Over {MANY_OMITTED:.0%} are, so the rate may be biased."
    if rates["short_groups"].any():
        notes.append(
            f"Up to {rates['short_groups'].max():,} replicates of a cell had fewer than G groups."
        )
    elif any(kind and kind.fewest_groups for kind in map(view.built_in, view.entry["tests"])):
        notes.append("No replicate had fewer than G groups.")
    if rates["observed_only"].any():
        notes.append("In some replicates Su-Wei used the observed rows, not the full grid.")
    return notes


def _grid(
    view: SettingView, entries: dict[tuple[Any, ...], Entry]
) -> tuple[list[str], list[list[Entry]]]:
    """Lay out entries keyed by (n, groups, scenario, test)."""
    tests, several = view.entry["tests"], len(view.entry["groups"]) > 1
    blocks = [(n, groups) for n in view.entry["n"] for groups in view.entry["groups"]]
    header = ["n", "G"] if several else ["n"]

    def start(block: tuple[int, int]) -> list[Entry]:
        return [count(value) for value in block[: len(header)]]

    def row(block: tuple[int, int], name: str, keys: list[tuple[str, str]]) -> list[list[Entry]]:
        """None where the scenarios' own n and tests leave it empty."""
        found = [entries.get((*block, *key)) for key in keys]
        values = [entry or Entry("", math.nan) for entry in found]
        return [[*start(block), Entry(name), *values]] if any(found) else []

    rows, present = [], {scenario for _, _, scenario, _ in entries}
    labels = [label for label in view.labels if label in present]
    if len(labels) <= _MOST_COLUMNS and sum(map(len, labels)) <= 70:
        for block, test in itertools.product(blocks, tests):
            rows += row(block, view.label(test), [(label, test) for label in labels])
        return [*header, "Test", *labels], rows
    for block, label in itertools.product(blocks, labels):
        rows += row(block, label, [(label, test) for test in tests])
    return [*header, "Scenario", *map(view.label, tests)], rows


def _rate_table(view: SettingView) -> Table:
    entries = {
        (row.n, row.groups, row.scenario, row.test): number(
            row.rate,
            marked=row.scenario in view.null_labels and not row.ci_low <= view.alpha <= row.ci_high,
            suffix="†" if many_omitted(row) else "",
        )
        for row in view.rates.itertuples()
    }
    title = f"{view.title}: {view.measure.lower()}s at α = {view.alpha:g}"
    return Table(f"{view.stem}_rates", title, *_grid(view, entries), _rate_notes(view))


def _column_table(view: SettingView, column: str, form: str, title: str) -> Table:
    entries = {
        (row.n, row.groups, row.scenario, row.test): number(getattr(row, column), form)
        for row in view.rates.itertuples()
    }
    return Table(f"{view.stem}_{column}", f"{view.title}: {title}", *_grid(view, entries))


def _place(row: Any) -> list[Entry]:
    return [count(row.n), count(row.groups), Entry(row.scenario)]


def _mcnemar_table(view: SettingView, pairs: pd.DataFrame) -> Table:
    rows = [
        [
            *_place(row),
            Entry(view.label(row.test_a)),
            Entry(view.label(row.test_b)),
            count(row.only_a),
            count(row.only_b),
            Entry(format_pvalue(row.pvalue), row.pvalue, bool(row.significant)),
            Entry(
                view.label(row.test_a if row.only_a > row.only_b else row.test_b)
                if row.significant
                else ""
            ),
        ]
        for row in pairs.itertuples()
    ]
    header = [
        "n",
        "G",
        "Scenario",
        "Test A",
        "Test B",
        "Only A",
        "Only B",
        "p-value",
        "Rejects more",
    ]
    note = (
        "Exact McNemar tests on the replicates in which only one test rejects. Marked p-values "
        f"are under the Bonferroni threshold, {pairs['threshold'].iloc[0]:.3g}."
    )
    return Table(f"{view.stem}_mcnemar", f"{view.title}: McNemar comparisons", header, rows, [note])


def _bootstrap_table(view: SettingView) -> Table:
    rows = [
        [
            *_place(row),
            Entry(view.label(row.test)),
            number(row.rate),
            number(row.asymptotic_rate),
            number(row.warned, ".2f"),
        ]
        for row in view.rates.itertuples()
        if row.test in view.bootstrap
    ]
    header = ["n", "G", "Scenario", "Test", "Bootstrap", "Asymptotic", "Warned"]
    note = "Warned is the share of replicates in which the asymptotic test gives a warning."
    title = f"{view.title}: {view.measure.lower()}s with and without the bootstrap"
    return Table(f"{view.stem}_bootstrap", title, header, rows, [note])


def _adjusted_table(view: SettingView) -> Table:
    entries = {
        (row.n, row.groups, row.scenario, row.test): number(
            row.adjusted_rate, suffix="†" * many_omitted(row)
        )
        for row in view.adjusted.itertuples()
    }
    nulls = abridged(dict.fromkeys(filter(None, view.nulls.values())))
    notes = [
        f"Each test rejects at the p-value that gives it a size of {view.alpha:g} in the null "
        f"scenario ({nulls}), at the same n and G."
    ]
    if (errors := view.adjusted["adjusted_mcse"]).notna().any():
        notes.append(
            f"Standard errors, which allow for estimating that p-value, are at most "
            f"{errors.max():.3f}."
        )
    if errors.isna().any():
        notes.append(
            f"A rate needs {math.ceil(1 / view.alpha):,} or more results in its null scenario."
        )
    title = f"{view.title}: size-adjusted power at α = {view.alpha:g}"
    return Table(f"{view.stem}_adjusted", title, *_grid(view, entries), notes)


def main_tables(view: SettingView) -> list[Table]:
    tables = [_rate_table(view)]
    if len(view.adjusted):
        tables.append(_adjusted_table(view))
    if view.bootstrap:
        tables.append(_bootstrap_table(view))
    return tables


def detail_tables(view: SettingView) -> list[Table]:
    tables = []
    if view.is_null and view.rates["mean_df"].notna().any():
        tables.append(_column_table(view, "mean_statistic", ".2f", "mean statistic"))
    if len(pairs := view.part(view.run.comparisons)):
        tables.append(_mcnemar_table(view, pairs))
    if view.rates["short_groups"].any():
        tables.append(
            _column_table(view, "short_groups", ".0f", "replicates with fewer than G groups")
        )
    if view.rates["percentile"].notna().any():
        chosen = view.rates.dropna(subset="percentile")
        rows = [[*_place(row), number(row.percentile, "g")] for row in chosen.itertuples()]
        header = ["n", "G", "Scenario", "Percentile"]
        tables.append(
            Table(f"{view.stem}_percentile", f"{view.title}: Stute-Zhu's percentile", header, rows)
        )
    return tables


def omitted_table(run: Run) -> Table:
    views = {view.name: view for view in setting_views(run)}
    rows = [
        [
            Entry(row.setting),
            *_place(row),
            Entry(views[row.setting].label(row.test)),
            count(row.replicates),
            Entry(row.reason),
        ]
        for row in run.omitted.itertuples()
    ]
    header = ["Setting", "n", "G", "Scenario", "Test", "Replicates", "Reason"]
    note = (
        "Omitted replicates are left out of a rate, and never redrawn."
        if rows
        else "None were omitted."
    )
    return Table("omitted", "Omitted replicates", header, rows, [note])


def application_table(run: Run) -> Table:
    entry, alpha = run.manifest["application"], run.manifest["config"]["alpha"]
    name, title = (
        f"{file_name(entry['name'])}_pvalues",
        f"{entry['description'] or entry['name']}: p-values",
    )
    if run.application is None:
        note = f"Not run: it needs a data file, given as data=PATH. {entry['source']}"
        return Table(name, title, ["Status"], [[Entry("not run")]], [note])
    results = run.application
    rows = [
        [Entry(find_test(test).label), count(groups)]
        + [number(p, ".3f" if p >= 0.001 else ".1e", marked=p <= alpha) for p in part["pvalue"]]
        for (test, groups), part in results.groupby(["test", "groups"], sort=False, dropna=False)
    ]
    notes = [f"n = {_span(results['n'])}. Marked p-values are at most {alpha:g}."]
    for label, case in entry["definition"]["cases"].items():
        notes.append(f"Case {label}: {str(case.get('description') or case['formula']).strip()}.")
    for (test, note), part in results[results["note"] != ""].groupby(["test", "note"], sort=False):
        notes.append(f"{find_test(test).label} (case {'; '.join(part['case'].unique())}): {note}")
    header = ["Test", "G", *(f"Case {case}" for case in results["case"].unique())]
    return Table(name, title, header, rows, notes)
