"""Draws of responses.

Each takes the streams, the means as (replicate, row), and parameters that are numbers or
broadcast to that shape.
"""

from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.sampling.streams import Streams
from ghlsim.kernels.variates import LARGEST_INVERTED_MEAN, poisson_quantiles

_NEGLIGIBLE = 1e-100  # stands in for an overdispersion of 0, where the mixing law is a point


def normal(streams: Streams, mean: Floats, sd: Any) -> Floats:
    return mean + sd * streams.normals("errors", mean.shape[1])


def gamma(streams: Streams, mean: Floats, dispersion: Any) -> Floats:
    draws = streams.each("gamma", "standard_gamma", mean.shape[1], 1 / dispersion)
    return mean * dispersion * draws


def inverse_gaussian(streams: Streams, mean: Floats, dispersion: Any) -> Floats:
    return streams.each("wald", "wald", mean.shape[1], mean, 1 / dispersion)


def poisson(streams: Streams, mean: Floats, zero_inflation: Any = 0.0) -> Floats:
    n, largest = mean.shape[1], mean.max(axis=-1)
    small = largest <= LARGEST_INVERTED_MEAN
    inverted = np.where(small[:, None], mean, 0.0)
    counts = poisson_quantiles(streams.uniforms("counts", n), inverted, np.exp(-inverted))
    if not small.all():
        large = streams.only(~small & (largest < 1e18))  # numpy's limit
        counts[~small] = large.each("counts", "poisson", n, mean)[~small]
    if np.any(zero_inflation):
        counts *= streams.uniforms("zeros", n) >= zero_inflation
    return counts


def negative_binomial(
    streams: Streams, mean: Floats, alpha: Any, zero_inflation: Any = 0.0
) -> Floats:
    return poisson(streams, gamma(streams, mean, alpha + _NEGLIGIBLE), zero_inflation)


def tweedie(streams: Streams, mean: Floats, var_power: Any, dispersion: Any) -> Floats:
    """For powers between 1 and 2: the sum of a Poisson number of gamma amounts."""
    amounts = poisson(streams, mean ** (2 - var_power) / (dispersion * (2 - var_power)))
    shape = amounts * (2 - var_power) / (var_power - 1)
    scale = dispersion * (var_power - 1) * mean ** (var_power - 1)
    return scale * streams.each("gamma", "standard_gamma", mean.shape[1], shape)


def binomial(streams: Streams, mean: Floats, trials: Any) -> Floats:
    """The number of successes."""
    n = mean.shape[1]
    if isinstance(trials, float) and trials == 1:
        return (streams.uniforms("successes", n) < mean).astype(float)
    return streams.each("successes", "binomial", n, np.rint(trials).astype(np.int64), mean)


def beta_shapes(mean: Floats, correlation: Any) -> tuple[Floats, Floats]:
    size = 1 / (correlation + _NEGLIGIBLE) - 1
    return mean * size + _NEGLIGIBLE, (1 - mean) * size + _NEGLIGIBLE


def beta(streams: Streams, mean: Floats, correlation: Any) -> Floats:
    """Its variance is correlation × mean × (1 − mean)."""
    return streams.each("beta", "beta", mean.shape[1], *beta_shapes(mean, correlation))


def beta_binomial(streams: Streams, mean: Floats, trials: Any, correlation: Any) -> Floats:
    return binomial(streams, beta(streams, mean, correlation), trials)
