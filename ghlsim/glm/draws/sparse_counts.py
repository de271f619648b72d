"""Bootstrap draws for quasi-Poisson counts of which some have very small means.

The squared Pearson residual of such a count is nearly always small, and now and then huge. So
Pearson's estimate of the dispersion is usually too low. That makes a test's statistic too large,
and the draws too mild as well. So the draws take a better estimate, which gives such rows less
weight. Each draw is still tested with Pearson's estimate, as the data are.
"""

from dataclasses import replace

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.draws.residuals import leverages, pearson_residuals
from ghlsim.glm.resampling import Resampler

# Pearson's estimate is kept unless its variance is this many times the weighted estimate's.
MOST_INEFFICIENCY = 1.5
_STEPS = 3  # the weights depend on the dispersion, but not much


def _variance_of_squares(fit: FitBatch, dispersion: float) -> Floats:
    """Return the variance of each squared Pearson residual, for a negative binomial count."""
    expected_count = (fit.mu * fit.data.precision_or_one)[0]
    excess_kurtosis = (6 * dispersion**2 - 6 * dispersion + 1) / (dispersion * expected_count)
    return 2 + excess_kurtosis


def with_weighted_dispersion(resampler: Resampler) -> Resampler:
    """Make a resampler draw with the weighted estimate, where Pearson's is much less precise."""
    fit = resampler.fit
    dispersion = float(fit.dispersion[0])
    is_poisson = fit.family.count_alpha is not None and fit.family.parameter is None
    if not (is_poisson and fit.dispersion_estimated and dispersion > 1):
        return resampler
    frequency = fit.data.frequency_or_ones[0]
    variances = _variance_of_squares(fit, dispersion)
    harmonic_mean = 1 / np.average(1 / variances, weights=frequency)
    if np.average(variances, weights=frequency) <= MOST_INEFFICIENCY * harmonic_mean:
        return resampler

    squares = dispersion * pearson_residuals(fit) ** 2
    left_by_fitting = 1 - leverages(fit)
    for _ in range(_STEPS):
        weights = frequency / _variance_of_squares(fit, dispersion)
        dispersion = max(float(weights @ squares / (weights @ left_by_fitting)), 1.0)
    weighted = Resampler.of(replace(fit, dispersion=np.array([dispersion])))
    source = f"{weighted.source}, with a weighted estimate of the dispersion, {dispersion:.3g}"
    return replace(weighted, source=source)
