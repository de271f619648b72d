"""Laying out panels on a page, with their legend and title."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ghlsim.report.figures.look import Look, inches_across, inches_of, shortened, typeset, wrapped

MOST_ROWS = 4  # of panels on a page
MOST_COLUMNS = 4
# Inches, in a figure whose size is given.
_LEAST_PANEL_WIDTH = 1.5
_LEAST_PANEL_HEIGHT = 1.5
_FOR_LEGEND_AND_TITLE = 0.7
_LEAST_FOR_A_CATEGORY = 0.16
_HANDLE = 2.8  # the length of a legend's line, in units of its font size


@dataclass(frozen=True, kw_only=True)
class Tile:
    """A panel, ready to be drawn anywhere."""

    draw: Callable[[Axes], None] | None  # None leaves its place empty
    title: str
    x_label: str
    y_label: str
    scale: Hashable  # neighbours with the same one share their vertical axis
    width: float  # the inches that it would like
    categories: tuple[str, ...] = ()  # on its horizontal axis


@dataclass(frozen=True)
class Page:
    tiles: list[Tile]
    columns: int

    @property
    def rows(self) -> int:
        return math.ceil(len(self.tiles) / self.columns)

    def split_to_fit(self, look: Look) -> list["Page"]:
        """Make as many pages as a figure of the given size needs."""
        columns = self.columns
        if look.width is not None:
            categories = max(len(tile.categories) for tile in self.tiles)
            least = max(_LEAST_PANEL_WIDTH, 0.5 + _LEAST_FOR_A_CATEGORY * categories)
            columns = max(min(columns, int(look.width / least)), 1)
        rows = self.rows if columns == self.columns else MOST_ROWS
        if look.height is not None:
            rows = max(int((look.height - _FOR_LEGEND_AND_TITLE) / _LEAST_PANEL_HEIGHT), 1)
        size = rows * columns
        pieces = [self.tiles[start : start + size] for start in range(0, len(self.tiles), size)]
        return [Page(x, min(columns, len(x))) for x in pieces if any(tile.draw for tile in x)]

    def size(self, look: Look) -> tuple[float, float]:
        width = look.width or max(self.columns * max(x.width for x in self.tiles) + 0.5, 5.2)
        has_long_labels = [sum(map(len, tile.categories)) > 30 for tile in self.tiles]
        slanted_rows = {k // self.columns for k, is_long in enumerate(has_long_labels) if is_long}
        row_height = 1.8 if look.is_narrow else 2.8
        return width, look.height or self.rows * row_height + 0.9 * (1 + len(slanted_rows))


def legend_entries(axes: Iterable[Axes]) -> dict[str, Any]:
    """Gather each label once: first the series, which start with a space, and then other marks."""
    handles: dict[str, Any] = {}
    series = set()
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            handles.setdefault(label.strip(), handle)
            if label.startswith(" "):
                series.add(label.strip())
    in_order = sorted(handles, key=lambda label: label not in series)
    return {f" {label}": handles[label] for label in in_order}


def _legend_columns(widths: list[float], room: float) -> int:
    """Find the most columns that fit. matplotlib fills the first ones first."""
    for columns in range(len(widths), 1, -1):
        fewest, longer = divmod(len(widths), columns)
        total = 0.0
        start = 0
        for column in range(columns):
            stop = start + fewest + (column < longer)
            total += max(widths[start:stop])
            start = stop
        if total <= room:
            return columns
    return 1


def _add_legend(figure: Figure) -> None:
    entries = legend_entries(figure.axes)
    size = matplotlib.rcParams["legend.fontsize"]
    beside_text = (_HANDLE + 1.3) * inches_of("M", size) * 1.16  # in DejaVu Sans, M is 0.86 em
    room = figure.get_figwidth() - 0.1
    labels = [shortened(label, room - beside_text, size) for label in entries]
    widths = [inches_of(label, size) + beside_text for label in labels]
    figure.legend(
        entries.values(),
        labels,
        loc="outside lower center",
        ncols=_legend_columns(widths, room),
        handlelength=_HANDLE,
        columnspacing=1,
        handletextpad=0.3,
        labelspacing=0.35,
        borderpad=0.1,
    )


def draw_tile(ax: Axes, tile: Tile, with_y_label: bool, inches_up: float) -> None:
    assert tile.draw is not None
    tile.draw(ax)
    # By default the ticks follow the panel's size, and could widen after the layout is settled.
    ax.yaxis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10]))
    size = matplotlib.rcParams["axes.labelsize"]
    across = inches_across(ax) / 0.9
    ax.set_title(wrapped(tile.title, across, matplotlib.rcParams["axes.titlesize"]))
    ax.set_xlabel(wrapped(tile.x_label, across, size, most_lines=2))
    if with_y_label:
        ax.set_ylabel(wrapped(tile.y_label, inches_up, size, most_lines=2))


def draw_page(figure: Figure, page: Page, title: str | None) -> None:
    axes = list(figure.subplots(page.rows, page.columns, squeeze=False).flat)
    for ax in axes[len(page.tiles) :]:
        ax.remove()
    inches_up = (figure.get_figheight() - _FOR_LEGEND_AND_TITLE) / page.rows - 0.4
    for k, tile in enumerate(page.tiles):
        ax = axes[k]
        if tile.draw is None:  # its scenarios lack this column's n
            ax.set_axis_off()
            continue
        left = None if k % page.columns == 0 else page.tiles[k - 1]
        shares_scale = left is not None and left.draw is not None and left.scale == tile.scale
        if shares_scale:
            ax.sharey(axes[k - 1])
            ax.tick_params(labelleft=False)
        repeats_label = left is not None and left.draw is not None and left.y_label == tile.y_label
        draw_tile(ax, tile, with_y_label=not repeats_label, inches_up=inches_up)
    _add_legend(figure)
    if title:
        size = matplotlib.rcParams["figure.titlesize"]
        figure.suptitle(wrapped(title, figure.get_figwidth() - 0.2, size))
    typeset(figure)
