"""The fits for which the bootstrap draws from something else than the fitted model.

The fitted coefficients of a binomial model with many for its events are too large, so its predictor
is more spread out than the true one. Draws from it overfit more than the data did, and the
bootstrap rejects too seldom. So the predictor is shrunk, until fits to the draws are as spread out
as the fit to the data.

Least squares needs no normal errors, and a model with skewed ones can be quite right. But normal
draws then make the tests' null distributions too narrow. So the fit's own residuals are drawn. With
skewed errors, those distributions also depend on how much the covariates explain. Where that is
little, the fit overstates it, and so its predictor is shrunk.

The squared Pearson residual of a sparse count is nearly always small, and now and then huge. So
Pearson's estimate of the dispersion is usually too low. That makes a test's statistic too large,
and the draws too mild as well. So the draws take a better estimate, which gives such rows less
weight. Each draw is still tested with Pearson's estimate, as the data are.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ghlsim.glm.batch import FitBatch, shape_of
from ghlsim.glm.families.base import ResponseDistribution
from ghlsim.glm.resample.resamplers import Resampler
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.support.arrays import Bools, Floats

# A model is wide from these limits, which were set by simulation. Events are ΣV(μ) / φ.
FEWEST_COEFFICIENTS = 10
FEWEST_COEFFICIENTS_PER_EVENT = 0.7
_ROUNDS = 2
_DRAWS_A_ROUND = 10
_LEAST_RATIO = 0.5  # the most that one round shrinks, as when most of its draws are separated
# Residuals are plainly not normal if Jarque and Bera's statistic is over the first limit, which
# normal errors pass about once in 200 fits, and their skewness or kurtosis is large too.
MOST_JARQUE_BERA = 16.0
MOST_SKEWNESS = 0.5
MOST_EXCESS_KURTOSIS = 1.0
MOST_SHARE_OF_NOISE = 0.1  # in the spread of the fitted means, before they are shrunk
# Pearson's estimate is kept unless its variance is this many times the weighted estimate's.
MOST_INEFFICIENCY = 1.5
_STEPS = 3  # the weights depend on the dispersion, but not much


def _is_wide(fit: FitBatch) -> bool:
    if not fit.family.has_trials or fit.family.has_boundary:
        return False
    d = fit.kept.sum()
    events = fit.variance.sum() / fit.dispersion[0]
    return bool(d >= FEWEST_COEFFICIENTS and d >= FEWEST_COEFFICIENTS_PER_EVENT * events)


def _offset(fits: FitBatch) -> Floats | float:
    return 0.0 if fits.data.offset is None else fits.data.offset


def predictor_spreads(fits: FitBatch) -> Floats:
    """Return the standard deviation of each fit's predictor, without the offset."""
    predictor = fits.eta - _offset(fits)
    weight = fits.data.weight
    centred = predictor - np.average(predictor, weights=weight, axis=-1, keepdims=True)
    return np.sqrt(np.average(centred**2, weights=weight, axis=-1))


def _has_constant(fit: FitBatch) -> bool:
    basis = fit.basis[0]  # it is orthonormal under the rows' weights
    return bool(np.allclose((basis @ fit.data.weight[0]) @ basis, 1))


def shrunk_fit(fit: FitBatch, factor: float) -> FitBatch:
    """Shrink the predictor. If the model has a constant, the fitted means keep their total."""
    eta = _offset(fit) + factor * (fit.eta - _offset(fit))

    def excess_events(shift: float) -> float:
        return float(fit.data.weighted(fit.family.evaluate(eta + shift).mu - fit.mu).sum())

    if _has_constant(fit):
        # At one of these shifts no mean is above its fitted value, and at the other none is below.
        change = fit.eta - eta
        eta = eta + brentq(excess_events, change.min() - 1, change.max() + 1)
    return replace(fit, eta=eta, mu=fit.family.evaluate(eta).mu)


@np.errstate(all="ignore")  # the spread of a draw that failed means nothing
def with_shrunk_predictor(resampler: Resampler) -> Resampler:
    """Make a resampler draw from a shrunk predictor, if the fit is a wide binomial one."""
    fit = resampler.fit
    if not _is_wide(fit):
        return resampler
    observed_spread = predictor_spreads(fit)[0]
    factor = 1.0
    shrunk = resampler
    for step in range(_ROUNDS):
        # The same numbers serve every seed, so that the factor depends on the fit alone.
        draws = shrunk.refit(Streams(("shrinkage", step), range(_DRAWS_A_ROUND)))
        spreads = np.where(draws.status == OK, predictor_spreads(draws), np.inf)
        ratio = max(observed_spread / np.median(spreads), _LEAST_RATIO)
        factor = min(factor * ratio, 1.0)
        shrunk = Resampler.of(shrunk_fit(fit, factor))
    return replace(shrunk, source=f"{shrunk.source}, with its predictor shrunk by {1 - factor:.0%}")


def pearson_residuals(fits: FitBatch) -> Floats:
    """Return the residual of one of each row's observations, over its standard deviation."""
    variance = fits.dispersion[:, None] * fits.unit_variance / fits.data.precision_or_one
    return (fits.data.y - fits.mu) / np.sqrt(variance)


def has_non_normal_errors(fits: FitBatch) -> Bools:
    """Say which fits are by least squares, with residuals that are plainly not normal."""
    if not (fits.family.is_normal and fits.dispersion_estimated):
        return np.zeros(len(fits), bool)
    frequency = fits.data.frequency_or_ones
    shape = shape_of(pearson_residuals(fits), frequency)
    skewness = shape.skewness[:, 0]
    kurtosis = shape.excess_kurtosis[:, 0]
    jarque_bera = frequency.sum(axis=-1) * (skewness**2 / 6 + kurtosis**2 / 24)
    is_large = (np.abs(skewness) > MOST_SKEWNESS) | (kurtosis > MOST_EXCESS_KURTOSIS)
    return is_large & (jarque_bera > MOST_JARQUE_BERA)


def leverages(fit: FitBatch) -> Floats:
    """Return the leverage of one of each row's observations."""
    root_weight = fit.slope / np.sqrt(fit.variance)
    directions = fit.whitened_basis(root_weight)[0]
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
    if is_drawn_by_sums or not has_non_normal_errors(fit)[0]:
        return resampler
    assert resampler.distribution.sampler is samplers.normal

    # Fitting shrinks a residual by √(1 − H). One that the model fits exactly tells nothing.
    left = 1 - leverages(fit)
    is_informative = left > 1e-6
    pool = pearson_residuals(fit)[0, is_informative] / np.sqrt(left[is_informative])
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

    squares = dispersion * pearson_residuals(fit)[0] ** 2
    left_by_fitting = 1 - leverages(fit)
    for _ in range(_STEPS):
        weights = frequency / _variance_of_squares(fit, dispersion)
        dispersion = max(float(weights @ squares / (weights @ left_by_fitting)), 1.0)
    weighted = Resampler.of(replace(fit, dispersion=np.array([dispersion])))
    source = f"{weighted.source}, with a weighted estimate of the dispersion, {dispersion:.3g}"
    return replace(weighted, source=source)
