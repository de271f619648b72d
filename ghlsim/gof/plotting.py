"""What the tests' plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OBSERVED_COLOUR = "#0072B2"
MARKED_COLOUR = "#D55E00"
NULL_COLOUR = "#BBBBBB"
NORMAL_95_POINT = 1.96


def draw_bounds(ax: "Axes", bound: float, label: str, both_sides: bool = True) -> None:
    ax.axhline(bound, color="0.2", linestyle="--", linewidth=1, label=label)
    if both_sides:
        ax.axhline(-bound, color="0.2", linestyle="--", linewidth=1)


def draw_band(ax: "Axes", x: Any, low: Any, high: Any, label: str) -> None:
    ax.fill_between(x, low, high, color=NULL_COLOUR, alpha=0.5, linewidth=0, label=label)


def use_log_scale_if_wide(ax: "Axes", axis: str, values: Any) -> None:
    """Make the "x" or "y" axis logarithmic for positive values that span orders of magnitude."""
    if np.min(values) > 0 and np.max(values) > 30 * np.min(values):
        ax.set(**{f"{axis}scale": "log"})
