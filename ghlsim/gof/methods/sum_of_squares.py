"""The unweighted sum of squares test for binary responses.

Copas (1989) proposed Σ(y − μ)², and Hosmer, Hosmer, le Cessie and Lemeshow (1997) gave its variance
with estimated coefficients. For a binary y, (y − μ)² − μ(1 − μ) is exactly (1 − 2μ)(y − μ). So this
is a test of the mean, and its variance is that of the part of 1 − 2μ which the model does not span.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.additions import Addition
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import MeanTest, binomial_objection, explanation_along_predictor
from ghlsim.gof.outcome import Outcome, normal_outcome
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.signs import sign_test
from ghlsim.gof.single import result_of
from ghlsim.kernels.scores import SPANNED


@dataclass(frozen=True)
class SumOfSquares(MeanTest):
    name = "sum_of_squares"
    label = "Sum of squares"
    title = "Unweighted sum of squares test"
    style = LineStyle("#6699CC", "v", "--", hollow=True)
    objection_to_clusters = None

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return binomial_objection("sum of squares", data, family, estimation)

    def additions(self, request: Request) -> Iterator[Addition]:
        fit = request.fits
        yield Addition((1 - 2 * fit.mu) * fit.variance / fit.slope)

    def compute(self, request: Request) -> Outcome:
        if request.has_clusters:
            return sign_test(request, self).outcome
        fits = request.fits
        excess = (fits.squared_residual - fits.variance).sum(axis=-1)
        # The excess is the sum of these times the standardised residuals.
        multipliers = (1 - 2 * fits.mu) * np.sqrt(fits.variance)
        variance = request.projection.squared_length_outside(multipliers)
        rounding_error = SPANNED * (multipliers**2).sum(axis=-1)
        return normal_outcome(excess, variance, rounding_error)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        observed = request.fits.squared_residual.sum()
        expected = request.fits.variance.sum()
        return explanation_along_predictor(
            request.fits,
            method="score test of 1 − 2μ" if request.has_clusters else "two-sided, as a z-score",
            finding=(
                f"the squared residuals sum to {observed:,.2f}, where {expected:,.2f} is expected"
            ),
        )


def sum_of_squares_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test Σ(y − μ)² for binary responses, as Copas (1989) and Hosmer et al. (1997) do.

    Successes out of trials give the result of their binary rows.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is a z-score.

    References
    ----------
    Copas, J. B. (1989). Unweighted sum of squares test for proportions. Journal of the Royal
    Statistical Society, Series C 38, 71–80.

    Hosmer, D. W., Hosmer, T., le Cessie, S. and Lemeshow, S. (1997). A comparison of goodness-of-
    fit tests for the logistic regression model. Statistics in Medicine 16, 965–980.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.sum_of_squares_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (-1.35, 0.176)
    """
    return result_of(
        SumOfSquares(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )
