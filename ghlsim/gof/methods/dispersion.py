"""The score test of over- or underdispersion, where the model fixes the variance.

    z = Σ u (h + H τ / 2) / √(Σ u² τ)

Here h is the excess of Farrington (1996), τ is its variance, and u weights the rows by how much
overdispersion they would show; see `SquaredResiduals`. For the Poisson, u = μ, and z is the
adjusted statistic of Dean and Lawless (1989).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.zero_models.count_sums import SQUARE
from ghlsim.gof.count_scores import CountScores
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import (
    SpreadTest,
    is_binary,
    is_near_one,
    plot_variance_bins,
    telling_variance_plot,
    variance_bins,
)
from ghlsim.gof.model_advice import TEST_MEAN_ALONE, advise_negative_binomial
from ghlsim.gof.outcome import Outcome, normal_outcome
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of
from ghlsim.gof.wording import round_number


def _outcome_for_zero_model(request: Request) -> Outcome:
    """Compare Pearson's statistic with the number of rows, allowing for the estimates."""
    every_row = np.ones(request.fits.mu.shape)
    total = request.shared(CountScores.of).totals(SQUARE, every_row)
    return normal_outcome(total.values, total.covariance[0], 1e-9 * total.variance_if_known)


def _next_step_for_zero_model(fit: FitBatch, is_overdispersed: bool) -> Message:
    if fit.estimation.parameter:
        cause = "The counts' tail is not a negative binomial's. Look for outliers. "
    elif is_overdispersed:
        return advise_negative_binomial(str(fit.estimation.zeros))
    else:
        cause = "The counts vary less than a Poisson's, as they do under a ceiling. "
    return Message(cause, TEST_MEAN_ALONE)


def _next_step(family: Family, is_overdispersed: bool) -> Message:
    allow = Message("allow for it with ", Option("dispersion", "estimated"), ".")
    if not is_overdispersed:
        return Message(
            "The standard errors are too large. Counts that have a ceiling need a binomial model, "
            "with that as the trials. Otherwise check the weights, or ",
            allow,
        )
    if family.count_alpha is None:
        return Message("Check the weights and the independence of the rows, or ", allow)
    allow = Message(allow, " With the latter, the zeros are no longer tested.")
    if family.parameter:
        return Message("Estimate alpha, or ", allow)
    return Message("Fit a negative binomial model, or ", allow)


@dataclass(frozen=True)
class DispersionTest(SpreadTest):
    name = "dispersion"
    label = "Dispersion"
    title = "Dispersion test"
    style = LineStyle("#332288", "h", "--")
    questions_dispersion = True
    takes_zero_models = True
    takes_constant_mean = True

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if estimation.zeros:
            return None
        if is_binary(data, family):
            return "a binary response's mean fixes its variance, so it cannot show overdispersion."
        if estimation.estimates_dispersion(family) or estimation.parameter:
            return "this fit estimates its own dispersion or alpha. Use the variance test."
        return None

    def compute(self, request: Request) -> Outcome:
        if request.has_zero_model:
            return _outcome_for_zero_model(request)
        residuals = request.squared_residuals
        frequency = request.fits.data.frequency_or_ones
        weight = residuals.dispersion_weights
        # Fitting pulls each mean towards its own response, which takes about H τ / 2 from h. Unless
        # that is added back, a model with many coefficients looks underdispersed.
        score = (weight * (frequency * residuals.excess + request.lost_to_fitting)).sum(axis=-1)
        variance = (frequency * weight**2 * residuals.excess_variance).sum(axis=-1)
        return normal_outcome(score, variance)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        is_overdispersed = bool(outcome.statistic[0] > 0)
        if request.has_zero_model:
            ratio = request.squared_residuals.squared.mean()
            next_step = _next_step_for_zero_model(request.fits, is_overdispersed)
        else:
            ratio = request.squared_residuals.pearson[0] / request.fits.residual_df[0]
            next_step = _next_step(request.fits.family, is_overdispersed)
        size = f"{ratio:.2f}" if 0.1 < ratio < 1.5 else round_number(ratio)
        finding = f"the variance is {size} times the model's"
        # The ratio weights all rows alike and the statistic does not, so they can disagree.
        if is_overdispersed and ratio <= 1:
            finding += " on average, but more in the rows that tell most"
        elif not is_overdispersed and ratio > 1:
            finding += " on average, but less in the rows that tell most"
        kind = "overdispersed" if is_overdispersed else "underdispersed"
        table = variance_bins(request)
        ratio_at_ends = table["ratio"].to_numpy()[[0, -1]]
        return Explanation(
            method="two-sided score test, as a z-score",
            table=table,
            plot=partial(plot_variance_bins, table),
            diagnosis_plot=telling_variance_plot(request, outcome),
            finding=f"{kind}: {finding}",
            finding_if_passed=finding,
            next_step=next_step,
            is_slight=is_near_one(ratio) and is_near_one(ratio_at_ends),
        )


@refuses_clusters(DispersionTest)
def dispersion_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test for too much or too little variance, in a fit that estimates no dispersion or alpha.

    For the Poisson it is Dean and Lawless's (1989), and in general it rests on Farrington's
    (1996) residuals. The statistic is a z-score, which is positive for overdispersion. It also
    takes any zero-inflated, hurdle or truncated fit.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how the variance compares with the model's.

    References
    ----------
    Dean, C. and Lawless, J. F. (1989). Tests for detecting overdispersion in Poisson regression
    models. Journal of the American Statistical Association 84, 467–472.

    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society, Series B 58, 349–360.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.dispersion_test(fit)
    >>> result.finding
    "overdispersed: the variance is 1.7 times the model's"
    """
    return result_of(DispersionTest(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)
