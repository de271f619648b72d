"""The tables of a setting that solves for a power."""

from typing import Any

import pandas as pd

from ghlsim.report.tables.formats import Entry, Table, count, number
from ghlsim.report.tables.views import SettingView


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
    if view.entry["estimates"]:
        method += " An estimate's is that of its plain test of 0."
    title = f"{view.title}: {name} for a power of {goal['power']:g} at α = {view.alpha:g}"
    header = [*place, name, "From", "To", "Power"]
    return Table(
        f"{view.stem}_solutions", title, header, rows, [method, *notes, *view.warnings], len(place)
    )


def points_table(view: SettingView) -> Table:
    rows = []
    for row in own_rows(view, view.run.solution_points).itertuples():
        place = _place_of_solution(view, row)
        estimate = [number(row.power), number(row.mcse), count(row.replicates)]
        rows.append([*place.values(), number(row.value, ".7g"), *estimate])
    header = [*place, view.named(view.entry["solve"]["for"]), "Power", "Error", "Replicates"]
    return Table(f"{view.stem}_points", f"{view.title}: the points tried", header, rows)
