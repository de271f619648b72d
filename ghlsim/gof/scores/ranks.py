"""The ranks of a model's covariates, and the score tests of their cosines.

The cosines are cos(πku) for k = 1, 2 and so on, where u is a covariate's quantile. Their tests work
from cross-products, which is quick, but squares the condition number. That does no harm here, as
cosines are of one size and far from collinear.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.glm.batch import Curve, FitBatch, without_repeats
from ghlsim.gof.scores.projection import Projection, ScoreTests
from ghlsim.support.arrays import Bools, Floats, Ints

_SPANNED = 1e-7  # of the total weight; a column with less left counts as spanned
_ROWS_AT_ONCE = 4096  # so that their cosines stay in the processor's cache


@dataclass(frozen=True)
class ModelCovariate:
    """A column of the design, or the variable behind the columns of a curve.

    Its arrays are (replicate, row), with a single replicate where all share the design.
    """

    values: Floats
    column: int  # the first, for a curve
    curve: Curve | None
    is_in_model: Bools  # for each replicate; an aliased column is not

    def name(self, columns: Sequence[str]) -> str:
        if self.curve is None:
            return columns[self.column]
        return self.curve.name


@dataclass(frozen=True)
class RankedCovariate:
    covariate: ModelCovariate
    quantiles: Floats  # (midrank − ½) / n, among the observations that the rows stand for
    distinct_values: Ints  # for each replicate


def _covariates(fits: FitBatch) -> list[ModelCovariate]:
    """List the covariates that are not constant."""
    design = without_repeats(fits.data.design)
    curve_of = {column: curve for curve in fits.data.curves for column in curve.columns}
    covariates = []
    for column in range(design.shape[1]):
        curve = curve_of.get(column)
        if curve is None:
            values = np.ascontiguousarray(design[:, column])
            is_in_model = fits.kept[:, column]
        elif column == min(curve.columns):
            values = np.array(curve.values, ndmin=2)
            is_in_model = np.asarray(fits.kept[:, curve.columns].any(axis=-1))
        else:
            continue
        if np.ptp(values, axis=-1).any():
            covariates.append(ModelCovariate(values, column, curve, is_in_model))
    return covariates


def _ranked(covariate: ModelCovariate, count: Floats) -> RankedCovariate:
    """Rank rows that each stand for `count` observations. Tied rows share their mean rank."""
    order = np.argsort(covariate.values, axis=-1)
    ascending = np.sort(covariate.values, axis=-1)  # which is quicker than looking them up
    ends_tie = np.ones(order.shape, bool)
    ends_tie[:, :-1] = ascending[:, 1:] > ascending[:, :-1]
    starts_tie = np.roll(ends_tie, 1, axis=-1)

    sorted_count = count
    if (count != 1).any():
        sorted_count = np.take_along_axis(count, order, axis=-1)
    up_to = np.cumsum(sorted_count, axis=-1)
    below = up_to - sorted_count
    total = up_to[:, -1:]
    if not ends_tie.all():  # the first and the last row of a tie set its bounds
        below = np.maximum.accumulate(np.where(starts_tie, below, 0), axis=-1)
        ends_backwards = np.where(ends_tie, up_to, total)[:, ::-1]
        up_to = np.minimum.accumulate(ends_backwards, axis=-1)[:, ::-1]

    quantiles = np.empty((max(len(order), len(count)), order.shape[1]))
    np.put_along_axis(quantiles, order, (below + up_to) / (2 * total), axis=-1)
    return RankedCovariate(covariate, quantiles, distinct_values=ends_tie.sum(axis=-1))


def ranked_covariates(fits: FitBatch) -> list[RankedCovariate]:
    """Rank each covariate. A binomial trial is an observation, so grouping rows changes nothing."""
    count = fits.data.count
    if (count == count[:1]).all():
        count = count[:1]
    return [_ranked(covariate, count) for covariate in _covariates(fits)]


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
        is_new[:, k] = covariance[:, k, k] > _SPANNED * total_weight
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
