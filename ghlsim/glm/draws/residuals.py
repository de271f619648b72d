"""Bootstrap draws for least squares whose errors are plainly not normal.

Least squares needs no normal errors, and a model with skewed ones can be quite right. But normal
draws then make the tests' null distributions too narrow. So the fit's own residuals are drawn.

With skewed errors, those distributions also depend on how much the covariates explain. Where that
is little, the fit overstates it, and so its predictor is shrunk.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.draws.shrinkage import predictor_spreads, shrunk_fit
from ghlsim.glm.families.response_distribution import ResponseDistribution
from ghlsim.glm.moments import shape_of
from ghlsim.glm.resampling import Resampler
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams
from ghlsim.kernels.scores import whiten

# Residuals are plainly not normal if Jarque and Bera's statistic is over the first limit, which
# normal errors pass about once in 200 fits, and their skewness or kurtosis is large too.
MOST_JARQUE_BERA = 16.0
MOST_SKEWNESS = 0.5
MOST_EXCESS_KURTOSIS = 1.0
MOST_SHARE_OF_NOISE = 0.1  # in the spread of the fitted means, before they are shrunk


def _is_plainly_not_normal(residuals: Floats, frequency: Floats) -> bool:
    shape = shape_of(residuals, frequency)
    skewness = shape.skewness.item()
    kurtosis = shape.excess_kurtosis.item()
    jarque_bera = frequency.sum() * (skewness**2 / 6 + kurtosis**2 / 24)
    is_large = abs(skewness) > MOST_SKEWNESS or kurtosis > MOST_EXCESS_KURTOSIS
    return bool(is_large and jarque_bera > MOST_JARQUE_BERA)


def pearson_residuals(fit: FitBatch) -> Floats:
    """Return the residual of one of each row's observations, over its standard deviation."""
    variance = fit.dispersion[0] * fit.family.variance(fit.mu) / fit.data.precision_or_one
    return ((fit.data.y - fit.mu) / np.sqrt(variance))[0]


def has_non_normal_errors(fit: FitBatch) -> bool:
    """Say whether a single fit is by least squares, with residuals that are plainly not normal."""
    if not (fit.family.is_normal and fit.dispersion_estimated):
        return False
    return _is_plainly_not_normal(pearson_residuals(fit), fit.data.frequency_or_ones[0])


def leverages(fit: FitBatch) -> Floats:
    """Return the leverage of one of each row's observations."""
    root_weight = fit.slope / np.sqrt(fit.variance)
    directions = whiten(fit.basis, fit.information_root, root_weight)[0]
    return (directions**2).sum(axis=0) / fit.data.frequency_or_ones[0]


def _means_without_noise(fit: FitBatch) -> Floats:
    """Shrink the fitted means, so that their spread leaves out what fitting noise adds to it."""
    if fit.held_out or fit.family.link_name != "identity":
        return fit.mu[0]
    explained = fit.data.weight.sum() * predictor_spreads(fit)[0] ** 2
    from_noise = (fit.kept.sum() - 1) * fit.dispersion[0]
    if from_noise <= MOST_SHARE_OF_NOISE * explained:
        return fit.mu[0]
    return shrunk_fit(fit, factor=np.sqrt(max(1 - from_noise / explained, 0))).mu[0]


def _draw(pool: Floats, cumulative: Floats, streams: Streams, mean: Floats, sd: Floats) -> Floats:
    """Add a residual from the pool to each mean. `cumulative` sums the residuals' chances."""
    picks = np.searchsorted(cumulative[:-1], streams.uniforms("residuals", mean.shape[1]))
    return mean + sd * pool[picks]


def with_own_residuals(resampler: Resampler) -> Resampler:
    """Make a resampler draw the fit's residuals, if they are plainly not normal."""
    fit = resampler.fit
    frequency = fit.data.frequency_or_ones[0]
    # Very many observations are drawn by their sums, which only normal ones can be.
    is_drawn_by_sums = resampler.size < np.rint(frequency).sum()
    if is_drawn_by_sums or not has_non_normal_errors(fit):
        return resampler
    assert resampler.distribution.sampler is samplers.normal

    # Fitting shrinks a residual by √(1 − H). One that the model fits exactly tells nothing.
    left = 1 - leverages(fit)
    is_informative = left > 1e-6
    pool = pearson_residuals(fit)[is_informative] / np.sqrt(left[is_informative])
    frequency = frequency[is_informative]
    pool -= np.average(pool, weights=frequency)
    order = np.argsort(pool)  # so that the order of the rows does not matter
    cumulative = np.cumsum(frequency[order]) / frequency.sum()

    distribution = ResponseDistribution(
        name="residuals",
        sampler=partial(_draw, pool[order], cumulative),
        mean=_means_without_noise(fit),
        parameters=resampler.distribution.parameters,
    )
    source = "the fit's own residuals, which are not normal"
    return replace(resampler, distribution=distribution, source=source)
