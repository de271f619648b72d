"""The score test of a curve in the linear predictor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families import Dispersion
from ghlsim.gof.definition import Explanation, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    MeanTest,
    chi_squared_outcome,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of


def _curve(fits: FitBatch) -> Floats:
    """1, η and η², which are centred for accuracy and span the same."""
    columns = np.ones((len(fits), 3, fits.eta.shape[1]))
    centred = np.subtract(fits.eta, fits.eta.mean(axis=-1, keepdims=True), out=columns[:, 1])
    np.square(centred, out=columns[:, 2])
    return columns


@dataclass(frozen=True)
class Link(MeanTest):
    name = "link"
    label = "Link"
    title = "Link test"
    style = LineStyle("#882255", "<", "--", hollow=True)

    def compute(self, request: Request) -> Outcome:
        statistic, df = request.shared(Projection).score_tests(_curve(request.fits), 3)
        return chi_squared_outcome(statistic[:, 0], df[:, 0])

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        fit = request.fits
        movement = self.movement(request, _curve(fit))
        if fit.held_out:
            return Explanation(
                "score test of the calibration intercept, slope and curvature",
                self.residuals_along(fit, fit.eta),
                finding=f"miscalibrated: a recalibration curve would move {movement}",
                quiet_finding=(
                    f"no clear miscalibration; a recalibration curve would move {movement}"
                ),
            )
        return Explanation(
            "score test of a quadratic in the linear predictor",
            self.residuals_along(fit, fit.eta),
            finding=f"a curve in the linear predictor would improve the fit, and move {movement}",
            quiet_finding=f"no clear curve in the linear predictor; one would move {movement}",
        )

    def next_step(self, result: GofResult, fit: FitBatch) -> str:
        if fit.held_out:
            return "Recalibrate the predictions on these rows, and test them again on others."
        advice = "Try another link, or transform a covariate, as by its logarithm or a spline."
        if fit.data.offset is not None:
            advice += " Check the offset too: add it as a covariate, whose coefficient should be 0."
        return advice


def link_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """The score test of adding 1, η and η², where η is the linear predictor.

    With an intercept and no offset, it is Pregibon's (1980) link test on 1 degree of freedom.
    It finds a wrong link, and curvature along the direction in which the mean changes.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how far a curve would move the fitted means.

    References
    ----------
    Pregibon (1980).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.link_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (0.01, 0.913)
    """
    return result_of(Link(), fit, dispersion, bootstrap, rng)
