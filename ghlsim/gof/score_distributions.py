"""The null distribution of a score, Σ c r, for the saddlepoint approximation.

The r are the rows' standardised residuals, and the loadings c have a sum of squares of 1. Arrays
are (replicate, row) unless they say otherwise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.groups import group_totals
from ghlsim.gof.saddlepoint import Tilted

_BINS = 40


@dataclass(frozen=True)
class ModelScores:
    """Scores whose residuals have the fitted family's own distributions.

    In an exponential family, tilting a response only shifts its canonical parameter. So the tilted
    moments follow from the family's variance function, and 2 (t K′ − K) from its deviance.
    """

    fits: FitBatch
    coefficient: Floats  # of each row's residual y − μ, times its weight, in the score

    def _tilted_means(self, t: Floats, active: Ints) -> Floats:
        fits = self.fits
        shift = (t * fits.dispersion[active])[:, None] * self.coefficient[active]
        return fits.family.take(active).tilted_mean(fits.mu[active], shift)

    def tilted(self, t: Floats, active: Ints) -> Tilted:
        fits = self.fits
        means = self._tilted_means(t, active)
        coefficient = self.coefficient[active]
        weighted = coefficient * fits.data.weight[active]
        variances = fits.family.take(active).variance(means)
        return Tilted(
            mean=(weighted * (means - fits.mu[active])).sum(axis=-1),
            variance=fits.dispersion[active] * (weighted * coefficient * variances).sum(axis=-1),
        )

    def deviance(self, t: Floats, active: Ints) -> Floats:
        fits = self.fits
        means = self._tilted_means(t, active)
        family = fits.family.take(active)
        mu = fits.mu[active]
        weight = fits.data.weight[active]
        return family.deviance(means, mu, weight) / fits.dispersion[active]


class Histogram(NamedTuple):
    """Values in bins of equal width, as (replicate, bin)."""

    value: Floats  # the mean in the bin
    total: Floats  # how many values it has, or their share

    @classmethod
    def of(cls, values: Floats, count: Floats) -> "Histogram":
        # The bins lie around 0, so that they do not depend on the values' sign.
        largest = np.abs(values).max(axis=-1, keepdims=True)
        labels = np.rint(values / largest * (_BINS // 2)).astype(np.int64) + _BINS // 2
        counts = group_totals(labels, count, _BINS + 1)
        totals = group_totals(labels, count * values, _BINS + 1)
        return cls(totals / np.where(counts > 0, counts, 1), counts)

    @property
    def sum_of_squares(self) -> Floats:
        return (self.total * self.value**2).sum(axis=-1)


@dataclass(frozen=True)
class EmpiricalScores:
    """Scores whose residuals are drawn at random from the fit's own.

    Taking every loading with every residual would cost n². So both are put in bins, and the little
    variance that this loses is made up by a normal term.
    """

    loadings: Histogram  # of single observations
    residuals: Histogram  # with mean 0 and variance 1; the totals sum to 1

    def _normal_variance(self, active: Ints) -> Floats:
        kept = self.loadings.sum_of_squares * self.residuals.sum_of_squares
        return np.maximum(1 - kept[active], 0)

    def _cumulants(self, t: Floats, active: Ints) -> tuple[Floats, Floats, Floats]:
        """Return K(t), K′(t) and K″(t)."""
        loading = self.loadings.value[active]
        count = self.loadings.total[active]
        residual = self.residuals.value[active, None]

        # These are (replicate, loading, residual). The largest exponent is taken out, lest it
        # overflow.
        exponents = (t[:, None] * loading)[..., None] * residual
        largest = exponents.max(axis=-1)
        chances = self.residuals.total[active, None] * np.exp(exponents - largest[..., None])
        total = chances.sum(axis=-1)
        mean = (chances * residual).sum(axis=-1) / total
        variance = (chances * residual**2).sum(axis=-1) / total - mean**2

        normal = self._normal_variance(active)
        return (
            (count * (largest + np.log(total))).sum(axis=-1) + normal * t**2 / 2,
            (count * loading * mean).sum(axis=-1) + normal * t,
            (count * loading**2 * variance).sum(axis=-1) + normal,
        )

    def tilted(self, t: Floats, active: Ints) -> Tilted:
        _, mean, variance = self._cumulants(t, active)
        return Tilted(mean, variance)

    def deviance(self, t: Floats, active: Ints) -> Floats:
        value, mean, _ = self._cumulants(t, active)
        return 2 * (t * mean - value)
