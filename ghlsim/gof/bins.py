"""Rows in bins along a variable, which keeps a plot legible at any size."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels.grouping import BY_SIZE, BY_VARIANCE, assign_groups
from ghlsim.kernels.sorting import sort_order

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Bins:
    """For a single fit, whose arrays are (1, row). Ties are kept together."""

    labels: Ints
    count: Floats

    @classmethod
    def along(
        cls, values: Floats, count: Floats, bins: int | None = None, weight: Floats | None = None
    ) -> "Bins":
        """4 to 25 bins by default, equal in `weight` or else in `count`, the observations."""
        bins = bins or int(np.clip(np.sqrt(count.sum()) / 1.5, 4, 25))
        values, shares = np.ascontiguousarray(values), count if weight is None else weight
        rule = BY_SIZE if weight is None else BY_VARIANCE
        return cls(assign_groups(values, sort_order(values), shares, bins, rule)[0][0], count)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.labels, values[0]).astype(float)

    def mean(self, values: Floats) -> Floats:
        return self.total(values * self.count) / self.total(self.count)


def scale_to_fit(ax: "Axes", axis: str, values: Any) -> None:
    """Use a logarithmic axis for positive values that span orders of magnitude."""
    if np.min(values) > 0 and np.max(values) > 30 * np.min(values):
        ax.set(**{f"{axis}scale": "log"})
