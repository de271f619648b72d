"""Dividing a setting's rates among panels, each with one quantity on its axis."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ghlsim.report.published_rates import paired
from ghlsim.report.views import SettingView

SCENARIO, GROUPS, SIZE = "Scenario", "Number of groups", "Sample size, n"


@dataclass(frozen=True, eq=False)
class Panel:
    view: SettingView
    title: str
    axis: str  # a varied parameter, or one of the three above
    rates: pd.DataFrame  # with the columns `x` and `published`
    is_null: bool

    @property
    def categories(self) -> list[str]:
        return list(self.rates["scenario"].unique()) if self.axis == SCENARIO else []

    def at(self, n: int | None) -> "Panel":
        if n is None:
            return self
        return replace(
            self, title=joined(self.title, f"n = {n}"), rates=self.view.at(self.rates, n)
        )


def joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _with_published(view: SettingView) -> pd.DataFrame:
    found = {ours.Index: row["rate"] for row, ours, reason in paired(view) if not reason}
    return view.rates.assign(published=pd.Series(found, dtype=float))


def _axes(view: SettingView) -> dict[str, str]:
    """For each named scenario: the first parameter that it varies, else the groups."""
    values: dict[str, dict[str, set[float]]] = {}
    for scenario in view.entry["scenarios"]:
        own = values.setdefault(scenario["variant"], {})
        for name, value in scenario["varied"].items():
            own.setdefault(name, set()).add(value)
    otherwise = GROUPS if len(view.entry["groups"]) > 1 else SCENARIO
    return {
        variant: next((name for name, taken in own.items() if len(taken) > 1), otherwise)
        for variant, own in values.items()
    }


def _name(scenario: dict[str, Any], axis: str) -> str:
    rest = (f"{k} = {v:.7g}" for k, v in scenario["varied"].items() if k != axis)
    return joined(scenario["variant"], *rest)


def _panels(
    view: SettingView, rates: pd.DataFrame, places: list[tuple[str, str, float]]
) -> list[Panel]:
    """`places` has the title, axis and x of each row of rates."""
    placed = rates.assign(
        **dict(zip(["title", "axis", "x"], zip(*places, strict=True), strict=True))
    )
    panels = []
    for (title, axis), part in placed.groupby(["title", "axis"], sort=False):
        if axis == SCENARIO:
            part = part.assign(x=part["x"].rank(method="dense") - 1).sort_values("x", kind="stable")
        panels.append(Panel(view, title, axis, part, part["scenario"].isin(view.null_labels).all()))
    return panels


def by_parameter(view: SettingView) -> list[Panel]:
    """Each has all the sample sizes still. Scenarios that vary nothing stand side by side."""
    scenarios, axes = {x["label"]: x for x in view.entry["scenarios"]}, _axes(view)
    loose = [x for x in scenarios.values() if axes[x["variant"]] == SCENARIO]
    apart = len({x["null_hypothesis"] for x in loose}) > 1  # as size and power differ in scale

    def place(label: str, groups: int) -> tuple[str, str, float]:
        scenario = scenarios[label]
        axis = axes[scenario["variant"]]
        if axis == SCENARIO:
            title = "Correct models" if scenario["null_hypothesis"] else "Wrong models"
            return title * apart, axis, view.labels.index(label)
        if axis == GROUPS:
            return _name(scenario, axis), axis, groups
        own = f"G = {groups}" * (len(view.entry["groups"]) > 1)
        return joined(_name(scenario, axis), own), axis, scenario["varied"][axis]

    rates = _with_published(view)
    return _panels(view, rates, list(map(place, rates["scenario"], rates["groups"])))


def by_size(view: SettingView) -> list[Panel]:
    """A panel for each scenario that has three sample sizes or more."""
    names = {x["label"]: _name(x, SIZE) for x in view.entry["scenarios"]}
    rates, several = _with_published(view), len(view.entry["groups"]) > 1
    rates = rates[rates.groupby("scenario")["n"].transform("nunique") >= 3]
    places = [
        (joined(names[row.scenario], f"G = {row.groups}" * several), SIZE, row.n)
        for row in rates.itertuples()
    ]
    return _panels(view, rates, places) if places else []


def adjusted(panels: list[Panel]) -> list[Panel]:
    """The same panels with size-adjusted rates, where they have any but the null's own."""
    found = []
    for panel in panels:
        if panel.view.adjusted.index.isin(panel.rates.index).any():
            rates = panel.rates.assign(published=float("nan"))
            own = {name: rates[f"adjusted_{name}"] for name in ("rate", "ci_low", "ci_high")}
            found.append(replace(panel, rates=rates.assign(**own), is_null=False))
    return found
