"""Rows in groups of neighbouring fitted means, and their totals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.glm.batch import FitBatch, without_repeats
from ghlsim.glm.zero_models.count_model import RESIDUAL
from ghlsim.gof.scores.counts import CountScores
from ghlsim.kernels.grouping import (
    AS_R,
    AS_SAS,
    AS_STATA,
    BY_SIZE,
    BY_VARIANCE,
    TIE,
    assign_groups,
    residual_covariance,
)
from ghlsim.support.arrays import Floats, Ints

_RULES = {"variance": BY_VARIANCE, "size": BY_SIZE, "r": AS_R, "stata": AS_STATA, "sas": AS_SAS}
_ROUNDING = 1e-11  # the error in Σ, as a share of the largest group variance


def group_totals(labels: Ints, values: Floats, groups: int) -> Floats:
    """Sum each replicate's values by their labels. The result is (replicate, group)."""
    replicates = len(labels)
    cells = labels
    if replicates > 1:  # each gets its own labels
        cells = labels + groups * np.arange(replicates)[:, None]
    totals = np.bincount(cells.ravel(), weights=values.ravel(), minlength=replicates * groups)
    return np.reshape(totals, (replicates, groups)).astype(float)


def _by_width(probabilities: Floats, groups: int) -> tuple[Ints, Ints]:
    """Label the rows by the intervals (0, 1/G], (1/G, 2/G] and so on, and count those in use."""
    # A probability on a cut stays below it, however it was rounded.
    cuts = np.arange(1, groups) / groups * (1 + TIE)
    intervals = np.searchsorted(cuts, probabilities)
    is_used = group_totals(intervals, np.ones(intervals.shape), groups) > 0
    labels = np.take_along_axis(is_used.cumsum(axis=-1) - 1, intervals, axis=-1)
    return labels, is_used.sum(axis=-1)


@dataclass(frozen=True)
class Groups:
    """The groups of each fit in a batch.

    Totals are (replicate, group), padded with zeros where a replicate has fewer groups.
    """

    fits: FitBatch
    requested: int
    labels: Ints  # each row's group, counted from the lowest mean
    used: Ints  # how many groups each replicate has; ties can leave fewer than were requested

    @classmethod
    def of(cls, fits: FitBatch, groups: int, grouping: str) -> "Groups":
        if grouping == "width":
            return cls(fits, groups, *_by_width(fits.mu, groups))
        weight = fits.variance if grouping == "variance" else fits.data.count
        labels, used = assign_groups(fits.mu, fits.mu_order, weight, groups, _RULES[grouping])
        return cls(fits, groups, labels, used)

    def total(self, values: Floats) -> Floats:
        return group_totals(self.labels, values, self.requested)

    @cached_property
    def residual(self) -> Floats:
        """S: each group's observed total, less its expected one."""
        return self.total(self.fits.residual)

    @cached_property
    def variance(self) -> Floats:
        """A: the variance of S if the coefficients were known, without the dispersion."""
        return self.total(self.fits.variance)

    @cached_property
    def covariance(self) -> Floats:
        """Σ: the covariance of S once the coefficients are estimated, without the dispersion."""
        if self.fits.estimation.zeros:
            is_in_group = self.labels == np.arange(self.requested)[:, None]
            return CountScores.of(self.fits).totals(RESIDUAL, is_in_group).covariance[None]
        return residual_covariance(
            labels=self.labels,
            variance=self.variance,
            slope=self.fits.slope,
            basis=without_repeats(self.fits.basis),
            lower=self.fits.information_root,
        )

    @cached_property
    def rounding_error(self) -> Floats:
        """The size under which an entry or eigenvalue of Σ cannot be told from 0."""
        return _ROUNDING * self.variance.max(axis=-1)
