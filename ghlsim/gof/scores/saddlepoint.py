"""The p-value of the score test of one column, also where the score is far from normal.

A score is a weighted sum of the residuals. If a few rows carry most of the weight, as in the
product of two rare flags, it is as skewed as their responses. The normal tail is then far too
small, and the saddlepoint's takes its place.

Let K be the sum's cumulant generating function. Tilting its distribution by exp(t × sum) moves its
mean to K′(t), and its variance to K″(t). At the t for which that mean is z, let

    w = √(2 (t z − K(t)))   and   v = t √K″(t).

The chance that the sum is z or more is then about Φ(−w − log(v / w) / w). This is the r* form.
Unlike the normal approximation, it keeps a small relative error far into a skewed tail.

The score is Σ c r. The r are the rows' standardised residuals, and the loadings c have a sum of
squares of 1. Arrays are (replicate, row) unless they say otherwise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import chdtrc, ndtr

from ghlsim.glm.batch import FitBatch, SampleShape, normal_tail_error, shape_of
from ghlsim.gof.scores.groups import group_totals
from ghlsim.gof.scores.projection import Projection
from ghlsim.support.arrays import Floats, Ints

_MOST_STEPS = 60
_TOLERANCE = 1e-9  # on the tilted mean, relative to z
_LARGEST_TILT = 1e6  # a sum whose mean is still short of z here cannot reach it
_BINS = 40
# The normal tail is kept while `normal_tail_error` is under this. It was set by simulation, so that
# the sizes stay near their level and ordinary fits keep the usual p-value.
MOST_NORMAL_TAIL_ERROR = 2.0
BY_SADDLEPOINT = ", with the saddlepoint approximation for a skewed score"  # ends a test's method
SMALLEST_Z = 1.5  # nearer to the mean, the saddlepoint formula is unstable, and is not needed


class Tilted(NamedTuple):
    mean: Floats  # K′(t); infinite where K does not exist
    variance: Floats  # K″(t)


class Sums(Protocol):
    """A sum for each replicate, with mean 0 and variance 1. `active` chooses among them."""

    def tilted(self, t: Floats, active: Ints) -> Tilted: ...

    def deviance(self, t: Floats, active: Ints) -> Floats:
        """Return 2 (t K′(t) − K(t))."""


def _solve_for_tilt(sums: Sums, z: Floats, side: int) -> Floats:
    """Find the size of the tilt that gives each sum the mean side × z. It is NaN if none does.

    Newton's method is applied to the logarithm of the mean, which can grow exponentially. A step
    that leaves the interval known to hold the solution is replaced by halving that interval.
    """
    t = z.copy()  # the solution for a normal sum
    too_small = np.zeros(len(z))
    too_large = np.full(len(z), 2 * _LARGEST_TILT)
    active = np.arange(len(z))
    for _ in range(_MOST_STEPS):
        tilted = sums.tilted(side * t[active], active)
        mean = side * tilted.mean
        gap = np.log(mean / z[active])
        falls_short = gap < 0
        too_small[active] = np.where(falls_short, t[active], too_small[active])
        too_large[active] = np.where(falls_short, too_large[active], t[active])

        newton = t[active] - gap * mean / tilted.variance
        is_inside = (newton > too_small[active]) & (newton < too_large[active])
        halfway = (too_small[active] + too_large[active]) / 2
        next_t = np.where(is_inside, newton, halfway)

        goes_on = ~(np.abs(gap) < _TOLERANCE) & (too_small[active] < _LARGEST_TILT)
        active = active[goes_on]
        t[active] = next_t[goes_on]
        if not active.size:
            break
    # Where the steps ran out, a tilt that is too small errs towards a larger tail.
    t[active] = too_small[active]
    t[too_small >= _LARGEST_TILT] = np.nan
    return t


def _one_tail(sums: Sums, z: Floats, side: int) -> Floats:
    t = _solve_for_tilt(sums, z, side)
    reachable = np.flatnonzero(np.isfinite(t))
    t = t[reachable]
    w = np.sqrt(sums.deviance(side * t, reachable))
    v = t * np.sqrt(sums.tilted(side * t, reachable).variance)
    approximation = ndtr(-w - np.log(v / w) / w)
    # Near the largest value that a sum can take, the approximation fails. Chernoff's bound holds.
    bound = np.exp(-(w**2) / 2)
    tail = np.zeros(len(z))
    tail[reachable] = np.fmin(approximation, bound)
    return tail


@np.errstate(all="ignore")  # a step may overshoot to where K overflows, or does not exist
def two_sided_tail(sums: Sums, z: Floats) -> Floats:
    """Return the chance that each sum is at least z from 0. z should be over about 1."""
    return np.minimum(_one_tail(sums, z, side=1) + _one_tail(sums, z, side=-1), 1)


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


@dataclass(frozen=True)
class ScoreTails:
    """The null distributions of the scores of a batch of fits. Arrays are (replicate, row)."""

    projection: Projection

    @property
    def _uses_family(self) -> bool:
        """Whether the model says how its responses are distributed, and not just their variance."""
        fits = self.projection.fits
        return not fits.dispersion_estimated and fits.family.can_be_tilted

    @cached_property
    def _share_of_one(self) -> Floats:
        """1/√f, which takes a row's residual or loading to that of one of its f observations."""
        frequency = self.projection.fits.data.frequency_or_ones
        return 1 / np.sqrt(np.where(frequency > 0, frequency, np.inf))

    @cached_property
    def _own_residuals(self) -> SampleShape:
        """The Pearson residuals of single observations."""
        residuals = self.projection.residual * self._share_of_one
        return shape_of(residuals, self.projection.fits.data.frequency_or_ones)

    @cached_property
    def _shape_of_rows(self) -> tuple[Floats, Floats]:
        """The skewness and the excess kurtosis of each row's residual."""
        if not self._uses_family:
            own = self._own_residuals
            return own.skewness * self._share_of_one, own.excess_kurtosis * self._share_of_one**2
        fits = self.projection.fits
        slope, curvature = fits.family.variance_slopes(fits.mu)
        scale = np.sqrt(fits.dispersion[:, None]) * self.projection.inverse_sd
        return slope * scale, (slope**2 + curvature * fits.family.variance(fits.mu)) * scale**2

    def _sums(self, loadings: Floats, active: Ints) -> Sums:
        fits = self.projection.fits
        if self._uses_family:
            sd_of_unit = np.sqrt(fits.dispersion[active, None])
            coefficient = loadings * self.projection.inverse_sd[active] / sd_of_unit
            return ModelScores(fits.take(active), coefficient)
        frequency = fits.data.frequency_or_ones[active]
        chances = frequency / frequency.sum(axis=-1, keepdims=True)
        return EmpiricalScores(
            loadings=Histogram.of(loadings * self._share_of_one[active], frequency),
            residuals=Histogram.of(self._own_residuals.standardised[active], chances),
        )

    def pvalues(self, column: Floats, statistic: Floats, active: Ints, tests: Ints | int) -> Floats:
        """Return the two-sided p-value of a score, for the `active` replicates alone.

        `column` is what the test adds to the model, `statistic` is the squared score, and `tests`
        is how many such tests share the level. The result is never under the normal p-value.
        """
        pvalues = chdtrc(1, statistic)
        loadings = self.projection.loadings(column, active)
        row_skewness, row_kurtosis = self._shape_of_rows
        squares = loadings**2
        skewness = (squares * loadings * row_skewness[active]).sum(axis=-1)
        kurtosis = (squares**2 * row_kurtosis[active]).sum(axis=-1)

        z = np.sqrt(statistic)
        is_skewed = normal_tail_error(skewness, kurtosis, tests) > MOST_NORMAL_TAIL_ERROR
        chosen = np.flatnonzero(is_skewed & (z > SMALLEST_Z))
        if chosen.size:
            sums = self._sums(loadings[chosen], active[chosen])
            pvalues[chosen] = np.fmax(pvalues[chosen], two_sided_tail(sums, z[chosen]))
        return pvalues
