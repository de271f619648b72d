"""Rows in bins along a variable, which keeps a plot legible at any size."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import FitBatch
from ghlsim.kernels.grouping import BY_SIZE, BY_VARIANCE, assign_groups
from ghlsim.kernels.sorting import sort_order


@dataclass(frozen=True)
class Bins:
    """The bins of a single fit, whose arrays are (1, row). Ties are kept together."""

    labels: Ints  # each row's bin
    count: Floats  # how many observations each row stands for

    @classmethod
    def along(
        cls, values: Floats, count: Floats, bins: int | None = None, weight: Floats | None = None
    ) -> "Bins":
        """Make bins of about equal `weight`, or else of equal `count`. There are 4 to 25."""
        if bins is None:
            bins = int(np.clip(np.sqrt(count.sum()) / 1.5, 4, 25))
        values = np.ascontiguousarray(values)
        order = sort_order(values)
        if weight is None:
            labels, _ = assign_groups(values, order, count, bins, BY_SIZE)
        else:
            labels, _ = assign_groups(values, order, weight, bins, BY_VARIANCE)
        return cls(labels[0], count)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.labels, values[0]).astype(float)

    def mean(self, values: Floats) -> Floats:
        return self.total(values * self.count) / self.total(self.count)


def variance_of_totals(fit: FitBatch, labels: Ints) -> Floats:
    """Return the variance of each bin's total residual, as if the coefficients were known.

    It is the model's or, with clusters, the sum of the squares of their totals in the bin.
    """
    if fit.data.clusters is None:
        return np.bincount(labels, fit.variance[0]) * fit.dispersion[0]
    totals = sparse.csr_array((fit.residual[0], (labels, fit.data.clusters[0])))  # it adds repeats
    return np.maximum((totals * totals).sum(axis=1), np.finfo(float).tiny)
