"""Drawing one panel of rates or of mean statistics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.report.line_styles import LineStyles
from ghlsim.report.panels import SCENARIO, Panel
from ghlsim.report.views import MANY_OMITTED, many_omitted

_REFERENCE = "0.45"
_WILD = 4  # times the usual value, past which a null's point is left off the scale


def _label_axis(ax: Axes, panel: Panel, categories: list[str]) -> None:
    ax.set_xlabel(panel.axis)
    if categories:
        labels = [x if len(x) <= 30 else f"{x[:14]}…{x[-15:]}" for x in categories]
        ax.set_xticks(range(len(labels)), labels)
        if sum(map(len, labels)) > 30:
            for text in ax.get_xticklabels():
                text.set(rotation=40, ha="right", rotation_mode="anchor")
        ax.set_xlim(-0.6, len(labels) - 0.4)
        return
    ticks = np.unique(panel.rates["x"])
    if (
        len(ticks) > 2
        and ticks[0] > 0
        and np.ptp(np.diff(np.log(ticks))) < np.ptp(np.diff(ticks)) / np.ptp(ticks)
        and ticks[-1] >= 8 * ticks[0]
    ):
        ax.set_xscale("log")  # the values are nearer to a geometric series than an arithmetic one
        ax.minorticks_off()
    if len(ticks) <= 8:
        ax.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])


def _mark(ax: Axes, x: Any, y: Any, marker: str, label: str, **style: Any) -> None:
    if len(x):
        ax.plot(x, y, marker=marker, linestyle="none", clip_on=False, **style)
        style["color"] = "0.2"
        ax.plot([], [], marker=marker, linestyle="none", label=label, **style)


def _series(ax: Axes, panel: Panel, looks: LineStyles, rows: pd.DataFrame, top: float) -> None:
    """One test's `y` with its interval. Values above `top` are written at the edge."""
    view, test = panel.view, rows["test"].iloc[0]
    look, rows = dict(looks[view.name, test]), rows.sort_values("x")
    x, y, colour = rows["x"], rows["y"], look["color"]
    if panel.axis == SCENARIO:  # scenarios have no order, so the tests stand side by side
        tests = view.entry["tests"]
        x = x + 0.7 * ((tests.index(test) + 0.5) / len(tests) - 0.5)
        look["linestyle"] = "none"
    off = y > top
    low, high = rows["low"][~off], rows["high"][~off]
    ax.vlines(x[~off], low, high, color=colour, linewidth=0.8)
    cap = 4 if panel.axis == SCENARIO else 7
    ax.plot([*x[~off], *x[~off]], [*low, *high], "_", color=colour, ms=cap, markeredgewidth=0.7)
    drawn = test in view.bootstrap and view.as_shipped(test) and test not in view.entry["labels"]
    # The space keeps matplotlib from hiding a name that starts with an underscore.
    label = f" {view.label(test)}" + ", bootstrap" * bool(drawn)
    ax.plot(x, y.where(~off), label=label, clip_on=False, **look)
    if off.any():
        look["linestyle"] = "none"
        ax.plot(x[off], [top] * off.sum(), clip_on=False, **look)
        for place, value in zip(x[off], y[off], strict=True):
            # Several tests may be off the scale at one place.
            depth = sum(text.xy[0] == place for text in ax.texts if hasattr(text, "xy"))
            style = {"textcoords": "offset points", "color": colour, "fontsize": 7.5}
            ax.annotate(f"↑{value:.3g}", (place, top), (0, -11 - 9 * depth), ha="center", **style)
    doubtful = many_omitted(rows) & y.notna()
    ring = {"color": "0.2", "markerfacecolor": "none", "markersize": 10, "markeredgewidth": 0.7}
    label = f"Over {MANY_OMITTED:.0%} of replicates omitted"
    _mark(ax, x[doubtful], y[doubtful].clip(upper=top), "o", label, **ring)
    given = rows["published"] <= top
    _mark(
        ax,
        x[given],
        rows["published"][given],
        "x",
        "Published",
        color=colour,
        markersize=6.5,
        zorder=3,
    )


def _top(values: pd.Series, highs: pd.Series, usual: float) -> float:
    """Room for every interval, but for those of wild values."""
    limit = _WILD * np.nanmax([usual, values.quantile(0.5, "lower")])
    return float(1.08 * np.nanmax([*highs[values <= limit].clip(upper=1.25 * limit), 1.5 * usual]))


def rate_scale(panels: Sequence[Panel]) -> float:
    """The top of an axis that suits all these panels."""
    rates, alpha = pd.concat([panel.rates for panel in panels]), panels[0].view.alpha
    highs = rates[["ci_high", "published"]].max(axis=1)
    top = 1.08 * np.nanmax([*highs, 1.5 * alpha])
    if panels[0].is_null:
        top = _top(rates["rate"], highs, alpha)
    return 1.0 if top > 0.86 else float(top)


def draw_rates(
    ax: Axes, panel: Panel, categories: list[str], looks: LineStyles, top: float
) -> None:
    rates, alpha = panel.rates, panel.view.alpha
    rates = rates.assign(y=rates["rate"], low=rates["ci_low"], high=rates["ci_high"])
    for _, rows in rates.groupby("test", sort=False):
        _series(ax, panel, looks, rows, top)
    ax.axhline(alpha, color=_REFERENCE, linewidth=0.8, zorder=0, label=f"α = {alpha:g}")
    _label_axis(ax, panel, categories)
    ax.set_ylim(0, top)


def mean_scale(panels: Sequence[Panel]) -> float:
    """The top of the axis where a mean is wild. Otherwise matplotlib is left to choose."""
    rates = pd.concat([panel.rates for panel in panels]).dropna(subset="mean_df")
    top = _top(rates["mean_statistic"], 1.2 * rates["mean_statistic"], rates["mean_df"].max())
    return top if (rates["mean_statistic"] > top).any() else np.inf


def draw_means(
    ax: Axes, panel: Panel, categories: list[str], looks: LineStyles, top: float
) -> None:
    rates, view = panel.rates.dropna(subset="mean_df"), panel.view
    mean, margin = (
        rates["mean_statistic"],
        1.96 * rates["sd_statistic"] / rates["replicates"] ** 0.5,
    )
    rates = rates.assign(y=mean, low=mean - margin, high=mean + margin, published=np.nan)
    for test, rows in rates.sort_values("x", kind="stable").groupby("test", sort=False):
        _series(ax, panel, looks, rows, top)
        ax.plot(
            rows["x"],
            rows["mean_df"],
            color=_REFERENCE,
            linestyle=looks[view.name, test]["linestyle"],
            linewidth=0.8,
            zorder=0,
            label=f"Mean of its χ² reference: {view.label(test)}",
        )
    _label_axis(ax, panel, categories)
    if top < np.inf:
        ax.set_ylim(0, top)
