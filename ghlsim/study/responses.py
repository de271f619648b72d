"""Response distributions, given the mean."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.random import Generator

from ghlsim.array_types import Floats
from ghlsim.study.distributions import (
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
from ghlsim.study.expressions import Expression, Values, as_array
from ghlsim.study.nodes import Node
from ghlsim.study.streams import Streams

_NEGLIGIBLE = 1e-100  # stands in for an overdispersion of 0, where the mixing law is a point


def _poisson(rng: Generator, mean: Floats, zero_inflation: Any) -> Any:
    counts = rng.poisson(mean)
    if isinstance(zero_inflation, float) and zero_inflation == 0:
        return counts
    return counts * (rng.random(mean.size) >= zero_inflation)


def _negative_binomial(rng: Generator, mean: Floats, alpha: Any, zero_inflation: Any) -> Any:
    spread = alpha + _NEGLIGIBLE
    return _poisson(rng, mean * rng.gamma(1 / spread, spread, mean.size), zero_inflation)


def _binomial(rng: Generator, mean: Floats, trials: Any) -> Any:
    return rng.binomial(np.asarray(trials, dtype=np.int64), mean)


def _beta_binomial(rng: Generator, mean: Floats, trials: Any, correlation: Any) -> Any:
    size = 1 / (correlation + _NEGLIGIBLE) - 1
    shares = rng.beta(mean * size + _NEGLIGIBLE, (1 - mean) * size + _NEGLIGIBLE)
    return _binomial(rng, shares, trials)


def _normal(rng: Generator, mean: Floats, sd: Any) -> Any:
    return mean + sd * rng.standard_normal(mean.size)


def _gamma(rng: Generator, mean: Floats, dispersion: Any) -> Any:
    return mean * rng.gamma(1 / dispersion, dispersion, mean.size)


def _inverse_gaussian(rng: Generator, mean: Floats, dispersion: Any) -> Any:
    return rng.wald(mean, 1 / dispersion)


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

        y, means = np.full(shape, np.nan), by_row(mean, shape)
        # numpy's samplers are much quicker with a plain number than with an array of them.
        columns = [by_row(v, shape) if np.ndim(v) else repeat(float(v)) for v in given.values()]
        replicates = zip(streams.generators("response"), means, *columns, strict=False)
        for r, (sound, arguments) in enumerate(zip(validity.sound, replicates, strict=True)):
            if sound:
                y[r] = sampler(*arguments)
        return y, means, by_row(given["trials"], shape).copy() if "trials" in given else None
