"""The normal approximation to Pearson's statistic of Osius and Rojek (1992).

With few trials in each row, Pearson's statistic is not χ². It is nearly normal instead, and

    z = (Σr² − (n − Σ H τ / 2)) / √variance.

Fitting takes about H τ / 2 from a row's r², where H is its leverage, and τ / 2 = 1 − 1 / trials.
With many trials that sums to d, which gives the textbook's centre, n − d. A binary row loses
nothing, so there the textbook's centre is too low by d.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ghlsim.errors import one_of
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import GofTest, MeanTest, binomial_objection
from ghlsim.gof.request import Outcome, Request, normal_outcome
from ghlsim.kernels.linalg import SPANNED
from ghlsim.support.arrays import Floats


class PearsonVariance(NamedTuple):
    variance: Floats
    rounding_error: Floats


def pearson_variance(request: Request) -> PearsonVariance:
    """Compute the variance of Pearson's statistic, given the estimated coefficients.

    A binomial r² is 1 + h + c r, with c = (1 − 2μ) / sd. Estimation leaves h alone, but takes away
    the part of Σ c r that the model spans.
    """
    frequency = request.fits.data.frequency_or_ones
    variance_of_excess = (frequency * request.squared_residuals.excess_variance).sum(axis=-1)
    linear_part = (1 - 2 * request.fits.mu) * frequency * request.projection.inverse_sd
    return PearsonVariance(
        variance=variance_of_excess + request.projection.squared_length_outside(linear_part),
        rounding_error=SPANNED * (linear_part**2).sum(axis=-1),
    )


def expected_pearson(request: Request, centre: str) -> Floats:
    if centre == "textbook":
        return request.fits.residual_df
    observations = request.fits.data.frequency_or_ones.sum(axis=-1)
    return observations - request.lost_to_fitting.sum(axis=-1)


@dataclass(frozen=True)
class OsiusRojek(MeanTest):
    name = "osius_rojek"
    label = "Osius-Rojek"
    title = "Osius-Rojek test"
    hypothesis = GofTest.hypothesis

    centre: str = "leverage"

    def __post_init__(self) -> None:
        one_of("centre", self.centre, ("leverage", "textbook"))

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return binomial_objection(self.label, data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        excess = request.squared_residuals.pearson - expected_pearson(request, self.centre)
        variance, rounding_error = pearson_variance(request)
        return normal_outcome(excess, variance, rounding_error)
