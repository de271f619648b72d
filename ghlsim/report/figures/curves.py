"""Drawing a panel's rates or mean statistics, with their intervals and marks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.report.figures.look import label_categories, label_numbers, look_of
from ghlsim.report.figures.panels import Panel
from ghlsim.report.tables.measures import MeasureView
from ghlsim.report.tables.views import MANY_OMITTED

Limits = tuple[float, float]  # of a vertical axis
REFERENCE_COLOUR = "0.45"
OMITTED_LABEL = f"Over {MANY_OMITTED:.0%} of replicates omitted"
WARNED_LABEL = "Warned in most of a cell's replicates"
_WILD = 4  # times the usual value, past which a null's point is left off the scale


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


def _scale_of_measures(view: MeasureView, rates: pd.DataFrame) -> Limits:
    marked = [*rates["rate"], *rates["ci_low"], *rates["ci_high"], *view.references.values()]
    low, high = float(np.nanmin(marked)), float(np.nanmax(marked))
    margin = 0.05 * (high - low) or 0.01
    if view.kind == "bias":
        return low - margin, high + margin
    return (max(low - margin, 0), 1) if view.kind == "coverage" else (0, 1)


def rate_scale(panels: Sequence[Panel]) -> Limits:
    """Choose an axis that suits all these panels."""
    rates = pd.concat([panel.rates for panel in panels])
    view = panels[0].view
    if isinstance(view, MeasureView):
        return _scale_of_measures(view, rates)
    highs = rates[["ci_high", "published"]].max(axis=1)
    if panels[0].is_null:
        top = _top_without_wild_values(rates["rate"], highs, usual=view.alpha)
    else:
        top = 1.08 * np.nanmax([*highs, 1.5 * view.alpha])
    return 0, 1.0 if top > 0.86 else float(top)


def draw_references(ax: Axes, panel: Panel) -> None:
    for k, (label, value) in enumerate(panel.view.references.items()):
        dashes = "--" if k else "-"
        ax.axhline(
            value, color=REFERENCE_COLOUR, linewidth=0.8, linestyle=dashes, zorder=0, label=label
        )


def draw_rates(ax: Axes, panel: Panel, limits: Limits) -> None:
    rates = panel.rates
    rates = rates.assign(y=rates["rate"], low=rates["ci_low"], high=rates["ci_high"])
    for _, rows in rates.groupby("line", sort=False):
        _draw_series(ax, panel, rows, top=limits[1])
    draw_references(ax, panel)
    _label_axis(ax, panel)
    ax.set_ylim(*limits)


def mean_scale(panels: Sequence[Panel]) -> Limits:
    """Choose the top of the axis if a mean is wild. Infinity leaves matplotlib to choose."""
    rates = pd.concat([panel.rates for panel in panels]).dropna(subset="mean_df")
    means = rates["mean_statistic"]
    top = _top_without_wild_values(means, highs=1.2 * means, usual=rates["mean_df"].max())
    return 0, top if (means > top).any() else np.inf


def draw_means(ax: Axes, panel: Panel, limits: Limits) -> None:
    _, top = limits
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
