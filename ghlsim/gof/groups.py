"""Rows in groups of neighbouring fitted means, and their totals."""

from dataclasses import dataclass
from functools import cached_property

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import FitBatch, distinct
from ghlsim.kernels.grouping import (
    AS_R,
    AS_SAS,
    AS_STATA,
    BY_SIZE,
    BY_VARIANCE,
    assign_groups,
    group_totals,
    residual_covariance,
)

_RULES = {"variance": BY_VARIANCE, "size": BY_SIZE, "r": AS_R, "stata": AS_STATA, "sas": AS_SAS}
ROUNDING = 1e-11  # of Σ, as a share of the largest group variance


@dataclass(frozen=True)
class Groups:
    """Totals are (replicate, group), padded with zeros where a replicate has fewer groups."""

    fits: FitBatch
    requested: int
    labels: Ints
    used: Ints

    @classmethod
    def of(cls, fits: FitBatch, groups: int, grouping: str) -> "Groups":
        weight = fits.variance if grouping == "variance" else fits.data.count
        return cls(
            fits, groups, *assign_groups(fits.mu, fits.mu_order, weight, groups, _RULES[grouping])
        )

    def total(self, values: Floats) -> Floats:
        return group_totals(self.labels, values, self.requested)

    @cached_property
    def residual(self) -> Floats:
        return self.total(self.fits.residual)

    @cached_property
    def variance(self) -> Floats:
        """A, without the dispersion."""
        return self.total(self.fits.variance)

    @cached_property
    def covariance(self) -> Floats:
        """Σ, without the dispersion."""
        fits = self.fits
        return residual_covariance(
            self.labels, self.variance, fits.slope, distinct(fits.basis), fits.information_root
        )

    @cached_property
    def noise(self) -> Floats:
        return ROUNDING * self.variance.max(axis=-1)
