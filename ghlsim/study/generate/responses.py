"""Response distributions, given the mean."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.streams import Streams
from ghlsim.kernels.variates import LARGEST_INVERTED_MEAN, poisson_quantiles
from ghlsim.study.generate.distributions import (
    COUNT_MEAN,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    SHARE,
    TRIALS,
    Parameters,
    Range,
    Validity,
    distribution_name,
    parse_parameters,
)
from ghlsim.study.spec.expressions import Expression, Values, as_array
from ghlsim.study.spec.nodes import Node

_NEGLIGIBLE = 1e-100  # stands in for an overdispersion of 0, where the mixing law is a point


# A sampler takes the streams, the replicates to draw for, the means (replicate, row), and its
# parameters, each a number or such an array.


def _poisson(streams: Streams, wanted: Bools, mean: Floats, zero_inflation: Any) -> Floats:
    small = wanted & (mean.max(axis=-1) <= LARGEST_INVERTED_MEAN)
    inverted = np.where(small[:, None], mean, 0.0)
    counts = poisson_quantiles(streams.uniforms("counts", streams.n), inverted, np.exp(-inverted))
    if not small.all():
        large = wanted & ~small & (mean.max(axis=-1) < 1e18)  # numpy's limit
        counts[~small] = streams.each("counts", "poisson", streams.n, large, mean)[~small]
    if np.any(zero_inflation):
        counts *= streams.uniforms("zeros", streams.n) >= zero_inflation
    return counts


def _gamma(streams: Streams, wanted: Bools, mean: Floats, dispersion: Any) -> Floats:
    draws = streams.each("gamma", "standard_gamma", streams.n, wanted, 1 / dispersion)
    return mean * dispersion * draws


def _negative_binomial(
    streams: Streams, wanted: Bools, mean: Floats, alpha: Any, zero_inflation: Any
) -> Floats:
    mixed = _gamma(streams, wanted, mean, alpha + _NEGLIGIBLE)
    return _poisson(streams, wanted, mixed, zero_inflation)


def _binomial(streams: Streams, wanted: Bools, mean: Floats, trials: Any) -> Floats:
    if isinstance(trials, float) and trials == 1:
        return (streams.uniforms("successes", streams.n) < mean).astype(float)
    whole = np.broadcast_to(trials, mean.shape).astype(np.int64)
    return streams.each("successes", "binomial", streams.n, wanted, whole, mean)


def _beta_binomial(
    streams: Streams, wanted: Bools, mean: Floats, trials: Any, correlation: Any
) -> Floats:
    size = 1 / (correlation + _NEGLIGIBLE) - 1
    shapes = (mean * size + _NEGLIGIBLE, (1 - mean) * size + _NEGLIGIBLE)
    return _binomial(
        streams, wanted, streams.each("beta", "beta", streams.n, wanted, *shapes), trials
    )


def _normal(streams: Streams, wanted: Bools, mean: Floats, sd: Any) -> Floats:
    return mean + sd * streams.normals("errors", streams.n)


def _inverse_gaussian(streams: Streams, wanted: Bools, mean: Floats, dispersion: Any) -> Floats:
    return streams.each("wald", "wald", streams.n, wanted, mean, 1 / dispersion)


_INFLATION: Parameters = {"zero_inflation": (SHARE, 0)}
# Each distribution's sampler, the range of its mean, and the sampler's further arguments.
DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], Range, Parameters]] = {
    "poisson": (_poisson, COUNT_MEAN, _INFLATION),
    "negative_binomial": (
        _negative_binomial,
        COUNT_MEAN,
        {"alpha": (NON_NEGATIVE, None), **_INFLATION},
    ),
    "binomial": (_binomial, PROBABILITY, {"trials": (TRIALS, 1)}),
    "beta_binomial": (
        _beta_binomial,
        PROBABILITY,
        {"trials": (TRIALS, None), "correlation": (SHARE, None)},
    ),
    "normal": (_normal, REAL, {"sd": (POSITIVE, 1)}),
    "gamma": (_gamma, POSITIVE, {"dispersion": (POSITIVE, None)}),
    "inverse_gaussian": (_inverse_gaussian, POSITIVE, {"dispersion": (POSITIVE, None)}),
}


def by_row(value: Any, shape: tuple[int, int]) -> Floats:
    """An expression's single value as (replicate, row)."""
    return np.broadcast_to(as_array(value)[:, 0], shape)


@dataclass(frozen=True)
class Response:
    distribution: str
    mean: Expression
    parameters: dict[str, Expression]

    @classmethod
    def parse(cls, node: Node, mean: Node, names: Collection[str]) -> "Response":
        distribution = distribution_name(node, DISTRIBUTIONS)
        parameters = parse_parameters(node, DISTRIBUTIONS[distribution][2], names)
        return cls(distribution, Expression.parse(mean, names), parameters)

    def draw(
        self, streams: Streams, values: Values, validity: Validity
    ) -> tuple[Floats, Floats, Floats | None]:
        """The responses (NaN where a parameter is out of range), their means and their trials."""
        sampler, mean_range, ranges = DISTRIBUTIONS[self.distribution]
        shape = (len(streams.replicates), streams.n)
        mean = self.mean.single(values)
        validity.check(mean, mean_range, self.mean.node, f"a {self.distribution} response's mean")
        given = {key: expression.single(values) for key, expression in self.parameters.items()}
        for key, value in given.items():
            validity.check(value, ranges[key][0], self.parameters[key].node)

        means = by_row(mean, shape).copy()
        # numpy's samplers are much quicker with a plain number than with an array of them.
        arguments = [by_row(v, shape) if np.ndim(v) else float(v) for v in given.values()]
        y = sampler(streams, validity.sound, means, *arguments)
        y[~validity.sound] = np.nan
        return y, means, by_row(given["trials"], shape).copy() if "trials" in given else None
