"""Dividing a setting's rates among panels, each with one quantity on its axis."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghlsim.report.figures.styles import LineStyles, styles_of_tests
from ghlsim.report.tables.measures import MeasureView
from ghlsim.report.tables.published_rates import match_published
from ghlsim.report.tables.views import SettingView

SCENARIO = "Scenario"
GROUPS = "groups"
SIZE = "n"


@dataclass(frozen=True, eq=False)
class Panel:
    view: SettingView
    title: str
    x_label: str
    categories: tuple[str, ...]  # on its axis, if that is not of numbers
    rates: pd.DataFrame  # with the columns `x`, `line` and `published`
    styles: LineStyles
    is_null: bool

    @property
    def shows_size(self) -> bool:
        """Whether it has only correct models' rejection rates, which need a scale of their own."""
        return self.is_null and not isinstance(self.view, MeasureView)

    @property
    def y_label(self) -> str:
        if isinstance(self.view, MeasureView):
            return self.view.measure
        return "Type 1 error rate" if self.is_null else "Rejection rate"

    def at(self, n: int | None) -> "Panel":
        if n is None:
            return self
        return replace(
            self,
            title=with_commas(self.title, f"{self.view.named('n')} = {n}"),
            rates=self.view.at(self.rates, n),
        )


class Place(NamedTuple):
    """Where a row of rates is drawn."""

    title: str
    axis: str
    x: float


def with_commas(*parts: str) -> str:
    """Join the parts of a title that are not empty."""
    return ", ".join(part for part in parts if part)


def with_published(view: SettingView) -> pd.DataFrame:
    matches, _ = match_published(view)
    published = {match.ours.Index: match.theirs["rate"] for match in matches}
    return view.rates.assign(published=pd.Series(published, dtype=float))


def axis_label(view: SettingView, name: str) -> str:
    usual = {"n": "Sample size, n", "groups": "Number of groups"}
    return view.named(name, usual.get(name))


def _axis_of_each_variant(view: SettingView) -> dict[str, str]:
    """Choose the first parameter that a named scenario varies, or else the groups if they vary."""
    values: dict[str, dict[str, set[float]]] = {}
    for scenario in view.entry["scenarios"]:
        own = values.setdefault(scenario["variant"], {})
        for name, value in scenario["varied"].items():
            own.setdefault(name, set()).add(value)

    axes = {}
    for variant, own in values.items():
        varying = [name for name, taken in own.items() if len(taken) > 1]
        if varying:
            axes[variant] = varying[0]
        else:
            axes[variant] = GROUPS if view.has_several_groups else SCENARIO
    return axes


def _title(view: SettingView, scenario: dict[str, Any], axis: str, groups: int) -> str:
    """Name all that sets a panel apart, besides what is on its axis."""
    others = {name: value for name, value in scenario["varied"].items() if name != axis}
    parts = [f"{view.named(name)} = {value:.7g}" for name, value in others.items()]
    if view.has_several_groups and axis != GROUPS:
        parts.append(f"G = {groups}")
    return with_commas(view.named(scenario["variant"]), *parts)


def _panels(view: SettingView, rates: pd.DataFrame, places: list[Place]) -> list[Panel]:
    """Divide the rates among panels. `places` has an entry for each of their rows."""
    placed = rates.assign(
        title=[place.title for place in places],
        axis=[place.axis for place in places],
        x=[place.x for place in places],
        line=rates["test"],
    )
    styles = styles_of_tests(view)
    panels = []
    for (title, axis), part in placed.groupby(["title", "axis"], sort=False):
        categories: tuple[str, ...] = ()
        if axis == SCENARIO:  # close the gaps that scenarios in other panels leave
            part = part.assign(x=part["x"].rank(method="dense") - 1).sort_values("x", kind="stable")
            categories = tuple(map(view.scenario_label, part["scenario"].unique()))
        is_null = part["scenario"].isin(view.null_labels).all()
        panels.append(Panel(view, title, axis_label(view, axis), categories, part, styles, is_null))
    return panels


def by_parameter(view: SettingView) -> list[Panel]:
    """Make panels that still have all the sample sizes. Scenarios that vary nothing share one."""
    scenarios = {scenario["label"]: scenario for scenario in view.entry["scenarios"]}
    axes = _axis_of_each_variant(view)
    side_by_side = [x for x in scenarios.values() if axes[x["variant"]] == SCENARIO]
    # Size and power differ in scale, so they get a panel each.
    has_both_kinds = len({scenario["null_hypothesis"] for scenario in side_by_side}) > 1

    def place(label: str, groups: int) -> Place:
        scenario = scenarios[label]
        axis = axes[scenario["variant"]]
        if axis == SCENARIO:
            kind = "Correct models" if scenario["null_hypothesis"] else "Wrong models"
            return Place(kind if has_both_kinds else "", axis, x=view.labels.index(label))
        x = groups if axis == GROUPS else scenario["varied"][axis]
        return Place(_title(view, scenario, axis, groups), axis, x)

    rates = with_published(view)
    return _panels(view, rates, [place(row.scenario, row.groups) for row in rates.itertuples()])


def by_size(view: SettingView) -> list[Panel]:
    """Make a panel for each scenario that has three sample sizes or more."""
    scenarios = {scenario["label"]: scenario for scenario in view.entry["scenarios"]}
    rates = with_published(view)
    rates = rates[rates.groupby("scenario")["n"].transform("nunique") >= 3]
    places = [
        Place(_title(view, scenarios[row.scenario], SIZE, row.groups), SIZE, x=row.n)
        for row in rates.itertuples()
    ]
    return _panels(view, rates, places)


def as_adjusted(rates: pd.DataFrame) -> pd.DataFrame:
    """Put the size-adjusted rates in the place of the plain ones. No warning bears on them."""
    return rates.assign(
        rate=rates["adjusted_rate"],
        ci_low=rates["adjusted_ci_low"],
        ci_high=rates["adjusted_ci_high"],
        published=np.nan,
        warned=np.nan,
    )


def adjusted(panels: list[Panel]) -> list[Panel]:
    """Give the same panels with size-adjusted rates, where they have any but the null's own."""
    return [
        replace(panel, rates=as_adjusted(panel.rates), is_null=False)
        for panel in panels
        if panel.view.adjusted.index.isin(panel.rates.index).any()
    ]
