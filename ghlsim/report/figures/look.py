"""A setting's `figure`, and fitting text into the room that it leaves."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator

from ghlsim.report.tables.views import SettingView
from ghlsim.support.arrays import Floats
from ghlsim.support.text import has_math, rendered, words_of

_NARROW = 5  # inches, under which the text is smaller
PLAIN_TEXT: Any = {"text.parse_math": False, "text.usetex": False}  # a user's $ stays a $
_GAP = 0.06  # inches between two labels
_MOST_TICKS = 8  # at the values themselves
_LONGEST_LABEL = 2.0  # inches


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
