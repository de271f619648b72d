"""The test of a curve of any shape along each covariate, such as a wave or a step.

With u = (midrank − ½) / n, it is the score test (Rao 1948) of adding cos(πku) for k = 1 to K, in
the manner of a smooth test. K is 4 and 8, and Bonferroni's correction allows for all that were
tried. Cosines of ranks are bounded, so no single row dominates a score.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.definition import MeanTest
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.gof.scores.projection import Addition
from ghlsim.gof.scores.ranks import CosineScores, RankedCovariate, cosines_of, ranked_covariates
from ghlsim.support.arrays import Bools, Floats, Ints

FEWEST_VALUES = 10  # of a covariate
COSINES = (4, 8)


@np.errstate(all="ignore")
def _pvalues(fits: FitBatch, statistic: Floats, df: Ints) -> Floats:
    """Refer scores to χ², or to F if the dispersion is estimated. NaN means nothing to test."""
    if not fits.dispersion_estimated:
        return np.where(df > 0, chdtrc(df, statistic), np.nan)
    df_left = fits.residual_df - df
    unexplained = np.maximum(fits.residual_df - statistic, 0)
    ratio = (statistic / df) / (unexplained / df_left)
    return np.where((df > 0) & (df_left > 0), fdtrc(df, df_left, ratio), np.nan)


@dataclass(frozen=True)
class BestCurve:
    """The covariate and the number of cosines with the smallest p-value, for each fit."""

    statistic: Floats
    df: Ints
    pvalue: Floats  # before Bonferroni's correction
    covariate: Ints  # its place in `ranked_covariates`
    cosines: Ints
    tried: Ints


def _applies(ranked: RankedCovariate) -> Bools:
    return ranked.covariate.is_in_model & (ranked.distinct_values >= FEWEST_VALUES)


def _find_best_curve(request: Request) -> BestCurve:
    fits = request.fits
    best = BestCurve(
        statistic=np.zeros(len(fits)),
        df=np.zeros(len(fits), int),
        pvalue=np.full(len(fits), np.inf),
        covariate=np.zeros(len(fits), int),
        cosines=np.zeros(len(fits), int),
        tried=np.zeros(len(fits), int),
    )
    scores = CosineScores(request.projection)
    for place, ranked in enumerate(request.shared(ranked_covariates)):
        applies = _applies(ranked)
        if not applies.any():
            continue
        tests = scores.tests(ranked.quantiles, max(COSINES))
        for count in COSINES:
            statistic = tests.statistic[:, count - 1]
            df = tests.df[:, count - 1]
            pvalue = _pvalues(fits, statistic, df)
            was_tried = applies & ~np.isnan(pvalue)
            best.tried[was_tried] += 1

            both_underflow = (pvalue == 0) & (best.pvalue == 0)
            is_better = np.where(both_underflow, statistic > best.statistic, pvalue < best.pvalue)
            wins = was_tried & is_better
            best.statistic[wins] = statistic[wins]
            best.df[wins] = df[wins]
            best.pvalue[wins] = pvalue[wins]
            best.covariate[wins] = place
            best.cosines[wins] = count
    return best


def best_curve(request: Request) -> BestCurve:
    return request.remembered((_find_best_curve,), lambda: _find_best_curve(request))


@dataclass(frozen=True)
class Shape(MeanTest):
    name = "shape"
    label = "Shape"
    title = "Test of the shape along each covariate"
    takes_predictions = ()

    def additions(self, request: Request) -> Iterator[Addition]:
        for place, ranked in enumerate(request.shared(ranked_covariates)):
            if _applies(ranked)[0]:
                cosines = cosines_of(ranked.quantiles, max(COSINES))[0, 1:]
                for count in COSINES:
                    yield Addition(cosines[:count], choice=(place, count))

    def compute(self, request: Request) -> Outcome:
        best = best_curve(request)
        outcome = chi_squared_outcome(best.statistic, df=best.df)
        has_result = best.tried > 0
        outcome.pvalue[has_result] = np.minimum(best.pvalue[has_result] * best.tried[has_result], 1)
        return outcome

    def cost(self, fit: FitBatch) -> float:
        covariates = fit.kept.size - 1
        return fit.mu.size * covariates * (25 + 0.5 * covariates)
