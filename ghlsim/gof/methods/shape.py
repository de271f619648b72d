"""The test of a curve of any shape along each covariate, such as a wave or a step.

With u = (midrank − ½) / n, it is the score test (Rao 1948) of adding cos(πku) for k = 1 to K, in
the manner of a smooth test. K is 4 and 8, and Bonferroni's correction allows for all that were
tried. Cosines of ranks are bounded, so no single row dominates a score.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.errors import plural
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families import Dispersion
from ghlsim.glm.status import SATURATED
from ghlsim.gof.additions import Addition
from ghlsim.gof.by_parts import explain_part, part_test
from ghlsim.gof.cosine_scores import CosineScores, cosines_of
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import MeanTest
from ghlsim.gof.formula_advice import advise_spline
from ghlsim.gof.mean_misfit import Movement, explanation_along
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.ranks import RankedCovariate, ranked_covariates
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.signs import sign_test
from ghlsim.gof.single import result_of

FEWEST_VALUES = 10  # of a covariate
COSINES = (4, 8)


def _cosine_columns(quantiles: Floats, count: int) -> Floats:
    return np.ascontiguousarray(cosines_of(quantiles, count)[:, 1:])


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


def _best_curve(request: Request) -> BestCurve:
    return request.remembered((_find_best_curve,), lambda: _find_best_curve(request))


@dataclass(frozen=True)
class Shape(MeanTest):
    name = "shape"
    label = "Shape"
    title = "Test of the shape along each covariate"
    style = LineStyle("#88CCEE", "s", "--")
    objection_to_clusters = None
    takes_zero_models = True
    takes_predictions = ()
    advice = {  # noqa: RUF012
        SATURATED: "The shape test needs a covariate with ten values or more, which the model "
        "does not fit exactly. Use the other tests."
    }

    def additions(self, request: Request) -> Iterator[Addition]:
        for place, ranked in enumerate(request.shared(ranked_covariates)):
            if _applies(ranked)[0]:
                cosines = cosines_of(ranked.quantiles, max(COSINES))[0, 1:]
                for count in COSINES:
                    yield Addition(cosines[:count], choice=(place, count))

    def compute(self, request: Request) -> Outcome:
        if request.has_clusters:
            return sign_test(request, self).outcome
        if request.has_zero_model:
            return part_test(request, self).outcome
        best = _best_curve(request)
        outcome = chi_squared_outcome(best.statistic, df=best.df)
        has_result = best.tried > 0
        outcome.pvalue[has_result] = np.minimum(best.pvalue[has_result] * best.tried[has_result], 1)
        return outcome

    def cost(self, fit: FitBatch) -> float:
        covariates = fit.kept.size - 1
        return fit.mu.size * covariates * (25 + 0.5 * covariates)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        if request.has_zero_model:
            return explain_part(request, self, part_test(request, self))
        if request.has_clusters:
            signs = sign_test(request, self)
            return self.explain_addition(request, outcome, columns, signs.best.choice, signs.tried)
        best = _best_curve(request)
        choice = (int(best.covariate[0]), int(best.cosines[0]))
        return self.explain_addition(request, outcome, columns, choice, int(best.tried[0]))

    def explain_addition(
        self, request: Request, outcome: Outcome, columns: Sequence[str], choice: Any, tried: int
    ) -> Explanation:
        place, cosines = choice
        ranked = request.shared(ranked_covariates)[place]
        name = ranked.covariate.name(columns)
        movement = Movement.of(request, _cosine_columns(ranked.quantiles, cosines))
        tests_tried = plural(tried, "score test")
        return explanation_along(
            request.fits,
            ranked.covariate.values,
            axis_label=name,
            movement=movement,
            pvalue=outcome.pvalue[0],
            method=f"the most significant of {tests_tried} of cosines of a covariate's ranks",
            finding=f"another shape along {name} would improve the fit, and move {movement}",
            finding_if_passed=f"no clear wave, step or bend; the nearest is along {name}",
            next_step=advise_spline(name, ranked.covariate.curve, fewest_df=cosines + 1),
        )


def shape_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test for a curve of any shape, such as a wave or a step, along each covariate.

    It tries 4 and 8 cosines of the ranks of each covariate that has ten values or more. The
    statistic is the most significant score, and its p-value has Bonferroni's correction. Where a
    formula made several columns from one variable, as for a spline, it works along that variable.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` names the covariate.

    References
    ----------
    Rao, C. R. (1948). Large sample tests of statistical hypotheses concerning several parameters
    with applications to problems of estimation. Mathematical Proceedings of the Cambridge
    Philosophical Society 44, 50–57.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.shape_test(fit)
    >>> round(result.pvalue, 3), result.finding
    (0.689, 'no clear wave, step or bend; the nearest is along age')
    """
    return result_of(
        Shape(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )
