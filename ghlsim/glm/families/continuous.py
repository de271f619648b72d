"""The continuous families, and a family with a user's own variance function."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from statsmodels.genmod import families

from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families.base import Family, Moments, Parameter, ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.support.arrays import Bools, Floats


class PowerFamily(Family):
    can_be_tilted = True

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


@dataclass(frozen=True)
class OwnVariance(Family):
    """A family with the stock one's link and ranges, the user's variance, and no distribution."""

    name: ClassVar[str] = "quasi-likelihood"

    stock: Family
    variance_function: Any

    @property
    def response_range(self) -> str:
        return self.stock.response_range

    def allows_response(self, y: Floats) -> Bools:
        return self.stock.allows_response(y)

    @property
    def mean_is_positive(self) -> bool:
        return self.stock.mean_is_positive

    @property
    def has_boundary(self) -> bool:
        return self.stock.has_boundary

    def allows_means(self, lowest: Floats, highest: Floats) -> Bools:
        return self.stock.allows_means(lowest, highest)

    def distance_to_edge(self, mu: Floats) -> Floats:
        return self.stock.distance_to_edge(mu)

    def variance(self, mu: Floats) -> Floats:
        # The user's function may expect a flat array, and may return a single number.
        flat = np.asarray(self.variance_function(mu.ravel()), float)
        return np.broadcast_to(flat, mu.size).reshape(mu.shape).copy()

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        """Return V′ and V″ by central differences, with a step that stays in the mean's range."""
        step = 1e-3 * np.minimum(self.distance_to_edge(mu), np.abs(mu).max())
        below = self.variance(mu - step)
        above = self.variance(mu + step)
        first = (above - below) / (2 * step)
        second = (above - 2 * self.variance(mu) + below) / step**2
        return first, second

    def deviance(self, y: Floats, mu: Floats, weight: Floats) -> Floats:
        """Return minus twice the quasi-likelihood, which is the deviance up to a constant.

        It is the integral of (y − μ) / V(μ) from the responses' mean to the fitted one. That is
        taken along the linear predictor, by Gauss-Legendre quadrature.
        """
        average = (weight * y).sum(axis=-1, keepdims=True) / weight.sum(axis=-1, keepdims=True)
        start = self.link(average)
        half_length = (self.link(mu) - start) / 2
        nodes, node_weights = np.polynomial.legendre.leggauss(24)
        integral = np.zeros(mu.shape)
        for node, node_weight in zip(nodes, node_weights, strict=True):
            means = self.evaluate(start + half_length * (node + 1))
            integral += node_weight * half_length * (y - means.mu) * means.slope / means.variance
        return -2 * (weight * integral).sum(axis=-1)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        raise InfeasibleTestError(
            "no responses can be drawn from a fit with its own variance function. "
            "Use the asymptotic p-value."
        )
