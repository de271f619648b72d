"""The test of whether the variance changes along a covariate.

For each covariate, the statistic is n corr(h, its ranks)², on one degree of freedom, where h is the
excess of Farrington (1996). As in the variance test, that does not assume the family's kurtosis
(Koenker 1981). Bonferroni's correction allows for the number of covariates.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import SpreadTest
from ghlsim.gof.methods.variance import Variance
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.gof.scores.ranks import ranked_covariates
from ghlsim.support.arrays import Floats


@np.errstate(invalid="ignore", divide="ignore")  # a constant gives NaN
def _compute_statistics(request: Request) -> Floats:
    """Return n corr² as (replicate, covariate), with −1 where there is nothing to test."""
    frequency = request.fits.data.frequency_or_ones
    n = frequency.sum(axis=-1)
    excess = request.squared_residuals.excess
    excess = excess - np.average(excess, weights=frequency, axis=-1, keepdims=True)
    weighted_excess = frequency * excess
    excess_squares = np.vecdot(weighted_excess, excess)

    covariates = request.shared(ranked_covariates)
    statistics = np.empty((len(n), len(covariates)))
    for place, ranked in enumerate(covariates):
        ranks = ranked.quantiles - 0.5
        rank_squares = np.vecdot(frequency, ranks**2) - np.vecdot(frequency, ranks) ** 2 / n
        statistic = n * np.vecdot(weighted_excess, ranks) ** 2 / (excess_squares * rank_squares)
        applies = ranked.covariate.is_in_model & (ranked.distinct_values > 1)
        statistics[:, place] = np.where(applies & np.isfinite(statistic), statistic, -1)
    return statistics


def spread_statistics(request: Request) -> Floats:
    return request.remembered((_compute_statistics,), lambda: _compute_statistics(request))


@dataclass(frozen=True)
class Spread(SpreadTest):
    name = "spread"
    label = "Spread"
    title = "Test of the variance along each covariate"
    takes_predictions = ()

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return Variance().objection(data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        statistics = spread_statistics(request)
        tried = (statistics >= 0).sum(axis=-1)
        outcome = chi_squared_outcome(statistics.max(axis=-1, initial=0), df=np.minimum(tried, 1))
        outcome.pvalue[:] = np.minimum(outcome.pvalue * tried, 1)
        return outcome

    def cost(self, fit: FitBatch) -> float:
        return fit.mu.size * (20.0 + 2 * fit.kept.size)
