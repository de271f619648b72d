"""A statsmodels family whose variance function the user has replaced."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution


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
