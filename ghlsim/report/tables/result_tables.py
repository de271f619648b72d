"""The tables of a run's results."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from ghlsim.errors import abridged
from ghlsim.gof.explain.words import format_pvalue
from ghlsim.gof.methods import find_test
from ghlsim.report.tables.formats import Entry, Table, count, number
from ghlsim.report.tables.views import MANY_OMITTED, SettingView, many_omitted, setting_views
from ghlsim.storage.manifest import StoredRun
from ghlsim.support.text import as_plain_text, file_name

_MOST_COLUMNS = 9  # scenarios side by side, as in the paper; more go down the page
Entries = dict[tuple[Any, ...], Entry]  # by α, n, groups, scenario and test


def is_adjusted(view: SettingView) -> bool:
    return any(view.nulls.values())


def own_rows(view: SettingView, table: pd.DataFrame | None) -> pd.DataFrame:
    assert table is not None
    return view.part(table)


def _place_of_solution(view: SettingView, row: Any) -> dict[str, Entry]:
    """Say which search a row is of, by the headings of the columns that this needs."""
    place = {}
    if own_rows(view, view.run.solutions)["scenario"].ne("default").any():
        place["Scenario"] = Entry(view.scenario_label(row.scenario))
    if row.solved_for != "n":
        place[view.named("n")] = count(row.n)
    if view.has_several_groups:
        place["G"] = count(row.groups)
    return place | {"Test": Entry(view.label(row.test))}


def solutions_table(view: SettingView) -> Table:
    goal = view.entry["solve"]
    form = ",.0f" if goal["for"] == "n" else ".4g"
    name = view.named(goal["for"])
    rows = []
    notes = []
    for row in own_rows(view, view.run.solutions).itertuples():
        place = _place_of_solution(view, row)
        ends = [number(row.ci_low, form), number(row.ci_high, form)]
        rows.append([*place.values(), number(row.value, form), *ends, number(row.power, ".2f")])
        if row.note:
            words = [x.text if x.value is None else f"{key} = {x.text}" for key, x in place.items()]
            notes.append(f"{', '.join(words)}: {row.note}")

    low, high = goal["between"]
    method = f"The search was from {low:.7g} to {high:.7g}"
    if not view.has_several_groups:
        method += f", with G = {view.entry['groups'][0]}"
    method += ". From and To are the ends of a 95% interval."
    if is_adjusted(view):
        method += " The power is size-adjusted."
    title = f"{view.title}: {name} for a power of {goal['power']:g} at α = {view.alpha:g}"
    header = [*place, name, "From", "To", "Power"]
    return Table(f"{view.stem}_solutions", title, header, rows, [method, *notes, *view.warnings])


def points_table(view: SettingView) -> Table:
    rows = []
    for row in own_rows(view, view.run.solution_points).itertuples():
        place = _place_of_solution(view, row)
        estimate = [number(row.power), number(row.mcse), count(row.replicates)]
        rows.append([*place.values(), number(row.value, ".7g"), *estimate])
    header = [*place, view.named(view.entry["solve"]["for"]), "Power", "Error", "Replicates"]
    return Table(f"{view.stem}_points", f"{view.title}: the points tried", header, rows)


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
    errors = pd.concat([each.rates["mcse"] for each in view.at_each_level])
    if view.entry["presentation"]["table"].get("mcse"):
        note += " Monte Carlo standard errors are in brackets."
    elif errors.notna().any():
        note += f" Monte Carlo standard errors are at most {errors.max():.3f}."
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
        correct = abridged(map(view.scenario_label, view.null_labels), most=8)
        notes.append(
            f"The model is correct in {correct}, where marked rates differ from α at the 5% level."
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
    return notes + _warning_counts(view) + view.warnings


def _grid_table(
    view: SettingView, name: str, title: str, entries: Entries, notes: Sequence[str] = ()
) -> Table:
    """Lay out an entry for each cell and test, with the scenarios across if there is room."""
    tests = view.entry["tests"]
    present = {scenario for *_, scenario, _ in entries}
    scenarios = {label: view.scenario_label(label) for label in view.labels if label in present}

    # Each line has its heading, and the scenario and test of each of its entries.
    width = sum(len(as_plain_text(shown)) for shown in scenarios.values())
    if len(scenarios) <= _MOST_COLUMNS and width <= 70:
        header = ["Test", *scenarios.values()]
        lines = [(view.label(test), [(label, test) for label in scenarios]) for test in tests]
    else:
        header = ["Scenario", *map(view.label, tests)]
        lines = [(shown, [(label, test) for test in tests]) for label, shown in scenarios.items()]
    levels = list(dict.fromkeys(alpha for alpha, *_ in entries))

    rows = []
    leading: dict[str, Entry] = {}
    for alpha, n, groups in itertools.product(levels, view.entry["n"], view.entry["groups"]):
        leading = {"α": number(alpha, "g")} if len(levels) > 1 else {}
        leading[view.named("n")] = count(n)
        if view.has_several_groups:
            leading["G"] = count(groups)
        for heading, columns in lines:
            found = [entries.get((alpha, n, groups, scenario, test)) for scenario, test in columns]
            if any(found):  # a scenario's own n and tests can leave a line empty
                values = [entry or Entry("", math.nan) for entry in found]
                rows.append([*leading.values(), Entry(heading), *values])
    header = [*leading, *header]
    return Table(f"{view.stem}_{name}", f"{view.title}: {title}", header, rows, list(notes))


def _entries(rates: pd.DataFrame, entry_of: Callable[[Any], Entry]) -> Entries:
    return {(x.alpha, x.n, x.groups, x.scenario, x.test): entry_of(x) for x in rates.itertuples()}


def _rate_entry(
    view: SettingView, row: Any, rate: float, error: float, marked: bool = False
) -> Entry:
    suffix = "†" if many_omitted(row) else ""
    if view.entry["presentation"]["table"].get("mcse"):
        suffix += f" ({error:.3f})"
    return number(rate, marked=marked, suffix=suffix)


def _levels(view: SettingView) -> str:
    return ", ".join(f"{each.alpha:g}" for each in view.at_each_level)


def _rate_table(view: SettingView) -> Table:
    def entry_of(row: Any) -> Entry:
        is_null = row.scenario in view.null_labels
        has_wrong_size = is_null and not row.ci_low <= row.alpha <= row.ci_high
        return _rate_entry(view, row, row.rate, row.mcse, marked=has_wrong_size)

    rates = pd.concat([each.rates for each in view.at_each_level])
    title = f"{view.measure.lower()}s at α = {_levels(view)}"
    return _grid_table(view, "rates", title, _entries(rates, entry_of), _rate_notes(view))


def _column_table(view: SettingView, column: str, form: str, title: str) -> Table:
    entries = _entries(view.rates, lambda row: number(getattr(row, column), form))
    return _grid_table(view, column, title, entries)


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
        f"are under the Bonferroni threshold, {pairs['threshold'].iloc[0]:.3g}."
    )
    name = f"{view.stem}_mcnemar{view.level_suffix}"
    title = f"{view.title}: McNemar comparisons"
    if len(view.at_each_level) > 1:
        title += f" at α = {view.alpha:g}"
    return Table(name, title, header, rows, [note])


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
    return Table(f"{view.stem}_bootstrap{view.level_suffix}", title, header, rows, [note])


def _adjusted_table(view: SettingView) -> Table:
    def entry_of(row: Any) -> Entry:
        return _rate_entry(view, row, row.adjusted_rate, row.adjusted_mcse)

    rates = pd.concat([each.adjusted for each in view.at_each_level])
    entries = _entries(rates, entry_of)
    nulls = abridged(map(view.scenario_label, dict.fromkeys(filter(None, view.nulls.values()))))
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
    return _grid_table(view, "adjusted", title, entries, notes)


def main_tables(view: SettingView) -> list[Table]:
    if view.entry["solve"]:
        return [solutions_table(view)]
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


def _average_entry(view: SettingView, column: str, row: Any) -> Entry:
    return number(view.rates.at[row.Index, column], ".4g")


def detail_tables(view: SettingView) -> list[Table]:
    if view.entry["solve"]:
        return [points_table(view)]
    tables = []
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
        averages = _entries(own_rates, partial(_average_entry, view, column))
        tables.append(_grid_table(view, f"mean_{file_name(name)}", f"mean of {name}", averages))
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
        note = "Omitted replicates are left out of a rate, and never redrawn."
    return Table("omitted", "Omitted replicates", header, rows, [note])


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
    notes = [f"n = {_span(results['n'])}. Marked p-values are at most {alpha:g}."]
    for label, case in entry["definition"]["cases"].items():
        notes.append(f"Case {label}: {str(case.get('description') or case['formula']).strip()}.")
    for (test, note), part in results[results["note"] != ""].groupby(["test", "note"], sort=False):
        notes.append(f"{find_test(test).label} (case {'; '.join(part['case'].unique())}): {note}")
    header = ["Test", "G", *(f"Case {case}" for case in results["case"].unique())]
    return Table(name, title, header, rows, notes)
