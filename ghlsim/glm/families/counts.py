"""The families of counts."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.families.base import Family, Parameter
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA, best_alphas


def _count_law(moments: Moments, alpha: float) -> ResponseDistribution:
    """A row of weight w is the average of w counts, so its total is drawn."""
    total, dispersion = moments.mean * moments.precision, moments.dispersion
    scaled = min(dispersion, 1.0)  # too little variance for a count: the draws are scaled down
    prefix, scale = "scaled " * (dispersion < 1), scaled / moments.precision
    if alpha == 0 and dispersion <= 1:
        return ResponseDistribution(
            f"{prefix}Poisson", samplers.poisson, total / scaled, scale=scale
        )
    spread = dispersion * alpha / moments.precision
    if dispersion > 1:
        spread = spread + (dispersion - 1) / total
    sampler = samplers.negative_binomial
    return ResponseDistribution(
        f"{prefix}negative binomial", sampler, total / scaled, (spread,), scale
    )


class Poisson(Family):
    name = "poisson"
    statsmodels_class = families.Poisson
    default_link = "log"
    is_discrete = True
    count_alpha = 0.0
    if_variance_grows_faster = "a negative binomial model"

    def variance(self, mu: Floats) -> Floats:
        return mu

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        return mu * precision

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1.0, 0.0

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return _count_law(moments, 0.0)


class NegativeBinomial(Family):
    name = "negative_binomial"
    statsmodels_class = families.NegativeBinomial
    default_link = "log"
    is_discrete = True
    parameter = Parameter("alpha", "as in the variance μ + alpha μ²", 0, start=0.5)
    if_variance_grows_faster = "a Tweedie model with a power over 2"
    if_variance_grows_slower = "a Poisson model with its dispersion estimated"

    def variance(self, mu: Floats) -> Floats:
        variance = self.parameter_value * mu
        variance += 1
        variance *= mu
        return variance

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1 + 2 * self.parameter_value * mu, 2 * self.parameter_value

    @property
    def count_alpha(self) -> Any:
        return self.parameter_value

    def improve_parameter(
        self, y: Floats, mu: Floats, count: Floats, precision: Floats
    ) -> tuple[Floats, Bools]:
        now = self.parameter_value[:, 0].copy()
        best = best_alphas(y, mu, count, precision, now)
        return best, np.abs(best - now) > 1e-8 * (best + 1 / mu.max(axis=-1))

    def cautions(self, parameter_estimated: bool) -> list[str]:
        if parameter_estimated and self.parameters["alpha"] <= SMALLEST_ALPHA:
            return ["The counts show no overdispersion: this is a Poisson fit in effect."]
        return []

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return _count_law(moments, self.parameters["alpha"])
