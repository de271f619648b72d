"""The unweighted sum of squares test for binary responses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import Explanation, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    MeanTest,
    binomial_objection,
    normal_outcome,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of
from ghlsim.kernels.scores import SPANNED


@dataclass(frozen=True)
class SumOfSquares(MeanTest):
    name = "sum_of_squares"
    label = "Sum of squares"
    title = "Unweighted sum of squares test"
    style = LineStyle("#6699CC", "X", "--", hollow=True)

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return binomial_objection("sum of squares", data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        fits = request.fits
        lean = (1 - 2 * fits.mu) * np.sqrt(fits.variance)
        excess = (fits.squared_residual - fits.variance).sum(axis=-1)
        variance = request.shared(Projection).remaining(lean)
        return normal_outcome(excess, variance, SPANNED * (lean**2).sum(axis=-1))

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        fit = request.fits
        observed, expected = fit.squared_residual.sum(), fit.variance.sum()
        finding = f"the squared residuals sum to {observed:,.2f}, where {expected:,.2f} is expected"
        return Explanation(
            "two-sided, as a z-score", self.residuals_along(fit, fit.eta), {}, finding
        )


def sum_of_squares_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """The test of Σ(y − μ)² of Copas (1989) and Hosmer et al. (1997), for binary responses.

    Successes out of trials give the result of their binary rows.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is a z-score.

    References
    ----------
    Copas (1989); Hosmer et al. (1997).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.sum_of_squares_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (-1.35, 0.176)
    """
    return result_of(SumOfSquares(), fit, dispersion, bootstrap, rng)
