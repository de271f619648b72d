"""Labelling a horizontal axis so that nothing overprints."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ghlsim.array_types import Floats
from ghlsim.mathematics import has_math
from ghlsim.report.figures.look import for_mathtext, inches_of, shortened

_GAP = 0.06  # inches between two labels
_MOST_TICKS = 8  # at the values themselves
_LONGEST_LABEL = 2.0  # inches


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
