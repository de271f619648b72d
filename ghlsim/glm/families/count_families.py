"""The families of counts."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.families.base import Family, Parameter
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA, best_alphas


def _count_distribution(moments: Moments, alpha: float) -> ResponseDistribution:
    """Choose a distribution with the variance dispersion × (μ + alpha μ²) / precision.

    A row of precision w is the average of w counts, so its total is drawn, and divided by w.
    """
    dispersion = moments.dispersion
    total_mean = moments.mean * moments.precision
    total_alpha = dispersion * alpha / moments.precision
    prefix = ""
    unit = 1.0
    if dispersion < 1:
        # No such count has so little variance. So larger ones are drawn, and scaled down.
        prefix = "scaled "
        unit = dispersion
    elif dispersion > 1:
        total_alpha = total_alpha + (dispersion - 1) / total_mean

    mean = total_mean / unit
    scale = unit / moments.precision
    if alpha == 0 and dispersion <= 1:
        return ResponseDistribution(f"{prefix}Poisson", samplers.poisson, mean, scale=scale)
    return ResponseDistribution(
        f"{prefix}negative binomial", samplers.negative_binomial, mean, (total_alpha,), scale
    )


class Poisson(Family):
    name = "poisson"
    statsmodels_class = families.Poisson
    default_link = "log"
    is_discrete = True
    can_be_tilted = True
    count_alpha = 0.0
    if_variance_grows_faster = "a negative binomial model"

    def variance(self, mu: Floats) -> Floats:
        return mu

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        return mu * precision

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1.0, 0.0

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        return mu * np.exp(shift)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return _count_distribution(moments, alpha=0.0)


class NegativeBinomial(Family):
    name = "negative_binomial"
    statsmodels_class = families.NegativeBinomial
    default_link = "log"
    is_discrete = True
    can_be_tilted = True
    parameter = Parameter("alpha", "as in the variance μ + alpha μ²", 0, start=0.5)
    if_variance_grows_faster = "a Tweedie model with a power over 2"
    if_variance_grows_slower = "a Poisson model with its dispersion estimated"

    def variance(self, mu: Floats) -> Floats:
        # μ + alpha μ², without a new array for each step.
        variance = self.parameter_value * mu
        variance += 1
        variance *= mu
        return variance

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1 + 2 * self.parameter_value * mu, 2 * self.parameter_value

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        denominator = 1 - self.parameter_value * mu * np.expm1(shift)
        return mu * np.exp(shift) / np.maximum(denominator, 0)

    @property
    def count_alpha(self) -> Any:
        return self.parameter_value

    def improve_parameter(
        self, y: Floats, mu: Floats, count: Floats, precision: Floats
    ) -> tuple[Floats, Bools]:
        current = self.parameter_value[:, 0].copy()
        best = best_alphas(y, mu, count, precision, current)
        # The variance is μ²(alpha + 1/μ), so this is a change in its eighth digit.
        tolerance = 1e-8 * (best + 1 / mu.max(axis=-1))
        return best, np.abs(best - current) > tolerance

    def cautions(self, parameter_estimated: bool) -> list[str]:
        if parameter_estimated and self.parameters["alpha"] <= SMALLEST_ALPHA:
            return ["The counts show no overdispersion: this is a Poisson fit in effect."]
        return []

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return _count_distribution(moments, alpha=self.parameters["alpha"])
