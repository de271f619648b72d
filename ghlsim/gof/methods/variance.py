"""The test of whether the variance changes with the mean as the family says.

The statistic is n corr(h, η)², on one degree of freedom, where h is the excess of Farrington
(1996). A correlation is scaled by the spread that h really has, so the test does not assume the
family's kurtosis. That is the correction which Koenker (1981) made to the Breusch-Pagan test.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import SpreadTest, is_binary
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.support.arrays import Floats


@np.errstate(invalid="ignore")  # a constant gives NaN
def weighted_correlation(x: Floats, y: Floats, weight: Floats) -> Floats:
    """Correlate x and y within each replicate."""
    x = x - np.average(x, weights=weight, axis=-1, keepdims=True)
    y = y - np.average(y, weights=weight, axis=-1, keepdims=True)
    sum_xy = (weight * x * y).sum(axis=-1)
    sum_xx = (weight * x * x).sum(axis=-1)
    sum_yy = (weight * y * y).sum(axis=-1)
    return sum_xy / np.sqrt(sum_xx * sum_yy)


@dataclass(frozen=True)
class Variance(SpreadTest):
    name = "variance"
    label = "Variance"
    title = "Variance function test"

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if is_binary(data, family):
            return "a binary response's mean fixes its variance, so there is nothing to test."
        if not (estimation.estimates_dispersion(family) or estimation.parameter):
            return "this fit estimates no dispersion or alpha. Use the dispersion test."
        return None

    def compute(self, request: Request) -> Outcome:
        frequency = request.fits.data.frequency_or_ones
        excess = request.squared_residuals.excess
        correlation = weighted_correlation(excess, request.fits.eta, weight=frequency)
        n = frequency.sum(axis=-1)
        return chi_squared_outcome(n * correlation**2, df=1)
