"""The tables of a run's results."""

import math
from typing import Any

import pandas as pd

from ghlsim.errors import abridged
from ghlsim.gof.explain.words import format_pvalue
from ghlsim.gof.methods import find_test
from ghlsim.report.tables.factors import codes_of, heading_of
from ghlsim.report.tables.formats import Entry, Table, count, number
from ghlsim.report.tables.grids import averages_cells, grid_table
from ghlsim.report.tables.solution_tables import points_table, solutions_table
from ghlsim.report.tables.views import MANY_OMITTED, SettingView, setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.support.text import file_name

_WARNED_NOTE = (
    "‡ In over half of a cell's replicates, the test warned that its p-value may be wrong."
)


def span(values: pd.Series, form: str = ",") -> str:
    if values.empty:
        return "–"
    if values.min() == values.max():
        return f"{values.min():{form}}"
    return f"{values.min():{form}} to {values.max():{form}}"


def size_note(view: SettingView) -> str:
    rates = view.rates
    note = f"{span(rates['replicates'] + rates['omitted'])} replicates in each cell"
    if not view.has_several_groups:
        note += f", G = {view.entry['groups'][0]}"
    note += "."
    errors = pd.concat([each.rates["mcse"] for each in view.at_each_level])
    if view.entry["presentation"]["table"].get("mcse"):
        note += " Monte Carlo standard errors are in brackets."
    elif errors.notna().any():
        note += f" Monte Carlo standard errors are at most {errors.max():.3f}."
    return note


def _uses_groups(view: SettingView) -> bool:
    classes = [view.built_in(test) for test in view.entry["tests"]]
    return any(test is not None and test.fewest_groups > 0 for test in classes)


def _warning_notes(view: SettingView) -> list[str]:
    rates = view.rates
    shares = rates.groupby("test")["warned"].max()
    notes = [
        f"{view.label(test)} gave a warning in up to {100 * shares[test]:.3g}% of a cell's "
        "replicates; `ghlsim replay` shows it."
        for test in view.entry["own_tests"]
        if shares[test] > 0
    ]
    if view.often_warned(rates).any():
        notes.append(_WARNED_NOTE)
    built_in = rates[rates["test"].map(view.built_in).notna() & rates["rate"].notna()]
    if built_in["warned"].isna().any():
        notes.append(
            "The release that computed these results did not store its tests' warnings. To see "
            "them, run the study in another output_dir."
        )
    return notes


def _correct_models(view: SettingView) -> str:
    """Name the levels that all the correct models have, and no others. Or else list them."""
    rates = view.factors.coded(view.rates)
    nulls = rates[rates["is_null"]]
    shared = [factor for factor in view.factors.crossed if nulls[factor.code].nunique() == 1]
    if len(view.null_labels) > 1 and shared:
        levels = nulls[codes_of(shared)].iloc[0]
        heading = heading_of(shared, levels)
        if heading and rates[codes_of(shared)].eq(levels).all(axis=1).equals(rates["is_null"]):
            return f"the cells with {heading}"
    return abridged(map(view.scenario_label, view.null_labels), most=8)


def _rate_notes(view: SettingView) -> list[str]:
    rates = view.rates
    notes = [size_note(view)]
    for draws in dict.fromkeys(view.bootstrap.values()):
        tests = ", ".join(view.label(test) for test, own in view.bootstrap.items() if own == draws)
        notes.append(f"By a bootstrap of up to {draws:,} draws: {tests}.")

    if view.is_null:
        notes.append("Marked rates differ from α at the 5% level.")
    elif view.null_labels:
        correct = _correct_models(view)
        notes.append(
            f"The model is correct in {correct}, where marked rates differ from α at the 5% level."
        )

    if rates["omitted"].any():
        note = f"Up to {rates['omitted'].max():,} replicates of a cell are omitted for a test."
        if rates["omitted_share"].max() > MANY_OMITTED:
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
    return notes + _warning_notes(view) + view.warnings


def _rate_entry(
    view: SettingView, row: Any, rate: float, error: float, marked: bool = False, suffix: str = ""
) -> Entry:
    if row.omitted_share > MANY_OMITTED:
        suffix = f"†{suffix}"
    if view.entry["presentation"]["table"].get("mcse"):
        suffix += f" ({error:.3f})"
    return number(rate, marked=marked, suffix=suffix)


def _levels(view: SettingView) -> str:
    return ", ".join(f"{each.alpha:g}" for each in view.at_each_level)


def has_wrong_size(rates: Any) -> Any:
    return rates.is_null & ((rates.ci_high < rates.alpha) | (rates.ci_low > rates.alpha))


def _rate_table(view: SettingView, by_cell: bool = False) -> Table:
    def entry_of(row: Any) -> Entry:
        suffix = "‡" if view.often_warned(row) else ""
        return _rate_entry(view, row, row.rate, row.mcse, has_wrong_size(row), suffix)

    title = f"{view.measure.lower()}s at α = {_levels(view)}"
    return grid_table(
        view,
        pd.concat([each.rates for each in view.at_each_level]),
        entry_of,
        name="rates_by_cell" if by_cell else "rates",
        title=f"{title}, in each cell" if by_cell else title,
        notes=_rate_notes(view),
        may_average=not by_cell,
    )


def _column_table(
    view: SettingView, column: str, form: str, title: str, rates: pd.DataFrame | None = None
) -> Table:
    rates = view.rates if rates is None else rates
    errors = rates.get(column.replace("mean_", "mcse_", 1)) if column.startswith("mean_") else None

    def entry_of(row: Any) -> Entry:
        return number(
            row.value, form, suffix="" if math.isnan(row.error) else f" ({row.error:.2g})"
        )

    return grid_table(
        view,
        rates.assign(value=rates[column], error=math.nan if errors is None else errors),
        entry_of,
        name=file_name(column),
        title=title,
        notes=[] if errors is None else ["Monte Carlo standard errors are in brackets."],
    )


def _place(view: SettingView, row: Any) -> list[Entry]:
    return [count(row.n), count(row.groups), Entry(view.scenario_label(row.scenario))]


def _mcnemar_table(view: SettingView, pairs: pd.DataFrame) -> Table:
    rows = []
    for row in pairs.itertuples():
        winner = ""
        if row.significant:
            winner = view.label(row.test_a if row.only_a > row.only_b else row.test_b)
        rows.append(
            [
                *_place(view, row),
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
        f"are under the Bonferroni threshold, {span(pairs['threshold'], '.3g')}."
    )
    name = f"{view.stem}_mcnemar{view.level_suffix}"
    title = f"{view.title}: McNemar comparisons"
    if len(view.at_each_level) > 1:
        title += f" at α = {view.alpha:g}"
    return Table(name, title, header, rows, [note], stubs=5)


def _bootstrap_table(view: SettingView) -> Table:
    rows = [
        [
            *_place(view, row),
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
    if len(view.at_each_level) > 1:
        title += f", at α = {view.alpha:g}"
    return Table(f"{view.stem}_bootstrap{view.level_suffix}", title, header, rows, [note], stubs=4)


def _adjusted_table(view: SettingView, by_cell: bool = False) -> Table:
    def entry_of(row: Any) -> Entry:
        return _rate_entry(view, row, row.adjusted_rate, row.adjusted_mcse)

    rates = pd.concat([each.adjusted for each in view.at_each_level])
    labels = dict.fromkeys(filter(None, view.nulls.values()))
    nulls = abridged(map(view.scenario_label, labels))
    if len(labels) > 2 and set(labels) == set(view.null_labels):
        nulls = f"among {_correct_models(view)}"
    size = f"{view.alpha:g}" if len(view.at_each_level) == 1 else "α"
    notes = [
        f"Each test rejects at the p-value that gives it a size of {size} in the null "
        f"scenario ({nulls}), at the same n and G."
    ]
    errors = rates["adjusted_mcse"]
    if errors.notna().any():
        notes.append(
            f"Standard errors, which allow for estimating that p-value, are at most "
            f"{errors.max():.3f}."
        )
    if errors.isna().any():
        needed = math.ceil(1 / rates["alpha"].min())
        notes.append(f"A rate needs {needed:,} or more results in its null scenario.")
    title = f"size-adjusted power at α = {_levels(view)}"
    return grid_table(
        view,
        rates,
        entry_of,
        name="adjusted_by_cell" if by_cell else "adjusted",
        title=f"{title}, in each cell" if by_cell else title,
        notes=notes,
        may_average=not by_cell,
    )


def main_tables(view: SettingView) -> list[Table]:
    if view.entry["solve"]:
        return [solutions_table(view)]
    if view.rates.empty:  # it has only estimates
        return []
    tables = [_rate_table(view)]
    if len(view.adjusted):
        tables.append(_adjusted_table(view))
    if view.bootstrap:
        tables += [_bootstrap_table(each) for each in view.at_each_level]
    return tables


def _users_averages(view: SettingView) -> list[str]:
    """List the columns that average the further numbers of a user's tests."""
    columns = [x for x in view.rates if x.startswith("mean_") and view.rates[x].notna().any()]
    return [column for column in columns if column not in ("mean_statistic", "mean_df")]


def detail_tables(view: SettingView) -> list[Table]:
    if view.entry["solve"]:
        return [points_table(view)]
    if view.rates.empty:
        return []
    tables = []
    if averages_cells(view):
        tables.append(_rate_table(view, by_cell=True))
        if len(view.adjusted):
            tables.append(_adjusted_table(view, by_cell=True))
    if view.rates["warned"].max() > 0:
        tables.append(_column_table(view, "warned", ".2f", "share of replicates with a warning"))
    if view.is_null and view.rates["mean_df"].notna().any():
        tables.append(_column_table(view, "mean_statistic", ".2f", "mean statistic"))
    for each in view.at_each_level:
        pairs = each.part(view.run.comparisons)
        if len(pairs):
            tables.append(_mcnemar_table(each, pairs))
    if view.rates["short_groups"].any():
        tables.append(
            _column_table(view, "short_groups", ".0f", "replicates with fewer than G groups")
        )
    for column in _users_averages(view):
        name = column.removeprefix("mean_")
        own_rates = view.rates[view.rates.groupby("test")[column].transform("count") > 0]
        tables.append(_column_table(view, column, ".4g", f"mean of {name}", own_rates))
    if view.rates["percentile"].notna().any():
        chosen = view.rates.dropna(subset="percentile")
        rows = [[*_place(view, row), number(row.percentile, "g")] for row in chosen.itertuples()]
        header = ["n", "G", "Scenario", "Percentile"]
        tables.append(
            Table(f"{view.stem}_percentile", f"{view.title}: Stute-Zhu's percentile", header, rows)
        )
    return tables


def omitted_table(run: StoredRun) -> Table:
    rows = [
        [
            Entry(row.setting),
            *_place(view, row),
            Entry(view.label(row.test)),
            count(row.replicates),
            Entry(row.reason),
        ]
        for view in setting_views(run)
        for row in view.part(run.omitted).itertuples()
    ]
    header = ["Setting", "n", "G", "Scenario", "Test", "Replicates", "Reason"]
    note = "None were omitted."
    if rows:
        note = "Omitted replicates are left out of a rate or a measure, and never redrawn."
    return Table("omitted", "Omitted replicates", header, rows, [note], stubs=5)


def application_table(run: StoredRun) -> Table:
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
    notes = [f"n = {span(results['n'])}. Marked p-values are at most {alpha:g}."]
    for label, case in entry["definition"]["cases"].items():
        notes.append(f"Case {label}: {str(case.get('description') or case['formula']).strip()}.")
    for (test, note), part in results[results["note"] != ""].groupby(["test", "note"], sort=False):
        notes.append(f"{find_test(test).label} (case {'; '.join(part['case'].unique())}): {note}")
    header = ["Test", "G", *(f"Case {case}" for case in results["case"].unique())]
    return Table(name, title, header, rows, notes)
