"""Measures of how far a fit is from the large samples that the tests' theory assumes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch, normal_tail_error, shape_of
from ghlsim.glm.resample.special_draws import has_non_normal_errors, pearson_residuals
from ghlsim.glm.zero_models.count_model import RESIDUAL, SQUARE
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.kernels.grouping import TIE
from ghlsim.support.arrays import Bools, Floats, Ints


class Cumulants(NamedTuple):
    """The cumulants of each row's residual under the model, as (replicate, row)."""

    variance: Floats
    third: Floats
    fourth: Floats


@dataclass(frozen=True)
class FitMeasures:
    """The quantities that `thresholds.py` sets limits on, with a value for each fit of a batch."""

    fit: FitBatch

    @cached_property
    def coefficients(self) -> Ints:
        if isinstance(self.fit, ZeroModelFit):
            return np.array([self.fit.coefficient_count])
        return self.fit.kept.sum(axis=-1)

    @cached_property
    def observations(self) -> Floats:
        """The number of rows, each as often as its frequency. Trials do not add to it."""
        return self.fit.residual_df + self.coefficients

    @cached_property
    def residuals_per_row(self) -> Floats:
        """How many independent residuals each row has."""
        if self.fit.independent_trials:
            return self.fit.data.count
        return self.fit.data.frequency_or_ones

    @cached_property
    def distinct_fitted_values(self) -> Ints:
        ascending = np.take_along_axis(self.fit.mu, self.fit.mu_order, axis=-1)
        is_step = np.diff(ascending) > TIE * np.abs(ascending[:, 1:])
        return 1 + is_step.sum(axis=-1)

    @cached_property
    def events(self) -> Floats:
        """ΣV(μ) / φ, which is about the number of events, or of the rarer outcome.

        It is infinite for a continuous family, where no row is short of information.
        """
        if not self.fit.family.is_discrete:
            return np.full(len(self.fit), np.inf)
        return self.fit.variance.sum(axis=-1) / self.fit.dispersion

    @cached_property
    def cumulants(self) -> Cumulants:
        """In an exponential family, they are φV, φ²VV′ and φ³V(V′² + VV″)."""
        fit = self.fit
        if isinstance(fit, ZeroModelFit):
            return Cumulants(
                variance=fit.variance,
                third=fit.variance * fit.sums.covariance(RESIDUAL, SQUARE),
                fourth=fit.variance**2 * (fit.sums.covariance(SQUARE, SQUARE) - 2),
            )
        dispersion = fit.dispersion[:, None]
        slope, curvature = fit.family.variance_slopes(fit.mu)
        if fit.family.is_discrete and (dispersion > 1).any():
            # Overdispersed counts are taken to be as skewed as negative binomial ones.
            slope = slope * (2 - 1 / np.maximum(dispersion, 1))
        variance = dispersion * fit.variance
        variance_function = fit.variance / fit.data.weight
        return Cumulants(
            variance=variance,
            third=variance * dispersion * slope,
            fourth=variance * dispersion**2 * (slope**2 + curvature * variance_function),
        )

    @cached_property
    def skewness(self) -> Floats:
        """The skewness of the sum of all the residuals, without its sign."""
        cumulants = self.cumulants
        return np.abs(cumulants.third.sum(axis=-1)) / cumulants.variance.sum(axis=-1) ** 1.5

    @cached_property
    def squares_error(self) -> Floats:
        """The relative standard error of Σe². A square has the variance κ₄ + 2κ₂²."""
        cumulants = self.cumulants
        variances = cumulants.fourth + 2 * cumulants.variance**2 / self.residuals_per_row
        return np.sqrt(np.maximum(variances.sum(axis=-1), 0)) / cumulants.variance.sum(axis=-1)

    @cached_property
    def squared_pearson_variance(self) -> Floats:
        """The variance of one observation's squared Pearson residual: its excess kurtosis + 2."""
        cumulants = self.cumulants
        # A row's cumulants are totals over its frequency, which divides the kurtosis by that.
        kurtosis = self.fit.data.frequency_or_ones * cumulants.fourth / cumulants.variance**2
        return kurtosis + 2

    def average(self, values: Floats) -> Floats:
        """Average each row's value over the observations."""
        return (self.fit.data.frequency_or_ones * values).sum(axis=-1) / self.observations

    @cached_property
    def pearson_error(self) -> Floats:
        """The relative standard error of Pearson's estimate of the dispersion."""
        mean_variance = np.maximum(self.average(self.squared_pearson_variance), 0)
        return np.sqrt(mean_variance / self.fit.residual_df)

    @property
    def tail_weight(self) -> Floats:
        """About the mean variance of a squared Pearson residual. It is 2 for normal errors."""
        return self.observations * self.pearson_error**2

    @property
    def deviance_shift(self) -> Floats:
        """About how far the deviance's mean is above that of χ², in its standard deviations.

        A row adds Bartlett's (5ρ₃² − 3ρ₄) / 12, which is 1 / (6μ) for a Poisson count. That
        expansion fails for the smallest counts, so no row adds more than 1.
        """
        cumulants = self.cumulants
        skewness_squared = cumulants.third**2 / (cumulants.variance**2 * cumulants.variance)
        skewness_squared = self.fit.data.frequency_or_ones * skewness_squared
        kurtosis = self.squared_pearson_variance - 2
        excess = np.minimum((5 * skewness_squared - 3 * kurtosis) / 12, 1)
        return self.observations * self.average(excess) / np.sqrt(2 * self.fit.residual_df)

    @property
    def dispersion_error(self) -> Floats:
        """The relative standard error of the fit's dispersion, which is 0 if that is known."""
        if self.fit.dispersion_estimated:
            return self.pearson_error
        return np.zeros(len(self.fit))

    @cached_property
    def errors_are_not_normal(self) -> Bools:
        return has_non_normal_errors(self.fit)

    @cached_property
    def bias_from_skewed_errors(self) -> Floats:
        """The bias of the variance test's z-score, for least squares with non-normal errors.

        A large error raises its own fitted value. If the errors are skewed, and the covariates
        explain little, the largest fitted values are then those of the largest errors.
        """
        fit = self.fit
        if not self.errors_are_not_normal.any():
            return np.zeros(len(fit))
        errors = shape_of(pearson_residuals(fit), fit.data.frequency_or_ones)
        centred = fit.mu - np.average(fit.mu, weights=fit.data.weight, axis=-1, keepdims=True)
        explained = fit.data.weighted(centred**2).sum(axis=-1) / fit.dispersion
        sd = np.sqrt((errors.excess_kurtosis[:, 0] + 2) * explained)
        bias = np.abs(errors.skewness[:, 0]) * self.coefficients / sd
        return np.where(self.errors_are_not_normal, bias, 0)

    @cached_property
    def variance_test_tail_error(self) -> Floats:
        """How far off the variance test's tail is, for least squares with non-normal errors.

        The family says nothing of such errors, so this goes by the residuals. The statistic sums
        the products of their squares and the predictor, and takes its shape from both.
        """
        fit = self.fit
        if not self.errors_are_not_normal.any():
            return np.zeros(len(fit))
        frequency = fit.data.frequency_or_ones
        rows = self.observations[:, None]
        squares = shape_of(pearson_residuals(fit) ** 2, frequency)
        predictor = shape_of(fit.eta, frequency)
        skewness = squares.skewness * predictor.skewness / np.sqrt(rows)
        kurtosis = squares.excess_kurtosis * (predictor.excess_kurtosis + 3) / rows
        error = normal_tail_error(skewness, kurtosis, tests=1)[:, 0]
        return np.where(self.errors_are_not_normal, error, 0)
