"""What the tests' plots share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OBSERVED, NULL = "#0072B2", "#BBBBBB"
NORMAL_POINT = 1.96


def draw_bounds(ax: "Axes", bound: float, label: str, both_sides: bool = True) -> None:
    ax.axhline(bound, color="0.2", linestyle="--", linewidth=1, label=label)
    if both_sides:
        ax.axhline(-bound, color="0.2", linestyle="--", linewidth=1)
