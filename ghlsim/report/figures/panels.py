"""Dividing a setting's rates among panels, each with one quantity on its axis."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.report.figures.look import label_categories, label_numbers, look_of
from ghlsim.report.tables.factors import TEST, Factor, heading_of
from ghlsim.report.tables.published_rates import match_published
from ghlsim.report.tables.views import MANY_OMITTED, SettingView, setting_views

# For variants and users' tests. Markers and dashes differ too, for colour blindness.
_COLOURS = ["#8C510A", "#56B4E9", "#777777", "#E7298A", "#7B3294", "#66A61E", "#B2182B"]
_COLOURS += ["#01665E", "#DDAA33", "#253494", "#EE8866"]
# None is like the cross of a published rate, or the ring of one with omitted replicates.
_MARKERS = ["P", "v", "d", "*", "<", ">", "p", "s", "D", "^", "1", "2", "3"]
_GREYS = ["0", "0.45", "0.25"]
_DASHES: list[Any] = [(0, (3, 1, 1, 1, 1, 1)), "--", ":", (0, (6, 2)), "-."]
LineStyles = dict[Any, dict[str, Any]]  # matplotlib's arguments, for each line of a panel
SCENARIO = "Scenario"
GROUPS = "groups"
SIZE = "n"
REFERENCE_COLOUR = "0.45"
OMITTED_LABEL = f"Over {MANY_OMITTED:.0%} of replicates omitted"
WARNED_LABEL = "Warned in most of a cell's replicates"
_WILD = 4  # times the usual value, past which a null's point is left off the scale


class LineStyle(NamedTuple):
    """How a test is drawn in a study's figures."""

    colour: str
    marker: str
    dashes: Any
    hollow: bool = False

    def arguments(self, label: str) -> dict[str, Any]:
        """The space marks a label as a line's, and shows one that starts with an underscore."""
        return {
            "color": self.colour,
            "marker": self.marker,
            "linestyle": self.dashes,
            "markerfacecolor": "white" if self.hollow else self.colour,
            "label": f" {label}",
        }

    def in_grey(self, k: int) -> "LineStyle":
        """Restyle the k-th line. The markers alone tell lines apart, and the dashes help."""
        return self._replace(colour=_GREYS[k % len(_GREYS)], dashes=_nth_dashes(k))


def _nth_dashes(k: int) -> Any:
    return ["-", *_DASHES[1:], _DASHES[0]][k % (len(_DASHES) + 1)]


STYLES = {
    "ghl": LineStyle("#0072B2", "^", "-"),
    "naive_hl": LineStyle("#E69F00", "o", "--", hollow=True),
    "hosmer_lemeshow": LineStyle("#CC79A7", "v", (0, (5, 1))),
    "su_wei": LineStyle("#009E73", "s", ":", hollow=True),
    "stute_zhu": LineStyle("#D55E00", "D", "-."),
    "pearson": LineStyle("#7B3294", "8", (0, (6, 2))),
    "deviance": LineStyle("#8C510A", "d", "--", hollow=True),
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

# For the levels of any other factor.
_LEVEL_STYLES = [STYLES[x] for x in ("ghl", "naive_hl", "su_wei", "stute_zhu", "hosmer_lemeshow")]
_LEVEL_MARKERS = ["^", "s", "v", "D", "P", "*", "<"]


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


def _legend_label(view: SettingView, test: str) -> str:
    has_usual_label = view.as_shipped(test) is not None and test not in view.entry["labels"]
    if test in view.bootstrap and has_usual_label:
        return f"{view.label(test)}, bootstrap"
    return view.label(test)


def styles_of_tests(view: SettingView) -> LineStyles:
    """Give each label one style in the whole run, since settings may share a figure."""
    views = setting_views(view.run)
    tests = [(each, test) for each in views for test in each.entry["tests"]]
    by_label = {}
    for each, test in tests:
        shipped = each.as_shipped(test)
        if shipped is not None and shipped.name in STYLES:
            by_label[each.label(test)] = STYLES[shipped.name]
    spare = _spare_styles(taken=list(by_label.values()))
    for each, test in tests:
        if each.label(test) not in by_label:
            by_label[each.label(test)] = next(spare)

    styles = {}
    for k, test in enumerate(view.entry["tests"]):
        style = by_label[view.label(test)]
        if look_of(view).grey:
            style = style.in_grey(k)
        styles[test] = style.arguments(_legend_label(view, test))
    return styles


def styles_of_lines(
    view: SettingView, factors: list[Factor], lines: list[tuple[int, ...]]
) -> LineStyles:
    """Style a line for each of these combinations of levels. A test keeps its colour."""
    names = [factor.name for factor in factors]
    styles: LineStyles = {}
    if TEST not in names:
        spare = itertools.chain(_LEVEL_STYLES, _spare_styles(_LEVEL_STYLES))
        for k, (line, style) in enumerate(zip(lines, spare, strict=False)):
            style = style.in_grey(k) if look_of(view).grey else style
            styles[line] = style.arguments(heading_of(factors, line))
        return styles

    of_tests = list(styles_of_tests(view).values())
    place = names.index(TEST)
    others = sorted({line[:place] + line[place + 1 :] for line in lines})
    for line in lines:
        styles[line] = dict(of_tests[line[place]])
        if len(factors) > 1:
            k = others.index(line[:place] + line[place + 1 :])
            styles[line] |= {"linestyle": _nth_dashes(k), "label": f" {heading_of(factors, line)}"}
            if not look_of(view).grey:
                styles[line]["marker"] = _LEVEL_MARKERS[k % len(_LEVEL_MARKERS)]
    return styles


@dataclass(frozen=True, eq=False)
class Panel:
    view: SettingView
    title: str
    x_label: str
    categories: tuple[str, ...]  # on its axis, if that is not of numbers
    rates: pd.DataFrame  # with the columns `x`, `line` and `published`
    styles: LineStyles
    is_null: bool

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


def _label_axis(ax: Axes, panel: Panel) -> None:
    if panel.categories:
        label_categories(ax, panel.categories, is_upright=look_of(panel.view).width is not None)
    else:
        label_numbers(ax, panel.rates["x"])


def mark(ax: Axes, x: Any, y: Any, label: str, **style: Any) -> None:
    """Draw markers. Their entry in the legend is grey, as it stands for those of every test."""
    if len(x):
        ax.plot(x, y, linestyle="none", clip_on=False, **style)
        style["color"] = "0.2"
        ax.plot([], [], linestyle="none", label=label, **style)


def _draw_intervals(ax: Axes, rows: pd.DataFrame, colour: str, cap_size: int) -> None:
    ax.vlines(rows["x"], rows["low"], rows["high"], color=colour, linewidth=0.8)
    ends_x = [*rows["x"], *rows["x"]]
    ends_y = [*rows["low"], *rows["high"]]
    ax.plot(ends_x, ends_y, "_", color=colour, markersize=cap_size, markeredgewidth=0.7)


def _draw_off_scale(ax: Axes, rows: pd.DataFrame, top: float, style: dict[str, Any]) -> None:
    """Put points that lie above the axis on its edge, with their values written underneath."""
    markers_only: dict[str, Any] = style | {"linestyle": "none", "label": None}
    ax.plot(rows["x"], [top] * len(rows), clip_on=False, **markers_only)
    for x, y in zip(rows["x"], rows["y"], strict=True):
        already_there = sum(text.xy[0] == x for text in ax.texts if hasattr(text, "xy"))
        ax.annotate(
            f"↑{y:.3g}",
            xy=(x, top),
            xytext=(0, -11 - 9 * already_there),
            textcoords="offset points",
            ha="center",
            color=style["color"],
            fontsize=7.5,
        )


def _draw_series(ax: Axes, panel: Panel, rows: pd.DataFrame, top: float) -> None:
    """Draw one line's rows, which have the columns x, y, low, high and published."""
    line = rows["line"].iloc[0]
    style = dict(panel.styles[line])
    rows = rows.sort_values("x")
    cap_size = 7
    if panel.categories:  # they have no order, so the lines' points stand side by side
        lines = list(panel.styles)
        place_among_lines = (lines.index(line) + 0.5) / len(lines) - 0.5
        rows = rows.assign(x=rows["x"] + 0.7 * place_among_lines)
        style["linestyle"] = "none"
        cap_size = 4

    is_off_scale = rows["y"] > top
    _draw_intervals(ax, rows[~is_off_scale], style["color"], cap_size)
    y_on_scale = rows["y"].where(~is_off_scale)
    ax.plot(rows["x"], y_on_scale, clip_on=False, **style)
    if is_off_scale.any():
        _draw_off_scale(ax, rows[is_off_scale], top, style)

    drawn = rows[rows["y"].notna()]
    doubts = [
        (drawn["omitted_share"] > MANY_OMITTED, "o", OMITTED_LABEL),
        (panel.view.often_warned(drawn), "s", WARNED_LABEL),
    ]
    for is_doubtful, marker, label in doubts:
        mark(
            ax,
            drawn.loc[is_doubtful, "x"],
            drawn.loc[is_doubtful, "y"].clip(upper=top),
            label=label,
            marker=marker,
            color="0.2",
            markerfacecolor="none",
            markersize=10 if marker == "o" else 8,
            markeredgewidth=0.7 if marker == "o" else 0.5,
        )
    published = rows[rows["published"] <= top]
    mark(
        ax,
        published["x"],
        published["published"],
        label="Published",
        marker="x",
        color=style["color"],
        markersize=6.5,
        zorder=3,
    )


def _top_without_wild_values(values: pd.Series, highs: pd.Series, usual: float) -> float:
    """Choose an axis with room for every interval, but for those of wild values."""
    median = values.quantile(0.5, interpolation="lower")
    limit = _WILD * np.nanmax([usual, median])
    tame_highs = highs[values <= limit].clip(upper=1.25 * limit)
    return float(1.08 * np.nanmax([*tame_highs, 1.5 * usual]))


def rate_scale(panels: Sequence[Panel]) -> float:
    """Choose the top of an axis that suits all these panels."""
    rates = pd.concat([panel.rates for panel in panels])
    alpha = panels[0].view.alpha
    highs = rates[["ci_high", "published"]].max(axis=1)
    if panels[0].is_null:
        top = _top_without_wild_values(rates["rate"], highs, usual=alpha)
    else:
        top = 1.08 * np.nanmax([*highs, 1.5 * alpha])
    return 1.0 if top > 0.86 else float(top)


def draw_rates(ax: Axes, panel: Panel, top: float) -> None:
    rates = panel.rates
    rates = rates.assign(y=rates["rate"], low=rates["ci_low"], high=rates["ci_high"])
    for _, rows in rates.groupby("line", sort=False):
        _draw_series(ax, panel, rows, top)
    alpha = panel.view.alpha
    ax.axhline(alpha, color=REFERENCE_COLOUR, linewidth=0.8, zorder=0, label=f"α = {alpha:g}")
    _label_axis(ax, panel)
    ax.set_ylim(0, top)


def mean_scale(panels: Sequence[Panel]) -> float:
    """Choose the top of the axis if a mean is wild. Infinity leaves matplotlib to choose."""
    rates = pd.concat([panel.rates for panel in panels]).dropna(subset="mean_df")
    means = rates["mean_statistic"]
    top = _top_without_wild_values(means, highs=1.2 * means, usual=rates["mean_df"].max())
    return top if (means > top).any() else np.inf


def draw_means(ax: Axes, panel: Panel, top: float) -> None:
    view = panel.view
    rates = panel.rates.dropna(subset="mean_df")
    mean = rates["mean_statistic"]
    margin = 1.96 * rates["sd_statistic"] / rates["replicates"] ** 0.5
    rates = rates.assign(y=mean, low=mean - margin, high=mean + margin, published=np.nan)
    for test, rows in rates.sort_values("x", kind="stable").groupby("test", sort=False):
        _draw_series(ax, panel, rows, top)
        ax.plot(
            rows["x"],
            rows["mean_df"],
            color=REFERENCE_COLOUR,
            linestyle=panel.styles[test]["linestyle"],
            linewidth=0.8,
            zorder=0,
            label=f"Mean of its χ² reference: {view.label(test)}",
        )
    _label_axis(ax, panel)
    if top < np.inf:
        ax.set_ylim(0, top)
