"""The tests that sum residuals within groups of fitted means: GHL, naive HL and classic HL."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ghlsim.array_types import Floats, Ints
from ghlsim.glm import status as why
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.outcome import Outcome
from ghlsim.kernels.groups import assign_groups, group_totals, residual_covariance
from ghlsim.kernels.spectrum import spectrum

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
        by_size = grouping == "size"
        weight = fits.data.count if by_size else fits.variance
        return cls(fits, groups, *assign_groups(fits.mu, fits.mu_order, weight, groups, by_size))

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
            self.labels, self.variance, fits.slope, fits.basis, fits.information_root
        )

    @cached_property
    def noise(self) -> Floats:
        return ROUNDING * self.variance.max(axis=-1)


def _chi_squared(groups: Groups, quadratic_form: Floats, df: Ints) -> Outcome:
    outcome = Outcome.blank(len(df))
    outcome.statistic[:] = quadratic_form / groups.fits.dispersion
    outcome.df[:] = df
    outcome.pvalue[:] = chdtrc(outcome.df, outcome.statistic)
    outcome.refuse(df < 1, why.TOO_FEW_GROUPS)
    largest = groups.covariance.diagonal(axis1=1, axis2=2).max(axis=-1)
    outcome.refuse(~(largest > groups.noise), why.SATURATED)
    return outcome


def _ghl(groups: Groups, trim: float) -> Outcome:
    """Sᵀ Σ⁺ S on rank(Σ) degrees of freedom; eigenvalues under `trim` × the largest count as 0."""
    eigenvalues, components = spectrum(groups.covariance, groups.residual)
    counted = eigenvalues > np.maximum(trim * eigenvalues.max(axis=-1), groups.noise)[:, None]
    terms = np.divide(components**2, eigenvalues, where=counted, out=np.zeros(counted.shape))
    return _chi_squared(groups, terms.sum(axis=-1), counted.sum(axis=-1))


def _pearson(groups: Groups, variance: Floats) -> Outcome:
    filled = variance > 0
    terms = np.divide(groups.residual**2, variance, where=filled, out=np.zeros(filled.shape))
    return _chi_squared(groups, terms.sum(axis=-1), groups.used - 2)


def classic_variance(groups: Groups) -> Floats:
    """n π̄ (1 − π̄) for each group."""
    data = groups.fits.data
    size = groups.total(data.weight)
    expected = groups.total(data.weighted(groups.fits.mu))
    variance = np.divide(expected * (size - expected), size, where=size > 0, out=size.copy())
    # It is never under A, unless the mean probability has rounded to 0 or 1.
    return np.maximum(variance, groups.variance)


def grouped_test(test: str, groups: Groups, options: Any) -> Outcome:
    if test == "ghl":
        return _ghl(groups, options.trim)
    return _pearson(groups, groups.variance if test == "naive_hl" else classic_variance(groups))
