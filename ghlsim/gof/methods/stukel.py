"""Stukel's score test of the logit link's two tails."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import Explanation, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    MeanTest,
    chi_squared_outcome,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of


def _tails(fits: FitBatch) -> Floats:
    return np.stack([np.maximum(fits.eta, 0), np.minimum(fits.eta, 0)], axis=1) ** 2


@dataclass(frozen=True)
class Stukel(MeanTest):
    name = "stukel"
    label = "Stukel"
    title = "Stukel's test"
    style = LineStyle("#999933", "p", "-")

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return (
            None
            if family.has_logit_link
            else f"Stukel's test is for the logit link, not {family.link_name}. Use the link test."
        )

    def compute(self, request: Request) -> Outcome:
        statistic, df = request.shared(Projection).score_tests(_tails(request.fits), 2)
        return chi_squared_outcome(statistic[:, 0], df[:, 0])

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        fit = request.fits
        finding = f"freeing the link's tails would move {self.movement(request, _tails(fit))}"
        return Explanation(
            "score test of the link's two tails", self.residuals_along(fit, fit.eta), {}, finding
        )


def stukel_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Stukel's (1988) score test of the logit link, against links with other tails.

    It has 2 degrees of freedom, or 1 if all fitted probabilities are on one side of a half.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is referred to the chi-squared law.

    References
    ----------
    Stukel (1988).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.stukel_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (4.17, 0.125)
    """
    return result_of(Stukel(), fit, dispersion, bootstrap, rng)
