"""The score test of over- or underdispersion, where the model fixes the variance.

    z = Σ u (h + H τ / 2) / √(Σ u² τ)

Here h is the excess of Farrington (1996), τ is its variance, and u weights the rows by how much
overdispersion they would show; see `SquaredResiduals`. For the Poisson, u = μ, and z is the
adjusted statistic of Dean and Lawless (1989).
"""

from dataclasses import dataclass

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import SpreadTest, is_binary
from ghlsim.gof.request import Outcome, Request, normal_outcome


@dataclass(frozen=True)
class DispersionTest(SpreadTest):
    name = "dispersion"
    label = "Dispersion"
    title = "Dispersion test"
    questions_dispersion = True
    takes_constant_mean = True

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if is_binary(data, family):
            return "a binary response's mean fixes its variance, so it cannot show overdispersion."
        if estimation.estimates_dispersion(family) or estimation.parameter:
            return "this fit estimates its own dispersion or alpha. Use the variance test."
        return None

    def compute(self, request: Request) -> Outcome:
        residuals = request.squared_residuals
        frequency = request.fits.data.frequency_or_ones
        weight = residuals.dispersion_weights
        # Fitting pulls each mean towards its own response, which takes about H τ / 2 from h. Unless
        # that is added back, a model with many coefficients looks underdispersed.
        score = (weight * (frequency * residuals.excess + request.lost_to_fitting)).sum(axis=-1)
        variance = (frequency * weight**2 * residuals.excess_variance).sum(axis=-1)
        return normal_outcome(score, variance)
