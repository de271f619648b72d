"""The p-value of the score test of one column, also where the score is far from normal.

A score is a weighted sum of the residuals. If a few rows carry most of the weight, as in the
product of two rare flags, it is as skewed as their responses. The normal tail is then far too
small, and the saddlepoint's takes its place.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.moments import SampleShape, normal_tail_error, shape_of
from ghlsim.gof.projection import Projection
from ghlsim.gof.saddlepoint import Sums, two_sided_tail
from ghlsim.gof.score_distributions import EmpiricalScores, Histogram, ModelScores

# The normal tail is kept while `normal_tail_error` is under this. It was set by simulation, so that
# the sizes stay near their level and ordinary fits keep the usual p-value.
MOST_NORMAL_TAIL_ERROR = 2.0
BY_SADDLEPOINT = ", with the saddlepoint approximation for a skewed score"  # ends a test's method
SMALLEST_Z = 1.5  # nearer to the mean, the saddlepoint formula is unstable, and is not needed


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
