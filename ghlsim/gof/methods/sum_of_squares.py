"""The unweighted sum of squares test for binary responses.

Copas (1989) proposed Σ(y − μ)², and Hosmer, Hosmer, le Cessie and Lemeshow (1997) gave its variance
with estimated coefficients. For a binary y, (y − μ)² − μ(1 − μ) is exactly (1 − 2μ)(y − μ). So this
is a test of the mean, and its variance is that of the part of 1 − 2μ which the model does not span.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import MeanTest, binomial_objection
from ghlsim.gof.request import Outcome, Request, normal_outcome
from ghlsim.gof.scores.projection import Addition
from ghlsim.kernels.linalg import SPANNED


@dataclass(frozen=True)
class SumOfSquares(MeanTest):
    name = "sum_of_squares"
    label = "Sum of squares"
    title = "Unweighted sum of squares test"

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return binomial_objection("sum of squares", data, family, estimation)

    def additions(self, request: Request) -> Iterator[Addition]:
        fit = request.fits
        yield Addition((1 - 2 * fit.mu) * fit.variance / fit.slope)

    def compute(self, request: Request) -> Outcome:
        fits = request.fits
        excess = (fits.squared_residual - fits.variance).sum(axis=-1)
        # The excess is the sum of these times the standardised residuals.
        multipliers = (1 - 2 * fits.mu) * np.sqrt(fits.variance)
        variance = request.projection.squared_length_outside(multipliers)
        rounding_error = SPANNED * (multipliers**2).sum(axis=-1)
        return normal_outcome(excess, variance, rounding_error)
