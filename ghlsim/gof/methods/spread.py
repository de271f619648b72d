"""The test of whether the variance changes along a covariate.

For each covariate, the statistic is n corr(h, its ranks)², on one degree of freedom, where h is the
excess of Farrington (1996). As in the variance test, that does not assume the family's kurtosis
(Koenker 1981). Bonferroni's correction allows for the number of covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.errors import plural
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.bins import Bins
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import (
    SpreadTest,
    is_near_one,
    plot_variance_bins,
    telling_variance_plot,
    variance_bins,
)
from ghlsim.gof.methods.variance import Variance
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.ranks import ranked_covariates
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of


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


def _statistics(request: Request) -> Floats:
    return request.remembered((_compute_statistics,), lambda: _compute_statistics(request))


@dataclass(frozen=True)
class Spread(SpreadTest):
    name = "spread"
    label = "Spread"
    title = "Test of the variance along each covariate"
    style = LineStyle("#CC6677", "D", "-.", hollow=True)
    takes_predictions = ()
    advice = {SATURATED: "The spread test needs a covariate. Use the other tests."}  # noqa: RUF012

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return Variance().objection(data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        statistics = _statistics(request)
        tried = (statistics >= 0).sum(axis=-1)
        outcome = chi_squared_outcome(statistics.max(axis=-1, initial=0), df=np.minimum(tried, 1))
        outcome.pvalue[:] = np.minimum(outcome.pvalue * tried, 1)
        return outcome

    def cost(self, fit: FitBatch) -> float:
        return fit.mu.size * (20.0 + 2 * fit.kept.size)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        statistics = _statistics(request)[0]
        ranked = request.shared(ranked_covariates)[statistics.argmax()]
        name = ranked.covariate.name(columns)
        values = ranked.covariate.values
        frequency = request.fits.data.frequency_or_ones
        if ranked.distinct_values[0] == 2:  # a rare value would share its third with the other
            ends = Bins((values[0] > values.min()).astype(int), frequency)
        else:
            ends = Bins.along(values, frequency, bins=3)
        ratios = ends.mean(request.squared_residuals.squared)
        table = variance_bins(request, along=values)
        direction = "grows" if ratios[-1] > ratios[0] else "falls"
        tests_tried = plural(int((statistics >= 0).sum()), "correlation")
        return Explanation(
            method=f"the largest of {tests_tried} of squared residuals with a covariate's ranks",
            table=table.rename(columns={"mean": "value"}),
            plot=partial(plot_variance_bins, table, label=name),
            diagnosis_plot=telling_variance_plot(request, outcome, along=values, label=name),
            finding=(
                f"the variance is {ratios[0]:.2f} times the model's where {name} is lowest, "
                f"and {ratios[-1]:.2f} where it is highest"
            ),
            next_step=Message(
                f"The variance {direction} with {name}. Regress the squared Pearson residuals on "
                "it, with a log link, and refit with the inverses of the fitted values as ",
                Option("var_weights"),
                ". Or keep the fit, and report robust standard errors.",
            ),
            is_slight=is_near_one(ratios),
        )


@refuses_clusters(Spread)
def spread_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test whether the variance changes along a covariate, even one that leaves the mean alone.

    The statistic is the largest, over the covariates, of n times the squared correlation of their
    ranks with Farrington's (1996) residuals. Its p-value has Bonferroni's correction. It misses a
    variance that is large at both ends of a covariate.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` names the covariate, and gives the variance at each end of it.

    References
    ----------
    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. Journal of
    Econometrics 17, 107–112.

    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society, Series B 58, 349–360.

    Examples
    --------
    >>> import ghlsim, numpy as np, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.engel.load_pandas().data
    >>> gamma = sm.families.Gamma(sm.families.links.Log())
    >>> fit = smf.glm("foodexp ~ np.log(income)", data, family=gamma).fit()
    >>> round(ghlsim.spread_test(fit).pvalue, 4)
    0.0088
    """
    return result_of(Spread(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)
