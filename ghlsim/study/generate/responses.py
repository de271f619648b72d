"""Response distributions, given the mean."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.model.distributions import (
    COUNT_MEAN,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    SHARE,
    TRIALS,
    TWEEDIE_POWER,
    Parameters,
    Range,
    Validity,
    distribution_name,
    parse_parameters,
)
from ghlsim.study.model.expressions import Expression, Values, as_array
from ghlsim.study.model.nodes import Node

_INFLATION: Parameters = {"zero_inflation": (SHARE, 0)}
# Each distribution's sampler, the range of its mean, and the sampler's further arguments.
DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], Range, Parameters]] = {
    "poisson": (samplers.poisson, COUNT_MEAN, _INFLATION),
    "negative_binomial": (
        samplers.negative_binomial,
        COUNT_MEAN,
        {"alpha": (NON_NEGATIVE, None), **_INFLATION},
    ),
    "binomial": (samplers.binomial, PROBABILITY, {"trials": (TRIALS, 1)}),
    "beta_binomial": (
        samplers.beta_binomial,
        PROBABILITY,
        {"trials": (TRIALS, None), "correlation": (SHARE, None)},
    ),
    "normal": (samplers.normal, REAL, {"sd": (POSITIVE, 1)}),
    "gamma": (samplers.gamma, POSITIVE, {"dispersion": (POSITIVE, None)}),
    "inverse_gaussian": (samplers.inverse_gaussian, POSITIVE, {"dispersion": (POSITIVE, None)}),
    "tweedie": (
        samplers.tweedie,
        POSITIVE,
        {"var_power": (TWEEDIE_POWER, None), "dispersion": (POSITIVE, None)},
    ),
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
        self, streams: Streams, rows: int, values: Values, validity: Validity
    ) -> tuple[Floats, Floats, Floats | None]:
        """The responses (NaN where a parameter is out of range), their means and their trials."""
        sampler, mean_range, ranges = DISTRIBUTIONS[self.distribution]
        shape = (len(streams), rows)
        mean = self.mean.single(values)
        validity.check(mean, mean_range, self.mean.node, f"a {self.distribution} response's mean")
        given = {key: expression.single(values) for key, expression in self.parameters.items()}
        for key, value in given.items():
            validity.check(value, ranges[key][0], self.parameters[key].node)

        means = by_row(mean, shape).copy()
        # numpy's samplers are much quicker with a plain number than with an array of them.
        arguments = [by_row(v, shape) if np.ndim(v) else float(v) for v in given.values()]
        y = sampler(streams.only(validity.sound), means, *arguments)
        y[~validity.sound] = np.nan
        return y, means, by_row(given["trials"], shape).copy() if "trials" in given else None
