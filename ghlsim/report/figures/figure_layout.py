"""Laying out panels on a page, with their legend and title."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.report.figures.line_styles import LineStyles
from ghlsim.report.figures.panels import Panel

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

MOST_ROWS = 4  # of panels on a page
MOST_COLUMNS = 4


@dataclass(frozen=True)
class Measure:
    """What a figure has on its vertical axes."""

    kind: str
    draw: Callable[[Axes, Panel, list[str], LineStyles, float], None]
    scale: Callable[[Sequence[Panel]], float]
    label: str = ""  # by default, a size or a rejection rate


@dataclass(frozen=True)
class Tile:
    """A panel in its place on a page."""

    panel: Panel
    categories: list[str]
    top: float


def blank_page(
    rows: int, columns: int, panel_width: float, share_axes: bool = False
) -> tuple[Figure, Any]:
    """Make a figure and its grid of axes. The width is in inches."""
    size = (max(columns * panel_width + 0.5, 5.2), rows * 2.8 + 0.9)
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=share_axes, sharey=share_axes)
    return figure, axes


def _legend_entries(figure: Figure) -> dict[str, Any]:
    """Gather each label once: first the series, which start with a space, and then other marks."""
    handles = {}
    series = set()
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            handles[label.strip()] = handle
            if label.startswith(" "):
                series.add(label.strip())
    in_order = sorted(handles, key=lambda label: label not in series)
    return {label: handles[label] for label in in_order}


def add_legend_and_title(figure: Figure, title: str | None) -> None:
    entries = _legend_entries(figure)
    lengths = [len(label) for label in entries]
    longest = max(lengths, default=1)
    average = sum(lengths) / max(len(lengths), 1)
    column_inches = 0.7 + 0.065 * (longest + average) / 2
    figure.legend(
        entries.values(),
        [f" {label}" for label in entries],
        loc="outside lower center",
        ncols=max(1, int(figure.get_figwidth() / column_inches)),
        handlelength=2.8,
        columnspacing=1.2,
        handletextpad=0.3,
    )
    if title:
        characters = int(figure.get_figwidth() * 11)
        figure.suptitle(textwrap.fill(title, characters, max_lines=3), fontsize=11)


def _panel_width(tiles: list[Tile], has_title: bool) -> float:
    """Widen the panels where many scenarios and tests stand side by side."""
    width = 3.3 if has_title else 2.9
    for tile in tiles:
        inches_a_scenario = max(0.3, 0.11 * len(tile.panel.view.entry["tests"]))
        width = max(width, len(tile.categories) * inches_a_scenario)
    return min(width, 7)


def _can_share_scale(tile: Tile, left: Tile) -> bool:
    is_alike = left.top == tile.top and left.panel.is_null == tile.panel.is_null
    return bool(is_alike and not left.panel.rates.empty)


def draw_page(
    tiles: list[Tile], columns: int, measure: Measure, styles: LineStyles, title: str | None
) -> Figure:
    rows = math.ceil(len(tiles) / columns)
    figure, grid = blank_page(rows, columns, _panel_width(tiles, has_title=bool(title)))
    with_slanted_labels = {
        k // columns for k, x in enumerate(tiles) if sum(map(len, x.categories)) > 30
    }
    figure.set_figheight(figure.get_figheight() + 0.9 * len(with_slanted_labels))
    axes = list(grid.flat)
    for ax in axes[len(tiles) :]:
        ax.remove()

    for k, tile in enumerate(tiles):
        ax = axes[k]
        panel = tile.panel
        if panel.rates.empty:  # its scenarios lack this column's n
            ax.set_axis_off()
            continue
        starts_row = k % columns == 0
        if not starts_row and _can_share_scale(tile, left=tiles[k - 1]):
            ax.sharey(axes[k - 1])
            ax.tick_params(labelleft=False)
        elif starts_row or title:
            usual_label = "Type 1 error rate" if panel.is_null else "Rejection rate"
            ax.set_ylabel(measure.label or usual_label)
        measure.draw(ax, panel, tile.categories, styles, tile.top)
        ax.set_title(textwrap.fill(panel.title, 40, max_lines=3))
    add_legend_and_title(figure, title)
    return figure
