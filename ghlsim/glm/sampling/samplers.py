"""Draws of responses.

Each takes the streams, the means as (replicate, row), and parameters that are numbers or
broadcast to that shape.
"""

from typing import Any

import numpy as np
from scipy import stats

from ghlsim.glm.sampling.streams import Streams
from ghlsim.kernels.variates import LARGEST_INVERTED_MEAN, poisson_quantiles
from ghlsim.support.arrays import Floats

_NEGLIGIBLE = 1e-100  # stands in for an overdispersion of 0, which would divide by 0


def normal(streams: Streams, mean: Floats, sd: Any) -> Floats:
    return mean + sd * streams.normals("errors", mean.shape[1])


def t(streams: Streams, mean: Floats, df: Any, sd: Any) -> Floats:
    """Draw Student's t errors, scaled to have this standard deviation."""
    scale = sd * np.sqrt((df - 2) / df)
    return mean + scale * streams.from_numpy("errors", "standard_t", mean.shape[1], df)


def gamma(streams: Streams, mean: Floats, dispersion: Any) -> Floats:
    shape = 1 / dispersion
    standard = streams.from_numpy("gamma", "standard_gamma", mean.shape[1], shape)
    return mean * dispersion * standard


def inverse_gaussian(streams: Streams, mean: Floats, dispersion: Any) -> Floats:
    return streams.from_numpy("wald", "wald", mean.shape[1], mean, 1 / dispersion)


def poisson(streams: Streams, mean: Floats, zero_inflation: Any = 0.0) -> Floats:
    """Draw by inversion, or by numpy in a replicate whose means are too large for that."""
    n = mean.shape[1]
    largest_mean = mean.max(axis=-1)
    by_inversion = largest_mean <= LARGEST_INVERTED_MEAN
    small_means = np.where(by_inversion[:, None], mean, 0.0)
    counts = poisson_quantiles(streams.uniforms("counts", n), small_means, np.exp(-small_means))
    if not by_inversion.all():
        by_numpy = streams.only(~by_inversion & (largest_mean < 1e18))  # numpy's limit
        large_counts = by_numpy.from_numpy("counts", "poisson", n, mean)
        counts[~by_inversion] = large_counts[~by_inversion]
    if np.any(zero_inflation):
        is_kept = streams.uniforms("zeros", n) >= zero_inflation
        counts *= is_kept
    return counts


def negative_binomial(
    streams: Streams, mean: Floats, alpha: Any, zero_inflation: Any = 0.0
) -> Floats:
    """Draw Poisson counts whose means are themselves gamma."""
    mixed_mean = gamma(streams, mean, dispersion=alpha + _NEGLIGIBLE)
    return poisson(streams, mixed_mean, zero_inflation)


def _without_zeros(
    streams: Streams, law: Any, parameters: tuple[Any, ...], zero_inflation: Any
) -> Floats:
    """Draw from a scipy law's positive counts by inversion, and then set a share of them to 0."""
    chance_positive = law.sf(0, *parameters)
    n = chance_positive.shape[1]
    tail = np.maximum(streams.uniforms("counts", n) * chance_positive, 1e-15)
    counts = np.maximum(law.isf(tail, *parameters), 1)
    return counts * (streams.uniforms("zeros", n) >= zero_inflation)


def truncated_poisson(streams: Streams, mean: Floats, zero_inflation: Any) -> Floats:
    """The mean is that before truncation. With zero inflation, this is a hurdle model."""
    return _without_zeros(streams, stats.poisson, (mean,), zero_inflation)


def truncated_negative_binomial(
    streams: Streams, mean: Floats, alpha: Any, zero_inflation: Any
) -> Floats:
    parameters = (1 / alpha, 1 / (1 + alpha * mean))
    return _without_zeros(streams, stats.nbinom, parameters, zero_inflation)


def tweedie(streams: Streams, mean: Floats, var_power: Any, dispersion: Any) -> Floats:
    """Draw the sum of a Poisson number of gamma amounts. The power lies between 1 and 2."""
    rate = mean ** (2 - var_power) / (dispersion * (2 - var_power))
    amounts = poisson(streams, rate)
    shape = amounts * (2 - var_power) / (var_power - 1)
    scale = dispersion * (var_power - 1) * mean ** (var_power - 1)
    return scale * streams.from_numpy("gamma", "standard_gamma", mean.shape[1], shape)


def binomial(streams: Streams, mean: Floats, trials: Any) -> Floats:
    """Draw the number of successes. The mean is the chance of one."""
    n = mean.shape[1]
    if isinstance(trials, float) and trials == 1:
        return (streams.uniforms("successes", n) < mean).astype(float)
    whole_trials = np.rint(trials).astype(np.int64)
    return streams.from_numpy("successes", "binomial", n, whole_trials, mean)


def beta_shapes(mean: Floats, correlation: Any) -> tuple[Floats, Floats]:
    """Return the shapes a and b of the distribution that `beta` draws from."""
    total = 1 / (correlation + _NEGLIGIBLE) - 1
    a = mean * total + _NEGLIGIBLE
    b = (1 - mean) * total + _NEGLIGIBLE
    return a, b


def beta(streams: Streams, mean: Floats, correlation: Any) -> Floats:
    """Draw proportions whose variance is correlation × mean × (1 − mean)."""
    a, b = beta_shapes(mean, correlation)
    return streams.from_numpy("beta", "beta", mean.shape[1], a, b)


def beta_binomial(streams: Streams, mean: Floats, trials: Any, correlation: Any) -> Floats:
    return binomial(streams, beta(streams, mean, correlation), trials)
