"""Score tests of cos(πku) for k = 1, 2 and so on, where u is a covariate's quantile.

They work from cross-products, which is quick, but squares the condition number. That does no harm
here, as cosines are of one size and far from collinear.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.gof.projection import Projection, ScoreTests

_LOST_IN_ROUNDING = 1e-7  # of the total weight; a column with less left counts as spanned
_ROWS_AT_ONCE = 4096  # so that their cosines stay in the processor's cache


def cosines_of(quantiles: Floats, highest: int) -> Floats:
    """Return cos(πku) for k = 0 to `highest`, as (replicate, k, row), by Chebyshev's recurrence."""
    cosines = np.empty((len(quantiles), highest + 1, quantiles.shape[1]))
    cosines[:, 0] = 1
    cosines[:, 1] = np.cos(np.pi * quantiles)
    twice_the_first = 2 * cosines[:, 1]
    for k in range(2, highest + 1):
        np.multiply(twice_the_first, cosines[:, k - 1], out=cosines[:, k])
        cosines[:, k] -= cosines[:, k - 2]
    return cosines


def _nested_tests(score: Floats, covariance: Floats, total_weight: Floats) -> ScoreTests:
    """Each step takes one column out of the later ones, as in Cholesky's factorisation."""
    gains = np.zeros(score.shape)
    is_new = np.zeros(score.shape, bool)
    for k in range(score.shape[1]):
        is_new[:, k] = covariance[:, k, k] > _LOST_IN_ROUNDING * total_weight
        variance = np.where(is_new[:, k], covariance[:, k, k], np.inf)
        gains[:, k] = score[:, k] ** 2 / variance
        slopes = covariance[:, k] / variance[:, None]
        score = score - slopes * score[:, [k]]
        covariance = covariance - slopes[:, :, None] * covariance[:, [k]]
    return ScoreTests(statistic=gains.cumsum(axis=-1), df=is_new.cumsum(axis=-1))


@dataclass(frozen=True)
class CosineScores:
    """It holds what the tests along all of a batch's covariates share."""

    projection: Projection

    @cached_property
    def _multipliers(self) -> Floats:
        """The IRLS weight, and then its root times r and times each column of Q."""
        root_weight = self.projection.root_weight[:, None]
        stacked = [root_weight, self.projection.residual[:, None], self.projection.directions]
        multipliers = np.concatenate(stacked, axis=1)
        multipliers *= root_weight
        return multipliers

    def tests(self, quantiles: Floats, count: int) -> ScoreTests:
        """Test the addition of the first cosine, of the first two, and so on up to `count`."""
        replicates, kinds, rows = self._multipliers.shape
        weight_sums = np.zeros((replicates, 2 * count + 1))
        other_sums = np.zeros((replicates, kinds - 1, count))
        for first in range(0, rows, _ROWS_AT_ONCE):
            block = slice(first, first + _ROWS_AT_ONCE)
            cosines = cosines_of(quantiles[:, block], 2 * count)
            multipliers = self._multipliers[:, :, block]
            weight_sums += (cosines @ multipliers[:, 0, :, None])[..., 0]
            other_sums += multipliers[:, 1:] @ cosines[:, 1 : count + 1].mT
        score = other_sums[:, 0]
        inside = other_sums[:, 1:]

        # cos(a) cos(b) is the mean of cos(a + b) and cos(a − b).
        k = np.arange(1, count + 1)
        products = (weight_sums[:, k[:, None] + k] + weight_sums[:, abs(k[:, None] - k)]) / 2
        covariance = products - inside.mT @ inside
        tests = _nested_tests(score, covariance, total_weight=weight_sums[:, 0])
        dispersion = self.projection.fits.dispersion[:, None]
        return ScoreTests(statistic=tests.statistic / dispersion, df=tests.df)
