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
    """It has the stock family's link and ranges, but no distribution."""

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
        flat = np.asarray(self.variance_function(mu.ravel()), float)
        return np.broadcast_to(flat, mu.size).reshape(mu.shape).copy()

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        step = 1e-3 * np.minimum(self.distance_to_edge(mu), np.abs(mu).max())
        below, at, above = (self.variance(mu + k * step) for k in (-1, 0, 1))
        return (above - below) / (2 * step), (above - 2 * at + below) / step**2

    def deviance(self, y: Floats, mu: Floats, weight: Floats) -> Floats:
        """Up to a constant: minus twice the quasi-likelihood, by quadrature."""
        centre = (weight * y).sum(axis=-1, keepdims=True) / weight.sum(axis=-1, keepdims=True)
        origin, total = self.link(centre), np.zeros(mu.shape)
        half = (self.link(mu) - origin) / 2
        for node, share in zip(*np.polynomial.legendre.leggauss(24), strict=True):
            at, slope, variance, _ = self.evaluate(origin + half * (node + 1))
            total += share * half * (y - at) * slope / variance
        return -2 * (weight * total).sum(axis=-1)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        raise InfeasibleTestError(
            "no responses can be drawn from a fit with its own variance function. "
            "Use the asymptotic p-value."
        )
