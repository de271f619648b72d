"""The distributions of covariates and responses that a setting may name, with their parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ghlsim.glm.sampling import samplers
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class Range:
    """The values that a parameter may take."""

    words: str
    holds: Callable[[Any], Any]


REAL = Range("finite", np.isfinite)
POSITIVE = Range("above 0 and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Range("0 or more, and finite", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Range("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
SHARE = Range("at least 0 and under 1", lambda x: (x >= 0) & (x < 1))
TWEEDIE_POWER = Range("strictly between 1 and 2", lambda x: (x > 1) & (x < 2))
T_DF = Range("above 2, or the errors have no sd", lambda x: (x > 2) & (x < np.inf))
COUNT_MEAN = Range("from 0 to 1e12", lambda x: (x >= 0) & (x <= 1e12))
MEAN_BEFORE_TRUNCATION = Range("from 1e-8 to 1e6", lambda x: (x >= 1e-8) & (x <= 1e6))
TRUNCATED_ALPHA = Range("from 1e-6 to 1e4", lambda x: (x >= 1e-6) & (x <= 1e4))
TRIALS = Range("a whole number from 1 to 1e9", lambda x: (x >= 1) & (x <= 1e9) & (x % 1 == 0))


class DistributionParameter(NamedTuple):
    """A parameter that is an expression, and so may vary by row."""

    allowed: Range
    default: float | None = None  # None where it must be given


Parameters = Mapping[str, DistributionParameter]


_VECTOR_KEYS = ("size", "correlation", "ar1")


class CovariateKind(NamedTuple):
    parameters: Parameters
    other_keys: tuple[str, ...] = _VECTOR_KEYS  # these may not vary by row


class ResponseKind(NamedTuple):
    sampler: Callable[..., Floats]  # it takes the mean, and then the parameters in their order
    mean_range: Range
    parameters: Parameters
    is_truncated: bool = False  # whether its counts have lost their zeros


_ANY_NUMBER_OR_0 = DistributionParameter(REAL, default=0)
_POSITIVE_OR_1 = DistributionParameter(POSITIVE, default=1)
_SPREAD = DistributionParameter(NON_NEGATIVE, default=1)  # 0 gives a constant
_POSITIVE = DistributionParameter(POSITIVE)
_ZERO_INFLATION = DistributionParameter(SHARE, default=0)
_WITH_COVARIANCE = (*_VECTOR_KEYS, "covariance")

SHARING_KEYS = ("each", "serial")  # any drawn covariate takes them

COVARIATE_KINDS = {
    "uniform": CovariateKind(
        {"low": _ANY_NUMBER_OR_0, "high": DistributionParameter(REAL, default=1)}
    ),
    "normal": CovariateKind({"mean": _ANY_NUMBER_OR_0, "sd": _SPREAD}, _WITH_COVARIANCE),
    "lognormal": CovariateKind({"meanlog": _ANY_NUMBER_OR_0, "sdlog": _SPREAD}, _WITH_COVARIANCE),
    "bernoulli": CovariateKind({"p": DistributionParameter(PROBABILITY, default=0.5)}),
    "exponential": CovariateKind({"rate": _POSITIVE_OR_1}),
    "t": CovariateKind({"location": _ANY_NUMBER_OR_0, "scale": _SPREAD}, (*_VECTOR_KEYS, "df")),
    "chi2": CovariateKind({"df": _POSITIVE}),
    "gamma": CovariateKind({"shape": _POSITIVE, "scale": _POSITIVE_OR_1, "rate": _POSITIVE_OR_1}),
    "beta": CovariateKind({"a": _POSITIVE, "b": _POSITIVE}),
    "poisson": CovariateKind({"mean": DistributionParameter(COUNT_MEAN)}),
    "categorical": CovariateKind({}, ("levels", "probabilities")),
}

RESPONSE_KINDS = {
    "poisson": ResponseKind(samplers.poisson, COUNT_MEAN, {"zero_inflation": _ZERO_INFLATION}),
    "negative_binomial": ResponseKind(
        samplers.negative_binomial,
        COUNT_MEAN,
        {"alpha": DistributionParameter(NON_NEGATIVE), "zero_inflation": _ZERO_INFLATION},
    ),
    "truncated_poisson": ResponseKind(
        samplers.truncated_poisson,
        MEAN_BEFORE_TRUNCATION,
        {"zero_inflation": _ZERO_INFLATION},
        is_truncated=True,
    ),
    "truncated_negative_binomial": ResponseKind(
        samplers.truncated_negative_binomial,
        MEAN_BEFORE_TRUNCATION,
        {"alpha": DistributionParameter(TRUNCATED_ALPHA), "zero_inflation": _ZERO_INFLATION},
        is_truncated=True,
    ),
    "binomial": ResponseKind(
        samplers.binomial, PROBABILITY, {"trials": DistributionParameter(TRIALS, default=1)}
    ),
    "beta_binomial": ResponseKind(
        samplers.beta_binomial,
        PROBABILITY,
        {"trials": DistributionParameter(TRIALS), "correlation": DistributionParameter(SHARE)},
    ),
    "normal": ResponseKind(samplers.normal, REAL, {"sd": _SPREAD}),
    "t": ResponseKind(samplers.t, REAL, {"df": DistributionParameter(T_DF), "sd": _SPREAD}),
    "gamma": ResponseKind(samplers.gamma, POSITIVE, {"dispersion": _POSITIVE}),
    "inverse_gaussian": ResponseKind(
        samplers.inverse_gaussian, POSITIVE, {"dispersion": _POSITIVE}
    ),
    "tweedie": ResponseKind(
        samplers.tweedie,
        POSITIVE,
        {"var_power": DistributionParameter(TWEEDIE_POWER), "dispersion": _POSITIVE},
    ),
}
