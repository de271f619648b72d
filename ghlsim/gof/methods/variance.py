"""The test of whether the variance changes with the mean as the family says.

The statistic is n corr(h, η)², on one degree of freedom, where h is the excess of Farrington
(1996). A correlation is scaled by the spread that h really has, so the test does not assume the
family's kurtosis. That is the correction which Koenker (1981) made to the Breusch-Pagan test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.bins import Bins
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import (
    SpreadTest,
    is_binary,
    is_near_one,
    plot_variance_bins,
    telling_variance_plot,
    variance_bins,
)
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of


@np.errstate(invalid="ignore")  # a constant gives NaN
def weighted_correlation(x: Floats, y: Floats, weight: Floats) -> Floats:
    """Correlate x and y within each replicate."""
    x = x - np.average(x, weights=weight, axis=-1, keepdims=True)
    y = y - np.average(y, weights=weight, axis=-1, keepdims=True)
    sum_xy = (weight * x * y).sum(axis=-1)
    sum_xx = (weight * x * x).sum(axis=-1)
    sum_yy = (weight * y * y).sum(axis=-1)
    return sum_xy / np.sqrt(sum_xx * sum_yy)


def _next_step(family: Family, grows_faster: bool) -> str:
    if grows_faster:
        pace = "faster"
        other_model = family.if_variance_grows_faster
    else:
        pace = "more slowly"
        other_model = family.if_variance_grows_slower
    remedy = f"{other_model}, or variance weights" if other_model else "variance weights"
    return f"The variance grows {pace} with the mean than the model says. Try {remedy}."


@dataclass(frozen=True)
class Variance(SpreadTest):
    name = "variance"
    label = "Variance"
    title = "Variance function test"
    style = LineStyle("#AA4499", "d", ":")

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

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        fit = request.fits
        thirds = Bins.along(fit.mu, fit.data.frequency_or_ones, bins=3)
        ratios = thirds.mean(request.squared_residuals.squared)
        table = variance_bins(request)
        return Explanation(
            method="correlation of the squared residuals with the linear predictor",
            table=table,
            plot=partial(plot_variance_bins, table),
            diagnosis_plot=telling_variance_plot(request, outcome),
            finding=(
                f"the variance is {ratios[0]:.2f} times the model's at the lowest fitted means, "
                f"and {ratios[-1]:.2f} at the highest"
            ),
            next_step=_next_step(fit.family, grows_faster=ratios[-1] > ratios[0]),
            is_slight=is_near_one(ratios),
        )


@refuses_clusters(Variance)
def variance_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test whether the variance changes with the mean as the family says, up to a scale.

    The statistic is n times the squared correlation of Farrington's (1996) residuals with the
    linear predictor. For the normal family it is Koenker's (1981) form of the Breusch-Pagan test.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how the variance departs from the model's at each end.

    References
    ----------
    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. Journal of
    Econometrics 17, 107–112.

    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society, Series B 58, 349–360.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.engel.load_pandas().data
    >>> fit = smf.ols("foodexp ~ income", data).fit()
    >>> result = ghlsim.variance_test(fit, bootstrap=999, rng=0)
    >>> round(result.statistic, 1), result.pvalue
    (109.3, 0.001)
    """
    return result_of(Variance(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)
