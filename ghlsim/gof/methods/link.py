"""The score test of a curve in the linear predictor, after Pregibon (1980).

It tests adding 1, η and η² to the model. A model with an intercept and no offset spans the first
two already, which leaves one degree of freedom. Held-out predictions span none, and so get three.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families import Dispersion
from ghlsim.glm.zero_models.probabilities import COUNT
from ghlsim.gof.additions import Addition
from ghlsim.gof.by_parts import explain_part, part_test
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import MeanTest
from ghlsim.gof.formula_advice import advise_spline
from ghlsim.gof.mean_misfit import Movement, explanation_along
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.score_tails import BY_SADDLEPOINT, SMALLEST_Z
from ghlsim.gof.signs import sign_test
from ghlsim.gof.single import result_of

_RECALIBRATE = "Recalibrate the predictions on these rows, and test them again on others."


def _quadratic_columns(fits: FitBatch) -> Floats:
    """Return 1, η and η². η is centred first, which is more accurate and spans the same."""
    replicates, rows = fits.eta.shape
    columns = np.ones((replicates, 3, rows))
    columns[:, 1] = fits.eta - fits.eta.mean(axis=-1, keepdims=True)
    columns[:, 2] = columns[:, 1] ** 2
    return columns


@dataclass(frozen=True)
class Link(MeanTest):
    name = "link"
    label = "Link"
    title = "Link test"
    style = LineStyle("#882255", "<", "--", hollow=True)
    objection_to_clusters = None
    takes_zero_models = True

    def additions(self, request: Request) -> Iterator[Addition]:
        yield Addition(_quadratic_columns(request.fits)[0])

    def compute(self, request: Request) -> Outcome:
        if request.has_clusters:
            return sign_test(request, self).outcome
        if request.has_zero_model:
            return part_test(request, self, parts=[COUNT]).outcome
        columns = _quadratic_columns(request.fits)
        tests = request.projection.score_tests(columns, columns_per_test=3)
        outcome = chi_squared_outcome(tests.statistic[:, 0], tests.df[:, 0])
        if request.fits.data.offset is not None:
            return outcome
        # Where η² is the only new column, this is the test of one score, which may be skewed.
        active = np.flatnonzero((outcome.df == 1) & (outcome.statistic > SMALLEST_Z**2))
        if active.size:
            outcome.pvalue[active] = request.score_tails.pvalues(
                columns[active, 2], outcome.statistic[active], active, tests=1
            )
        return outcome

    def explain_addition(
        self, request: Request, outcome: Outcome, columns: Sequence[str], choice: Any, tried: int
    ) -> Explanation:
        """Explain the result for a count part, whose link is always the logarithm."""
        advice = "Transform a covariate, as by its logarithm or a spline."
        return replace(self.explain(request, outcome, columns), next_step=advice)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        if request.has_zero_model:
            return explain_part(request, self, part_test(request, self, parts=[COUNT]))
        fit = request.fits
        movement = Movement.of(request, _quadratic_columns(fit))
        explanation = partial(
            explanation_along,
            fit,
            fit.eta,
            axis_label="Linear predictor",
            movement=movement,
            pvalue=outcome.pvalue[0],
        )
        if fit.held_out:
            recalibration = f"a recalibration curve would move {movement}"
            return explanation(
                method="score test of the calibration intercept, slope and curvature",
                finding=f"miscalibrated: {recalibration}",
                finding_if_passed=f"no clear miscalibration; {recalibration}",
                next_step=_RECALIBRATE,
            )
        advice = "Try another link, or transform a covariate, as by its logarithm or a spline."
        for curve in fit.data.curves:
            if len(curve.columns) >= len(columns) - 1:  # there is no other covariate to transform
                advice = f"{advise_spline(curve.name, curve)} Or try another link."
        if fit.data.offset is not None:
            advice += " Check the offset too: add it as a covariate, whose coefficient should be 0."
        method = "score test of a quadratic in the linear predictor"
        normal_pvalue = chdtrc(outcome.df[0], outcome.statistic[0])
        if outcome.pvalue[0] > normal_pvalue and not request.has_clusters:
            method += BY_SADDLEPOINT
        return explanation(
            method=method,
            finding=f"a curve in the linear predictor would improve the fit, and move {movement}",
            finding_if_passed=f"no clear curve in the linear predictor; one would move {movement}",
            next_step=advice,
        )


def link_test(
    fit: Any,
    *,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Test the link by the score for adding 1, η and η², where η is the linear predictor.

    With an intercept and no offset, it is Pregibon's (1980) link test on 1 degree of freedom.
    It finds a wrong link, and curvature along the direction in which the mean changes.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how far a curve would move the fitted means.

    References
    ----------
    Pregibon, D. (1980). Goodness of link tests for generalized linear models. Journal of the Royal
    Statistical Society, Series C 29, 15–24.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.link_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (0.01, 0.913)
    """
    return result_of(
        Link(),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        clusters=clusters,
        robust=robust,
    )
