"""The score test of the logit link's two tails, of Stukel (1988).

Her links have a shape parameter for each tail, and are the logit where both are 0. The score test
of that is the test of adding η² for η ≥ 0 and η² for η < 0, as two columns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.additions import Addition
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import MeanTest, explanation_along_predictor
from ghlsim.gof.mean_misfit import Movement
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.signs import sign_test
from ghlsim.gof.single import result_of


def _tail_columns(fits: FitBatch) -> Floats:
    upper = np.maximum(fits.eta, 0) ** 2
    lower = np.minimum(fits.eta, 0) ** 2
    return np.stack([upper, lower], axis=1)


@dataclass(frozen=True)
class Stukel(MeanTest):
    name = "stukel"
    label = "Stukel"
    title = "Stukel's test"
    style = LineStyle("#999933", "p", "-")
    objection_to_clusters = None

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.has_logit_link:
            return None
        return f"Stukel's test is for the logit link, not {family.link_name}. Use the link test."

    def additions(self, request: Request) -> Iterator[Addition]:
        yield Addition(_tail_columns(request.fits)[0])

    def compute(self, request: Request) -> Outcome:
        if request.has_clusters:
            return sign_test(request, self).outcome
        tests = request.projection.score_tests(_tail_columns(request.fits), columns_per_test=2)
        return chi_squared_outcome(tests.statistic[:, 0], tests.df[:, 0])

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        movement = Movement.of(request, _tail_columns(request.fits))
        return explanation_along_predictor(
            request.fits,
            method="score test of the link's two tails",
            finding=f"freeing the link's tails would move {movement}",
        )


def stukel_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Run Stukel's (1988) score test of the logit link, against links with other tails.

    It has 2 degrees of freedom, or 1 if all fitted probabilities are on one side of a half.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is referred to the chi-squared law.

    References
    ----------
    Stukel, T. A. (1988). Generalized logistic models. Journal of the American Statistical
    Association 83, 426–431.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.stukel_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (4.17, 0.125)
    """
    return result_of(
        Stukel(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )
