"""How a figure looks: its sizes, its text, and the layout of its panels and legend."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator, MaxNLocator

from ghlsim.report.tables.views import SettingView
from ghlsim.support.arrays import Floats
from ghlsim.support.text import has_math, rendered, words_of

_NARROW = 5  # inches, under which the text is smaller
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}  # a user's $ stays a $
_GAP = 0.06  # inches between two labels
_MOST_TICKS = 8  # at the values themselves
_LONGEST_LABEL = 2.0  # inches
MOST_ROWS = 4  # of panels on a page
MOST_COLUMNS = 4
# Inches, in a figure whose size is given.
_LEAST_PANEL_WIDTH = 1.5
_LEAST_PANEL_HEIGHT = 1.5
_FOR_LEGEND_AND_TITLE = 0.7
_LEAST_FOR_A_CATEGORY = 0.16
_HANDLE = 2.8  # the length of a legend's line, in units of its font size


@dataclass(frozen=True)
class Look:
    width: float | None = None  # in inches; None leaves it to the figure's content
    height: float | None = None
    grey: bool = False
    title: bool | str = True

    @property
    def is_narrow(self) -> bool:
        return self.width is not None and self.width < _NARROW

    @property
    def style(self) -> Any:
        """matplotlib's settings. No text is smaller than 7.5 points."""
        size = 8 if self.is_narrow else 9
        return {
            "font.size": size,
            "legend.fontsize": 7.5 if self.is_narrow else size,
            "axes.titlesize": size if self.is_narrow else 9.5,
            "axes.titlepad": 8,
            "figure.titlesize": 9 if self.is_narrow else 11,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
            "lines.linewidth": 1.2,
            "lines.markersize": 4,
            "pdf.fonttype": 42,
            **PLAIN_TEXT,
        }


def look_of(view: SettingView) -> Look:
    return Look(**view.entry["presentation"]["figure"])


def for_mathtext(text: str) -> str:
    """Write a label for matplotlib's parser of mathematics, which must find only what is marked."""

    def as_text(part: str) -> str:
        # A backslash just before a dollar sign would hide it.
        return part.replace("\\", "\\\u200a").replace("$", r"\$")

    return rendered(text, as_text, as_math=lambda source: f"${source}$")


def typeset(artist: Artist) -> None:
    """Turn on the mathematics in those of an artist's texts that have some."""
    for text in artist.findobj(Text):
        if has_math(text.get_text()):
            text.set_text(for_mathtext(text.get_text()))
            text.set_parse_math(True)


def inches_of(text: str, size: Any) -> float:
    """Measure a line of text at a font size."""
    is_math = has_math(text)
    shown = for_mathtext(text) if is_math else text
    font = FontProperties(size=size)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `give_fonts` sees to that later
        return float(text_to_path.get_text_width_height_descent(shown, font, is_math)[0]) / 72


def shortened(text: str, inches: float, size: Any) -> str:
    """Cut out the middle of a text that is too long. Mathematics cannot be cut."""
    kept = len(text)
    short = text
    while not has_math(text) and kept > 2 and inches_of(short, size) > inches:
        kept = min(kept - 1, int(kept * inches / inches_of(short, size)) + 1)
        short = f"{text[: (kept + 1) // 2]}…{text[len(text) - kept // 2 :]}"
    return short


def wrapped(text: str, inches: float, size: Any, most_lines: int = 3) -> str:
    """Break a text into lines that are at most so wide."""
    words: list[str] = []
    for word in words_of(text):
        if words and (word == "=" or words[-1].endswith(" =")):  # as in "n = 100"
            words[-1] += f" {word}"
        else:
            words.append(word)

    lines: list[str] = []
    for word in words:
        is_last_line = len(lines) == most_lines
        if lines and (is_last_line or inches_of(f"{lines[-1]} {word}", size) <= inches):
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return "\n".join(shortened(line, inches, size) for line in lines)


def inches_across(ax: Axes) -> float:
    """Estimate a panel's width before the layout is settled, and err on the narrow side."""
    return 0.9 * ax.bbox.width / ax.figure.dpi


def _looks_geometric(ticks: Floats) -> bool:
    """Say whether wide-ranging values are nearer to a geometric series than an arithmetic one."""
    if len(ticks) <= 2 or ticks[0] <= 0 or ticks[-1] < 8 * ticks[0]:
        return False
    unevenness_of_ratios = np.ptp(np.diff(np.log(ticks)))
    unevenness_of_steps = np.ptp(np.diff(ticks)) / np.ptp(ticks)
    return bool(unevenness_of_ratios < unevenness_of_steps)


def _thinned(ax: Axes, ticks: Floats) -> list[str]:
    """Label the ends, and as many ticks between them as there is room for."""
    places = (ax.transScale + ax.transLimits).transform(np.c_[ticks, np.ones(len(ticks))])[:, 0]
    places = places * inches_across(ax)
    texts = [f"{x:.0f}" if x % 1 == 0 and abs(x) < 1e7 else f"{x:.4g}" for x in ticks]
    widths = [inches_of(text, matplotlib.rcParams["xtick.labelsize"]) for text in texts]
    kept: list[int] = []
    for k in [0, *reversed(range(1, len(ticks)))]:
        gaps = [abs(places[k] - places[j]) - (widths[k] + widths[j]) / 2 for j in kept]
        if min(gaps, default=_GAP) >= _GAP:
            kept.append(k)
    return [text if k in kept else "" for k, text in enumerate(texts)]


def label_numbers(ax: Axes, values: Floats, logarithmic: bool | None = None) -> None:
    """Put ticks at the values if they are few, and otherwise at round numbers."""
    ticks = np.unique(values)
    if logarithmic or (logarithmic is None and _looks_geometric(ticks)):
        ax.set_xscale("log")
        ax.minorticks_off()
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    low, high = ax.get_xlim()
    if len(ticks) > _MOST_TICKS:
        round_ticks = np.array([x for x in ax.get_xticks() if low <= x <= high])
        ticks = np.round(round_ticks, 12) if len(round_ticks) > 1 else ticks[[0, -1]]
    if len(ticks):
        ax.set_xticks(ticks, _thinned(ax, ticks))


def label_categories(ax: Axes, labels: Sequence[str], is_upright: bool) -> None:
    """Name the categories. If they do not fit, they are slanted, or else set upright."""
    size = matplotlib.rcParams["xtick.labelsize"]
    room = inches_across(ax) / (len(labels) + 0.2) - _GAP
    fits = all(inches_of(label, size) <= room for label in labels)
    longest = _LONGEST_LABEL
    if is_upright:
        longest = min(longest, 0.25 * ax.figure.bbox.height / ax.figure.dpi)
    texts = list(labels) if fits else [shortened(label, longest, size) for label in labels]
    any_math = any(map(has_math, texts))
    if any_math:
        texts = [for_mathtext(text) for text in texts]
    ax.set_xticks(range(len(texts)), texts, parse_math=any_math)
    ax.set_xlim(-0.6, len(texts) - 0.4)
    if fits:
        return
    for text in ax.get_xticklabels():
        if is_upright:
            text.set(rotation=90)
        else:
            text.set(rotation=40, ha="right", rotation_mode="anchor")


@dataclass(frozen=True, kw_only=True)
class Tile:
    """A panel, ready to be drawn anywhere."""

    draw: Callable[[Axes], None] | None  # None leaves its place empty
    title: str
    x_label: str
    y_label: str
    scale: Hashable  # neighbours with the same one share their vertical axis
    width: float  # the inches that it would like
    height: float = 2.8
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
        row_height = max(tile.height for tile in self.tiles)
        if look.is_narrow:
            row_height = max(row_height - 1, 1.8)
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
    # By default the ticks follow the panel's size, and could widen after the layout is settled.
    ax.yaxis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10]))
    tile.draw(ax)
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
