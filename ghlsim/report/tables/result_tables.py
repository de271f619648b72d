"""The tables of a run's results."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from ghlsim.errors import abridged
from ghlsim.gof.methods import find_test
from ghlsim.gof.wording import format_pvalue
from ghlsim.report.tables.formats import Entry, Table, count, number
from ghlsim.report.tables.views import MANY_OMITTED, SettingView, many_omitted, setting_views
from ghlsim.storage.finished_run import Run
from ghlsim.text import file_name

_MOST_COLUMNS = 9  # scenarios side by side, as in the paper; more go down the page


Entries = dict[tuple[Any, ...], Entry]  # by n, groups, scenario and test


def _span(values: pd.Series) -> str:
    if values.min() == values.max():
        return f"{values.min():,}"
    return f"{values.min():,} to {values.max():,}"


def _size_note(view: SettingView) -> str:
    rates = view.rates
    note = f"{_span(rates['replicates'] + rates['omitted'])} replicates in each cell"
    if not view.has_several_groups:
        note += f", G = {view.entry['groups'][0]}"
    note += "."
    if rates["mcse"].notna().any():
        note += f" Monte Carlo standard errors are at most {rates['mcse'].max():.3f}."
    return note


def _uses_groups(view: SettingView) -> bool:
    classes = [view.built_in(test) for test in view.entry["tests"]]
    return any(test is not None and test.fewest_groups > 0 for test in classes)


def _warning_counts(view: SettingView) -> list[str]:
    if "warned" not in view.rates:
        return []
    shares = view.rates.groupby("test")["warned"].max()
    return [
        f"{view.label(test)} gave a warning in up to {100 * shares[test]:.3g}% of a cell's "
        "replicates; `ghlsim replay` shows it."
        for test in view.entry["own_tests"]
        if shares[test] > 0
    ]


def _rate_notes(view: SettingView) -> list[str]:
    rates = view.rates
    notes = [_size_note(view)]
    for draws in dict.fromkeys(view.bootstrap.values()):
        tests = ", ".join(view.label(test) for test, own in view.bootstrap.items() if own == draws)
        notes.append(f"By a bootstrap of up to {draws:,} draws: {tests}.")

    if view.is_null:
        notes.append("Marked rates differ from α at the 5% level.")
    elif view.null_labels:
        notes.append(
            f"The model is correct in {abridged(view.null_labels, most=8)}, where marked rates "
            "differ from α at the 5% level."
        )

    if rates["omitted"].any():
        note = f"Up to {rates['omitted'].max():,} replicates of a cell are omitted for a test."
        if many_omitted(rates).any():
            note += f" † Over {MANY_OMITTED:.0%} are, so the rate may be biased."
        notes.append(note)

    if rates["short_groups"].any():
        notes.append(
            f"Up to {rates['short_groups'].max():,} replicates of a cell had fewer than G groups."
        )
    elif _uses_groups(view):
        notes.append("No replicate had fewer than G groups.")
    if rates["observed_only"].any():
        notes.append("In some replicates Su-Wei used the observed rows, not the full grid.")
    notes += _warning_counts(view)
    return notes + [f"Warning: {sentence}" for sentence in view.entry["warnings"]]


def _grid_table(
    view: SettingView, name: str, title: str, entries: Entries, notes: Sequence[str] = ()
) -> Table:
    """Lay out an entry for each cell and test, with the scenarios across if there is room."""
    tests = view.entry["tests"]
    present = {scenario for _, _, scenario, _ in entries}
    scenarios = [label for label in view.labels if label in present]

    # Each line has its heading, and the scenario and test of each of its entries.
    if len(scenarios) <= _MOST_COLUMNS and sum(map(len, scenarios)) <= 70:
        header = ["Test", *scenarios]
        lines = [(view.label(test), [(label, test) for label in scenarios]) for test in tests]
    else:
        header = ["Scenario", *map(view.label, tests)]
        lines = [(label, [(label, test) for test in tests]) for label in scenarios]
    header = ["n", "G", *header] if view.has_several_groups else ["n", *header]

    rows = []
    for n, groups in itertools.product(view.entry["n"], view.entry["groups"]):
        start = [count(n), count(groups)] if view.has_several_groups else [count(n)]
        for heading, columns in lines:
            found = [entries.get((n, groups, scenario, test)) for scenario, test in columns]
            if any(found):  # a scenario's own n and tests can leave a line empty
                values = [entry or Entry("", math.nan) for entry in found]
                rows.append([*start, Entry(heading), *values])
    return Table(f"{view.stem}_{name}", f"{view.title}: {title}", header, rows, list(notes))


def _entries(rates: pd.DataFrame, entry_of: Callable[[Any], Entry]) -> Entries:
    return {
        (row.n, row.groups, row.scenario, row.test): entry_of(row) for row in rates.itertuples()
    }


def _dagger(row: Any) -> str:
    return "†" if many_omitted(row) else ""


def _rate_table(view: SettingView) -> Table:
    def entry_of(row: Any) -> Entry:
        has_wrong_size = (
            row.scenario in view.null_labels and not row.ci_low <= view.alpha <= row.ci_high
        )
        return number(row.rate, marked=has_wrong_size, suffix=_dagger(row))

    title = f"{view.measure.lower()}s at α = {view.alpha:g}"
    return _grid_table(view, "rates", title, _entries(view.rates, entry_of), _rate_notes(view))


def _column_table(view: SettingView, column: str, form: str, title: str) -> Table:
    entries = _entries(view.rates, lambda row: number(getattr(row, column), form))
    return _grid_table(view, column, title, entries)


def _place(row: Any) -> list[Entry]:
    return [count(row.n), count(row.groups), Entry(row.scenario)]


def _mcnemar_table(view: SettingView, pairs: pd.DataFrame) -> Table:
    rows = []
    for row in pairs.itertuples():
        winner = ""
        if row.significant:
            winner = view.label(row.test_a if row.only_a > row.only_b else row.test_b)
        rows.append(
            [
                *_place(row),
                Entry(view.label(row.test_a)),
                Entry(view.label(row.test_b)),
                count(row.only_a),
                count(row.only_b),
                Entry(format_pvalue(row.pvalue), row.pvalue, marked=bool(row.significant)),
                Entry(winner),
            ]
        )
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
    entries = _entries(view.adjusted, lambda row: number(row.adjusted_rate, suffix=_dagger(row)))
    nulls = abridged(dict.fromkeys(filter(None, view.nulls.values())))
    notes = [
        f"Each test rejects at the p-value that gives it a size of {view.alpha:g} in the null "
        f"scenario ({nulls}), at the same n and G."
    ]
    errors = view.adjusted["adjusted_mcse"]
    if errors.notna().any():
        notes.append(
            f"Standard errors, which allow for estimating that p-value, are at most "
            f"{errors.max():.3f}."
        )
    if errors.isna().any():
        notes.append(
            f"A rate needs {math.ceil(1 / view.alpha):,} or more results in its null scenario."
        )
    title = f"size-adjusted power at α = {view.alpha:g}"
    return _grid_table(view, "adjusted", title, entries, notes)


def main_tables(view: SettingView) -> list[Table]:
    tables = [_rate_table(view)]
    if len(view.adjusted):
        tables.append(_adjusted_table(view))
    if view.bootstrap:
        tables.append(_bootstrap_table(view))
    return tables


def _users_averages(view: SettingView) -> list[str]:
    """List the columns that average the further numbers of a user's tests."""
    columns = [x for x in view.rates if x.startswith("mean_") and view.rates[x].notna().any()]
    return [column for column in columns if column not in ("mean_statistic", "mean_df")]


def _average_entry(view: SettingView, column: str, row: Any) -> Entry:
    return number(view.rates.at[row.Index, column], ".4g")


def detail_tables(view: SettingView) -> list[Table]:
    tables = []
    if view.is_null and view.rates["mean_df"].notna().any():
        tables.append(_column_table(view, "mean_statistic", ".2f", "mean statistic"))
    pairs = view.part(view.run.comparisons)
    if len(pairs):
        tables.append(_mcnemar_table(view, pairs))
    if view.rates["short_groups"].any():
        tables.append(
            _column_table(view, "short_groups", ".0f", "replicates with fewer than G groups")
        )
    for column in _users_averages(view):
        name = column.removeprefix("mean_")
        own_rates = view.rates[view.rates.groupby("test")[column].transform("count") > 0]
        averages = _entries(own_rates, partial(_average_entry, view, column))
        tables.append(_grid_table(view, f"mean_{file_name(name)}", f"mean of {name}", averages))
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
    note = "None were omitted."
    if rows:
        note = "Omitted replicates are left out of a rate, and never redrawn."
    return Table("omitted", "Omitted replicates", header, rows, [note])


def application_table(run: Run) -> Table:
    entry = run.manifest["application"]
    alpha = run.manifest["config"]["alpha"]
    name = f"{file_name(entry['name'])}_pvalues"
    title = f"{entry['description'] or entry['name']}: p-values"
    if run.application is None:
        note = f"Not run: it needs a data file, given as data=PATH. {entry['source']}"
        return Table(name, title, ["Status"], [[Entry("not run")]], [note])
    results = run.application
    rows = []
    for (test, groups), part in results.groupby(["test", "groups"], sort=False, dropna=False):
        row = [Entry(find_test(test).label), count(groups)]
        for pvalue in part["pvalue"]:
            row.append(number(pvalue, ".3f" if pvalue >= 0.001 else ".1e", marked=pvalue <= alpha))
        rows.append(row)
    notes = [f"n = {_span(results['n'])}. Marked p-values are at most {alpha:g}."]
    for label, case in entry["definition"]["cases"].items():
        notes.append(f"Case {label}: {str(case.get('description') or case['formula']).strip()}.")
    for (test, note), part in results[results["note"] != ""].groupby(["test", "note"], sort=False):
        notes.append(f"{find_test(test).label} (case {'; '.join(part['case'].unique())}): {note}")
    header = ["Test", "G", *(f"Case {case}" for case in results["case"].unique())]
    return Table(name, title, header, rows, notes)
