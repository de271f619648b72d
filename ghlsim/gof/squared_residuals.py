"""The squared Pearson residuals, from which the tests of the variance are made."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch


@dataclass(frozen=True)
class SquaredResiduals:
    """Arrays are (replicate, row), and describe one of the observations that a row stands for."""

    fits: FitBatch

    @cached_property
    def _row_dispersion(self) -> Floats:
        """φ / w, where w is the row's trials times its variance weight."""
        data = self.fits.data
        return self.fits.dispersion[:, None] / (data.precision_or_one * data.trials_or_one)

    @cached_property
    def _error_over_variance(self) -> Floats:
        """(y − μ) / V(μ)."""
        fits = self.fits
        return (fits.data.y - fits.mu) / fits.unit_variance

    @cached_property
    def squared(self) -> Floats:
        """r², whose mean is 1 under the model."""
        error = self.fits.data.y - self.fits.mu
        return error * self._error_over_variance / self._row_dispersion

    @cached_property
    def excess(self) -> Floats:
        """h = r² − 1 − (y − μ) V′/V, as in Farrington (1996).

        The last term takes out the correlation that r² has with a skewed response. To first order,
        h is then unaffected by estimating the coefficients.
        """
        slope, _ = self.fits.family.variance_slopes(self.fits.mu)
        return self.squared - 1 - self._error_over_variance * slope

    @cached_property
    def excess_variance(self) -> Floats:
        """τ = 2 + φV″/w, the variance of h. It is 0 for a binary response."""
        _, curvature = self.fits.family.variance_slopes(self.fits.mu)
        return np.maximum(2 + self._row_dispersion * curvature, 0)

    @cached_property
    def dispersion_weights(self) -> Any:
        """u: how much each row shows of the family's usual kind of overdispersion."""
        data = self.fits.data
        return self.fits.family.dispersion_weights(
            self.fits.mu, precision=data.precision_or_one, trials=data.trials_or_one
        )

    @property
    def pearson(self) -> Floats:
        """Pearson's statistic, Σr², for each replicate."""
        return (self.fits.data.frequency_or_ones * self.squared).sum(axis=-1)
