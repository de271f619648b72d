"""Dividing a setting's rates among panels, each with one quantity on its axis."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from ghlsim.report.figures.look import look_of
from ghlsim.report.tables.published_rates import match_published
from ghlsim.report.tables.views import SettingView

# For variants and users' tests. Markers and dashes differ too, for colour blindness.
_COLOURS = ["#8C510A", "#56B4E9", "#777777", "#E7298A", "#7B3294", "#66A61E", "#B2182B"]
_COLOURS += ["#01665E", "#DDAA33", "#253494", "#EE8866"]
# None is like the cross of a published rate, or the ring of one with omitted replicates.
_MARKERS = ["P", "v", "d", "*", "<", ">", "p", "s", "D", "^", "1", "2", "3"]
_GREYS = ["0", "0.45", "0.25"]
_DASHES: list[Any] = [(0, (3, 1, 1, 1, 1, 1)), "--", ":", (0, (6, 2)), "-."]
LineStyles = dict[tuple[str, str], dict[str, Any]]  # matplotlib's arguments, by setting and test
SCENARIO = "Scenario"
GROUPS = "Number of groups"
SIZE = "Sample size, n"


class LineStyle(NamedTuple):
    """How a test is drawn in a study's figures."""

    colour: str
    marker: str
    dashes: Any
    hollow: bool = False


STYLES = {
    "ghl": LineStyle("#0072B2", "^", "-"),
    "naive_hl": LineStyle("#E69F00", "o", "--", hollow=True),
    "hosmer_lemeshow": LineStyle("#CC79A7", "v", (0, (5, 1))),
    "su_wei": LineStyle("#009E73", "s", ":", hollow=True),
    "stute_zhu": LineStyle("#D55E00", "D", "-."),
    "combined": LineStyle("#000000", "*", "-"),
    "link": LineStyle("#882255", "<", "--", hollow=True),
    "terms": LineStyle("#117733", ">", "-."),
    "shape": LineStyle("#88CCEE", "s", "--"),
    "stukel": LineStyle("#999933", "p", "-"),
    "sum_of_squares": LineStyle("#6699CC", "v", "--", hollow=True),
    "osius_rojek": LineStyle("#661100", "P", ":"),
    "dispersion": LineStyle("#332288", "h", "--"),
    "variance": LineStyle("#AA4499", "d", ":"),
    "spread": LineStyle("#CC6677", "D", "-.", hollow=True),
    "zeros": LineStyle("#44AA99", "p", "-.", hollow=True),
    "counts": LineStyle("#997700", "s", "-."),
    "dependence": LineStyle("#555555", "<", ":"),
}


def _spare_styles(taken: Sequence[LineStyle]) -> Iterator[LineStyle]:
    """Yield new styles without end, first with the markers that are not taken."""
    taken_markers = {style.marker for style in taken}
    markers = sorted(_MARKERS, key=lambda marker: marker in taken_markers)
    for k in itertools.count():  # the lists' lengths are primes, so pairs take long to recur
        yield LineStyle(
            colour=_COLOURS[k % len(_COLOURS)],
            marker=markers[k % len(markers)],
            dashes=_DASHES[k % len(_DASHES)],
            hollow=k // len(markers) % 2 == 1,
        )


def line_styles_of(views: Sequence[SettingView]) -> LineStyles:
    """Give each label one style in the whole run, since settings may share a figure."""
    tests = [(view, test) for view in views for test in view.entry["tests"]]
    by_label = {}
    for view, test in tests:
        shipped = view.as_shipped(test)
        if shipped is not None and shipped.name in STYLES:
            by_label[view.label(test)] = STYLES[shipped.name]

    spare = _spare_styles(taken=list(by_label.values()))
    styles = {}
    for view, test in tests:
        if view.label(test) not in by_label:
            by_label[view.label(test)] = next(spare)
        style = by_label[view.label(test)]
        if look_of(view).grey:  # the markers alone tell the tests apart, and the dashes help
            k = view.entry["tests"].index(test)
            dashes = ["-", *_DASHES[1:], _DASHES[0]][k % (len(_DASHES) + 1)]
            style = style._replace(colour=_GREYS[k % len(_GREYS)], dashes=dashes)
        styles[view.name, test] = {
            "color": style.colour,
            "marker": style.marker,
            "linestyle": style.dashes,
            "markerfacecolor": "white" if style.hollow else style.colour,
        }
    return styles


@dataclass(frozen=True, eq=False)
class Panel:
    view: SettingView
    title: str
    axis: str  # a varied parameter, or one of the three above
    rates: pd.DataFrame  # with the columns `x` and `published`
    is_null: bool

    @property
    def categories(self) -> tuple[str, ...]:
        if self.axis != SCENARIO:
            return ()
        return tuple(map(self.view.scenario_label, self.rates["scenario"].unique()))

    @property
    def x_label(self) -> str:
        return self.view.named("n", usual=SIZE) if self.axis == SIZE else self.view.named(self.axis)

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


def _with_published(view: SettingView) -> pd.DataFrame:
    matches, _ = match_published(view)
    published = {match.ours.Index: match.theirs["rate"] for match in matches}
    return view.rates.assign(published=pd.Series(published, dtype=float))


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
    )
    panels = []
    for (title, axis), part in placed.groupby(["title", "axis"], sort=False):
        if axis == SCENARIO:  # close the gaps that scenarios in other panels leave
            part = part.assign(x=part["x"].rank(method="dense") - 1).sort_values("x", kind="stable")
        is_null = part["scenario"].isin(view.null_labels).all()
        panels.append(Panel(view, title, axis, part, is_null))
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

    rates = _with_published(view)
    return _panels(view, rates, [place(row.scenario, row.groups) for row in rates.itertuples()])


def by_size(view: SettingView) -> list[Panel]:
    """Make a panel for each scenario that has three sample sizes or more."""
    scenarios = {scenario["label"]: scenario for scenario in view.entry["scenarios"]}
    rates = _with_published(view)
    rates = rates[rates.groupby("scenario")["n"].transform("nunique") >= 3]
    places = [
        Place(_title(view, scenarios[row.scenario], SIZE, row.groups), SIZE, x=row.n)
        for row in rates.itertuples()
    ]
    return _panels(view, rates, places)


def adjusted(panels: list[Panel]) -> list[Panel]:
    """Give the same panels with size-adjusted rates, where they have any but the null's own."""
    found = []
    for panel in panels:
        if not panel.view.adjusted.index.isin(panel.rates.index).any():
            continue
        rates = panel.rates.assign(
            rate=panel.rates["adjusted_rate"],
            ci_low=panel.rates["adjusted_ci_low"],
            ci_high=panel.rates["adjusted_ci_high"],
            published=float("nan"),
        )
        found.append(replace(panel, rates=rates, is_null=False))
    return found
