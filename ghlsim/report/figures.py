"""The figures of a run: which there are, and how their panels are laid out."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.report.line_styles import LineStyles, line_styles_of
from ghlsim.report.panel_axes import draw_means, draw_rates, mean_scale, rate_scale
from ghlsim.report.panels import SCENARIO, Panel, adjusted, by_parameter, by_size, joined
from ghlsim.report.views import SettingView, setting_views
from ghlsim.storage.finished_run import Run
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
_MOST_ROWS, _MOST_COLUMNS, _MOST_FIGURES = 4, 4, 12
_MOST_CURVES = 20


@dataclass(frozen=True)
class Picture:
    name: str  # of its files
    caption: str
    kind: str  # "rates", "means" or "pvalues"
    setting: str | None
    draw: Callable[[], Figure]


@dataclass(frozen=True)
class Measure:
    """What a figure has on its vertical axes."""

    kind: str
    draw: Callable[[Axes, Panel, list[str], LineStyles, float], None]
    scale: Callable[[Sequence[Panel]], float]
    label: str = ""  # by default, a size or a rejection rate


_RATES = Measure("rates", draw_rates, rate_scale)
_ADJUSTED = replace(_RATES, label="Size-adjusted power")
_MEANS = Measure("means", draw_means, mean_scale, "Mean statistic")


@dataclass(frozen=True)
class Tile:
    """A panel in its place on a page."""

    panel: Panel
    categories: list[str]
    top: float


def _canvas(rows: int, columns: int, width: float = 3.3, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure((max(columns * width + 0.5, 5.2), rows * 2.8 + 0.9), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _finish(figure: Figure, title: str | None = None) -> Figure:
    tests = {
        x.strip() for ax in figure.axes for x in ax.get_legend_handles_labels()[1] if x[0] == " "
    }
    entries = {
        label.strip(): handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    # The tests come first, and then what the other marks mean.
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0] not in tests))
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


def _page(
    tiles: list[Tile], columns: int, measure: Measure, looks: LineStyles, title: str | None
) -> Figure:
    crowd = max(
        len(x.categories) * max(0.3, 0.11 * len(x.panel.view.entry["tests"])) for x in tiles
    )
    rows = math.ceil(len(tiles) / columns)
    figure, axes = _canvas(rows, columns, min(max(3.3 if title else 2.9, crowd), 7))
    slanted = {k // columns for k, x in enumerate(tiles) if sum(map(len, x.categories)) > 30}
    figure.set_figheight(figure.get_figheight() + 0.9 * len(slanted))
    for ax in axes.flat[len(tiles) :]:
        ax.remove()
    for k, (ax, tile) in enumerate(zip(axes.flat, tiles, strict=False)):
        panel, left = tile.panel, tiles[k - 1] if k % columns else None
        if panel.rates.empty:  # its scenarios lack this column's n
            ax.set_axis_off()
            continue
        shared = (
            left
            and (left.top, left.panel.is_null) == (tile.top, panel.is_null)
            and len(left.panel.rates)
        )
        if shared:
            ax.sharey(axes.flat[k - 1])
            ax.tick_params(labelleft=False)
        elif not left or title:
            ax.set_ylabel(
                measure.label or ("Type 1 error rate" if panel.is_null else "Rejection rate")
            )
        measure.draw(ax, panel, tile.categories, looks, tile.top)
        ax.set_title(textwrap.fill(panel.title, 40, max_lines=3))
    return _finish(figure, title)


def _columns_for(panels: int) -> int:
    return panels if panels <= 3 else 2 if panels == 4 else 3


def _pieces(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _pictures(
    panels: list[Panel],
    sizes: list[int | None],
    measure: Measure,
    looks: LineStyles,
    name: str,
    caption: str,
) -> Iterator[Picture]:
    """With several sizes, each has a column. With one, the panels fill the rows."""
    if not panels:
        return
    view = panels[0].view
    kinds = {panel.is_null for panel in panels}
    tops = {null: measure.scale([x for x in panels if x.is_null == null]) for null in kinds}
    pages = [
        (
            [Tile(x.at(n), x.categories, tops[x.is_null]) for x in some for n in own],
            len(own) if len(sizes) > 1 else _columns_for(len(some)),
        )
        for some in _pieces(panels, _MOST_ROWS * (1 if len(sizes) > 1 else 3))
        for own in _pieces(sizes, _MOST_COLUMNS)
    ]
    pages = [page for page in pages if any(len(tile.panel.rates) for tile in page[0])]
    if len(pages) > _MOST_FIGURES:
        caption += f" Only {_MOST_FIGURES} of {len(pages)} such figures are drawn."
    for k, (tiles, columns) in enumerate(pages[:_MOST_FIGURES], start=1):
        draw = partial(_page, tiles, columns, measure, looks, view.title)
        yield Picture(
            name if len(pages) == 1 else f"{name}_{k}", caption, measure.kind, view.name, draw
        )


def _null_pvalues(view: SettingView, groups: int) -> Figure:
    curves = view.part(view.run.pvalues).query("groups == @groups")
    tests, labels = view.entry["tests"], view.null_labels[:_MOST_CURVES]
    rates = view.rates[view.rates["scenario"].isin(labels)]
    sizes = [n for n in view.sizes if len(view.at(rates, n))][:_MOST_ROWS]
    rows = math.ceil(len(tests) / 5)  # for each size
    columns = math.ceil(len(tests) / rows)
    figure, axes = _canvas(
        len(sizes) * rows, columns, 2.5 if columns > 2 else 3.3, sharex=True, sharey=True
    )
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(labels)))
    levels = np.linspace(0, 1, 101)
    for row, n in zip(axes.reshape(len(sizes), -1), sizes, strict=True):
        for ax in row[len(tests) :]:
            ax.remove()
        by_cell = dict(list(view.at(curves, n).groupby(["test", "scenario"])))
        for ax, test in zip(row, tests, strict=False):
            used = view.at(rates, n).query("test == @test")["replicates"].median()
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


def _rate_pictures(view: SettingView, looks: LineStyles) -> Iterator[Picture]:
    main, against_n = (by_parameter(view), view.sizes, ""), (by_size(view), [None], "_by_n")
    layouts: list[tuple[list[Panel], Any, str]] = [main, against_n]
    if against_n[0] and len(view.labels) == len(view.entry["groups"]) == 1:  # only n varies
        layouts = [(*against_n[:2], "")]
    for panels, sizes, suffix in layouts:
        caption = f"{view.measure}s with 95% Wilson intervals."
        yield from _pictures(panels, sizes, _RATES, looks, view.stem + suffix, caption)
    for panels, sizes, suffix in layouts:
        caption = (
            "Size-adjusted power, with 95% intervals that allow for the critical value's error."
        )
        name = f"{view.stem}_adjusted{suffix}"
        yield from _pictures(adjusted(panels), sizes, _ADJUSTED, looks, name, caption)


def _null_pictures(view: SettingView, looks: LineStyles) -> Iterator[Picture]:
    curves = [
        panel
        for panel in by_parameter(view)
        if panel.is_null and panel.axis != SCENARIO and panel.rates["mean_df"].notna().any()
    ]
    caption = "Mean statistics with 95% intervals, beside the means of their χ² references."
    yield from _pictures(curves, view.sizes, _MEANS, looks, f"{view.stem}_mean_statistic", caption)
    for groups in view.entry["groups"][:_MOST_FIGURES]:
        name = f"{view.stem}_pvalues" + f"_g{groups}" * (len(view.entry["groups"]) > 1)
        caption = f"Null p-values against the uniform law and its pointwise band, at G = {groups}."
        if len(view.null_labels) > _MOST_CURVES:
            caption += f" Only the first {_MOST_CURVES} scenarios are drawn."
        yield Picture(name, caption, "pvalues", view.name, partial(_null_pvalues, view, groups))


def _side_by_side(name: str, views: list[SettingView], looks: LineStyles) -> Iterator[Picture]:
    """The first panel of each setting."""
    columns = len(views) if len(views) <= _MOST_COLUMNS else 3
    panels = [by_parameter(view) for view in views]
    for n in sorted(set.intersection(*(set(view.entry["n"]) for view in views))):
        first = [next(x for x in own if n in x.rates["n"].to_numpy()) for own in panels]
        tiles = [
            Tile(
                replace(x, title=joined(x.view.title, x.title)).at(n), x.categories, rate_scale([x])
            )
            for x in first
        ]
        caption = f"Rejection rates at n = {n}, with 95% Wilson intervals."
        draw = partial(_page, tiles, columns, _RATES, looks, None)
        yield Picture(f"{file_name(name)}_n{n}", caption, "rates", None, draw)


def pictures(run: Run) -> list[Picture]:
    """Every figure of a run, not yet drawn."""
    views = {view.name: view for view in setting_views(run)}
    looks, found = line_styles_of(list(views.values())), list[Picture]()
    for name, members in run.manifest["panels"].items():
        found += _side_by_side(name, [views[member] for member in members], looks)
    for view in views.values():
        found += _rate_pictures(view, looks)
        found += _null_pictures(view, looks) if view.null_labels else []
    return found
