"""The families whose variance is a power of the mean, times a dispersion."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from statsmodels.genmod import families

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.families.base import Family, Parameter
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.sampling import samplers


class PowerFamily(Family):
    can_be_tilted = True
    if_variance_grows_faster = "a Tweedie model with a higher power"
    if_variance_grows_slower = "a Tweedie model with a lower power"

    @property
    @abstractmethod
    def power(self) -> float: ...

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        power = self.power
        if power == 0:
            return 0.0, 0.0
        first = power * mu ** (power - 1)
        second = power * (power - 1) * mu ** (power - 2)
        return first, second

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        if self.power == 0:
            return mu + shift
        exponent = 1 - self.power
        return np.maximum(mu**exponent + exponent * shift, 0) ** (1 / exponent)


class Gaussian(PowerFamily):
    name = "gaussian"
    statsmodels_class = families.Gaussian
    default_link = "identity"
    power = 0
    is_normal = True
    if_variance_grows_faster = "a gamma model if the response is positive"
    if_variance_grows_slower = ""
    response_range = "finite"
    mean_is_positive = False

    def allows_response(self, y: Floats) -> Bools:
        return np.isfinite(y)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return ResponseDistribution(
            "normal", samplers.normal, moments.mean, (moments.row_dispersion**0.5,)
        )


class Gamma(PowerFamily):
    name = "gamma"
    statsmodels_class = families.Gamma
    default_link = "inverse"
    power = 2
    if_variance_grows_faster = "an inverse Gaussian model"
    if_variance_grows_slower = "a Tweedie model with a power under 2"
    response_range = "above 0"

    def allows_response(self, y: Floats) -> Bools:
        return np.isfinite(y) & (y > 0)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return ResponseDistribution(
            "gamma", samplers.gamma, moments.mean, (moments.row_dispersion,)
        )


class InverseGaussian(PowerFamily):
    name = "inverse_gaussian"
    statsmodels_class = families.InverseGaussian
    default_link = "inverse_squared"
    power = 3
    if_variance_grows_slower = "a gamma model"
    response_range = "above 0"

    def allows_response(self, y: Floats) -> Bools:
        return np.isfinite(y) & (y > 0)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        parameters = (moments.row_dispersion,)
        return ResponseDistribution(
            "inverse Gaussian", samplers.inverse_gaussian, moments.mean, parameters
        )


class Tweedie(PowerFamily):
    name = "tweedie"
    statsmodels_class = families.Tweedie
    default_link = "log"
    parameter = Parameter(
        "var_power", "the power of the mean in its variance", above=-math.inf, usual=1.5
    )

    # Some of its powers have no distribution, and its deviance can lack the term in y alone.
    can_be_tilted = False

    @property
    def power(self) -> float:
        return float(self.parameter_value)

    @property
    def response_range(self) -> str:
        return "0 or more" if self.power > 0 else "finite"

    def allows_response(self, y: Floats) -> Bools:
        return super().allows_response(y) if self.power > 0 else np.isfinite(y)

    @property
    def mean_is_positive(self) -> bool:
        return self.power != 0

    def deviance(self, y: Floats, mu: Floats, weight: Floats) -> Floats:
        power = self.power
        if power in (1, 2):
            return super().deviance(y, mu, weight)
        # The term in y alone is left out where it does not exist, which statsmodels gives as NaN.
        exists = (y > 0) | (power == 0)
        y_term = np.where(exists, np.abs(y) ** (2 - power), 0) / ((1 - power) * (2 - power))
        cross_term = y * mu ** (1 - power) / (1 - power)
        mu_term = mu ** (2 - power) / (2 - power)
        return 2 * (weight * (y_term - cross_term + mu_term)).sum(axis=-1)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        power = self.power
        mean = moments.mean
        dispersion = moments.row_dispersion
        if 1 < power < 2:
            return ResponseDistribution(
                "compound Poisson-gamma", samplers.tweedie, mean, (power, dispersion)
            )
        if power == 1:
            return ResponseDistribution(
                "scaled Poisson", samplers.poisson, mean / dispersion, scale=dispersion
            )
        if power == 3:
            return ResponseDistribution(
                "inverse Gaussian", samplers.inverse_gaussian, mean, (dispersion,)
            )
        # Exact at 0 and 2. The other powers have no distribution, or none that is easy to draw.
        variance = dispersion * self.variance(mean)
        if power <= 0:
            return ResponseDistribution("normal", samplers.normal, mean, (np.sqrt(variance),))
        return ResponseDistribution("gamma", samplers.gamma, mean, (variance / mean**2,))
