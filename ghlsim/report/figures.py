"""The figures of a run. Every test has its own colour, marker and dashes."""

import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.gof.definition import Look
from ghlsim.gof.tests import find_test
from ghlsim.report.views import SettingView, setting_views
from ghlsim.storage.run import Run
from ghlsim.text import file_name

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlepad": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a user's $ stays a $
}
# Like the built-in tests', these differ in marker and dashes too, for colour blindness.
_OWN_LOOKS = [
    Look("#8C510A", "P", (0, (3, 1, 1, 1, 1, 1))),
    Look("#56B4E9", "X", "--"),
    Look("#777777", "1", ":"),
]
_MOST_ROWS, _MOST_COLUMNS, _MOST_FIGURES = 4, 4, 12
_MOST_CURVES = 20
_REFERENCE = "0.45"

Draw = Callable[[Axes, SettingView, pd.DataFrame], None]


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    kind: str  # "rates", "means" or "pvalues"
    setting: str | None
    draw: Callable[[], Figure]


def _look(view: SettingView, test: str) -> dict[str, Any]:
    own = [name for name in view.entry["tests"] if not view.built_in(name)]
    look = _OWN_LOOKS[own.index(test) % len(_OWN_LOOKS)] if test in own else find_test(test).look
    colour, marker, dashes, hollow = look
    face = "white" if hollow else colour
    return {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": face}


def _canvas(rows: int, columns: int, width: float = 3.3, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure((max(columns * width + 0.5, 5.2), rows * 2.8 + 0.9), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _finish(figure: Figure, title: str | None = None) -> Figure:
    entries = {
        label.strip(): handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    longest = max(map(len, entries), default=1)
    usual = (longest + sum(map(len, entries)) / max(len(entries), 1)) / 2
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.065 * usual)))
    figure.legend(
        entries.values(),
        [f" {label}" for label in entries],
        loc="outside lower center",
        ncols=columns,
        handlelength=2.8,
        columnspacing=1.2,
        handletextpad=0.3,
    )
    if title:
        figure.suptitle(
            textwrap.fill(title, int(figure.get_figwidth() * 11), max_lines=3), fontsize=11
        )
    return figure


def _label_axis(ax: Axes, view: SettingView, values: Any) -> None:
    if view.axis is None:
        labels = [textwrap.shorten(label, 30, placeholder="…") for label in view.labels]
        ax.set_xticks(range(len(labels)), labels)
        if sum(map(len, labels)) > 30:
            for text in ax.get_xticklabels():
                text.set(rotation=55, ha="right", rotation_mode="anchor")
        ax.set(xlim=(-0.6, len(labels) - 0.4), xlabel="Scenario")
        return
    ticks = np.unique(values)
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
    ax.set_xlabel("Number of groups" if view.axis == "groups" else view.axis)


def _series(ax: Axes, view: SettingView, test: str, x: Any, y: Any, low: Any, high: Any) -> None:
    look = _look(view, test)
    if view.axis is None:  # scenarios have no order, so the tests stand side by side
        tests = view.entry["tests"]
        x = x + 0.7 * ((tests.index(test) + 0.5) / len(tests) - 0.5)
        look["linestyle"] = "none"
    ax.vlines(x, low, high, color=look["color"], linewidth=0.8)
    caps = {"color": look["color"], "markersize": 7 if view.axis else 4, "markeredgewidth": 0.7}
    ax.plot([*x, *x], [*low, *high], "_", **caps)
    # The space keeps matplotlib from hiding a name that starts with an underscore.
    ax.plot(
        x,
        y,
        label=f" {view.label(test)}" + ", bootstrap" * (test in view.bootstrap),
        clip_on=False,
        **look,
    )


def _draw_rates(ax: Axes, view: SettingView, part: pd.DataFrame) -> None:
    for test, rows in part.groupby("test", sort=False):
        rows = rows.sort_values("x")
        _series(ax, view, test, rows["x"], rows["rate"], rows["ci_low"], rows["ci_high"])
    ax.axhline(view.alpha, color=_REFERENCE, linewidth=0.8, zorder=0, label=f"α = {view.alpha:g}")
    _label_axis(ax, view, part["x"])
    top = np.nanmax([*view.rates["ci_high"], 1.5 * view.alpha])
    ax.set_ylim(0, 1.0 if top > 0.8 else 1.08 * top)
    ax.set_ylabel(view.measure if ax.get_subplotspec().is_first_col() else "")  # type: ignore[union-attr]


def _draw_means(ax: Axes, view: SettingView, part: pd.DataFrame) -> None:
    for test, rows in part.dropna(subset="mean_df").groupby("test", sort=False):
        rows = rows.sort_values("x")
        mean, margin = (
            rows["mean_statistic"],
            1.96 * rows["sd_statistic"] / rows["replicates"] ** 0.5,
        )
        _series(ax, view, test, rows["x"], mean, mean - margin, mean + margin)
        look = _look(view, test)
        label = f"Mean of its χ² reference: {view.label(test)}"
        ax.plot(
            rows["x"],
            rows["mean_df"],
            color=_REFERENCE,
            linestyle=look["linestyle"],
            linewidth=0.8,
            zorder=0,
            label=label,
        )
    _label_axis(ax, view, part["x"])
    ax.set_ylabel("Mean statistic" if ax.get_subplotspec().is_first_col() else "")  # type: ignore[union-attr]


def _faceted(view: SettingView, draw: Draw, facets: list[str], sizes: list[int | None]) -> Figure:
    width = (
        3.3
        if view.axis
        else min(max(3.3, 0.3 * len(view.labels), 0.11 * len(view.rates) / len(view.sizes)), 7)
    )
    figure, axes = _canvas(len(facets), len(sizes), width, sharey="row")
    if view.axis is None and sum(map(len, view.labels)) > 30:
        figure.set_figheight(figure.get_figheight() + 1.2)
    for row, facet in zip(axes, facets, strict=True):
        for ax, n in zip(row, sizes, strict=True):
            draw(ax, view, view.at(view.plotted[view.plotted["facet"] == facet], n))
            ax.set_title(
                textwrap.fill(
                    ", ".join(filter(None, [facet, f"n = {n}" * bool(n)])), 42, max_lines=3
                )
            )
    return _finish(figure, view.title)


def _pages(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _faceted_pictures(
    view: SettingView, draw: Draw, kind: str, name: str, caption: str
) -> Iterator[Picture]:
    pages = [
        (facets, sizes)
        for facets in _pages(list(view.plotted["facet"].unique()), _MOST_ROWS)
        for sizes in _pages(view.sizes, _MOST_COLUMNS)
    ]
    if len(pages) > _MOST_FIGURES:
        caption += f" Only {_MOST_FIGURES} of {len(pages)} such figures are drawn."
    for k, (facets, sizes) in enumerate(pages[:_MOST_FIGURES], start=1):
        numbered = name if len(pages) == 1 else f"{name}_{k}"
        yield Picture(
            numbered, caption, kind, view.name, partial(_faceted, view, draw, facets, sizes)
        )


def _side_by_side(views: list[SettingView], n: int) -> Figure:
    columns = len(views) if len(views) <= _MOST_COLUMNS else 3
    figure, axes = _canvas(math.ceil(len(views) / columns), columns, 2.9)
    for ax in axes.flat[len(views) :]:
        ax.remove()
    for ax, view in zip(axes.flat, views, strict=False):
        part = view.plotted[view.plotted["n"] == n]
        facet = part["facet"].iloc[0]
        _draw_rates(ax, view, part[part["facet"] == facet])
        ax.set_title(textwrap.fill(", ".join(filter(None, [view.title, facet, f"n = {n}"])), 40))
    return _finish(figure)


def _null_pvalues(view: SettingView, groups: int) -> Figure:
    curves = view.part(view.run.pvalues).query("groups == @groups")
    tests, sizes, labels = (
        view.entry["tests"],
        view.sizes[:_MOST_ROWS],
        view.labels[:_MOST_CURVES],
    )
    figure, axes = _canvas(
        len(sizes), len(tests), 2.5 if len(tests) > 2 else 3.3, sharex=True, sharey=True
    )
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(labels)))
    levels = np.linspace(0, 1, 101)
    for row, n in zip(axes, sizes, strict=True):
        by_cell = dict(list(view.at(curves, n).groupby(["test", "scenario"])))
        for ax, test in zip(row, tests, strict=True):
            used = view.at(view.rates, n).query("test == @test")["replicates"].median()
            margin = 1.96 * np.sqrt(levels * (1 - levels) / max(used, 1))
            ax.fill_between(
                levels,
                levels - margin,
                levels + margin,
                color="0.8",
                linewidth=0,
                label="Uniform, 95% band",
            )
            for k, label in enumerate(labels):
                if (curve := by_cell.get((test, label))) is not None:
                    dashes = ("-", "--", ":", "-.")[k % 4]
                    ax.plot(
                        [0, *curve["level"]],
                        [0, *curve["share"]],
                        color=colours[k],
                        linestyle=dashes,
                        linewidth=0.9,
                        label=f" {label[:40]}",
                    )
            ax.set(xlim=(0, 1), ylim=(0, 1), title=view.label(test) + f", n = {n}" * bool(n))
            ax.set(xlabel="Level", ylabel="Share of p-values at or under it")
            ax.label_outer()
    return _finish(figure, view.title)


def _setting_pictures(view: SettingView) -> Iterator[Picture]:
    caption = f"{view.measure}s with 95% Wilson intervals."
    yield from _faceted_pictures(view, _draw_rates, "rates", view.stem, caption)
    if not view.is_null:
        return
    if view.axis and view.rates["mean_df"].notna().any():
        caption = "Mean statistics with 95% intervals, beside the means of their χ² references."
        yield from _faceted_pictures(
            view, _draw_means, "means", f"{view.stem}_mean_statistic", caption
        )
    for groups in view.entry["groups"][:_MOST_FIGURES]:
        name = f"{view.stem}_pvalues" + f"_g{groups}" * (len(view.entry["groups"]) > 1)
        caption = f"Null p-values against the uniform law and its pointwise band, at G = {groups}."
        if len(view.labels) > _MOST_CURVES:
            caption += f" Only the first {_MOST_CURVES} scenarios are drawn."
        yield Picture(name, caption, "pvalues", view.name, partial(_null_pvalues, view, groups))


def pictures(run: Run) -> list[Picture]:
    """Every figure of a run, not yet drawn."""
    views = {view.name: view for view in setting_views(run)}
    found = []
    for name, members in run.manifest["panels"].items():
        together = [views[member] for member in members]
        for n in sorted(set.intersection(*(set(view.entry["n"]) for view in together))):
            caption = f"Rejection rates at n = {n}, with 95% Wilson intervals."
            found.append(
                Picture(
                    f"{file_name(name)}_n{n}",
                    caption,
                    "rates",
                    None,
                    partial(_side_by_side, together, n),
                )
            )
    return found + [picture for view in views.values() for picture in _setting_pictures(view)]
