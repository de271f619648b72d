"""Osius and Rojek's normal approximation to Pearson's statistic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.cautions.measures import FitMeasures, doubts
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    MeanTest,
    SquaredResiduals,
    binomial_objection,
    is_binary,
    normal_outcome,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of
from ghlsim.kernels.scores import SPANNED


def _variance(request: Request) -> tuple[Floats, Floats]:
    """Of Pearson's statistic, and the rounding error in that."""
    fits, squares, projection = (
        request.fits,
        request.shared(SquaredResiduals),
        request.shared(Projection),
    )
    lean = (1 - 2 * fits.mu) * squares.frequency * projection.inverse_sd
    within = (squares.frequency * squares.excess_variance).sum(axis=-1)
    return within + projection.remaining(lean), SPANNED * (lean**2).sum(axis=-1)


@dataclass(frozen=True)
class OsiusRojek(MeanTest):
    name = "osius_rojek"
    label = "Osius-Rojek"
    title = "Osius-Rojek test"
    style = LineStyle("#661100", "H", ":", hollow=True)
    hypothesis = GofTest.hypothesis

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return binomial_objection(self.label, data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        excess = request.shared(SquaredResiduals).pearson - request.fits.residual_df
        return normal_outcome(excess, *request.once(_variance))

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        measures, variance = request.shared(FitMeasures), request.once(_variance)[0][0]
        d = measures.coefficients
        if is_binary(request.fits.data, request.fits.family) and d**2 > 0.1 * variance:
            return doubts(
                f"In these binary rows Pearson's statistic hardly varies, and the allowance of {d} "
                "for the coefficients outweighs it, so the p-value may be far too small."
            )
        if d > 0.3 * measures.events or measures.observations * measures.pearson_error**2 > 5:
            return doubts(
                "Pearson's statistic is far from normal with so few events in each row, so the "
                "p-value may be too small or too large."
            )
        return []

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        fit, pearson = request.fits, request.shared(SquaredResiduals).pearson[0]
        finding = (
            f"Pearson's statistic is {pearson:,.1f}, where {fit.residual_df[0]:,.0f} is expected"
        )
        return Explanation(
            "two-sided, as a z-score", self.residuals_along(fit, fit.eta), {}, finding
        )


def osius_rojek_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Osius and Rojek's (1992) two-sided test of Pearson's statistic, for a binomial fit.

    Rows are taken as they are given: binary rows with the same covariates are not pooled.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its statistic is a z-score. On binary rows, trust only the bootstrap's p-value.

    References
    ----------
    Osius and Rojek (1992).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.osius_rojek_test(fit, bootstrap=999, rng=0)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (3.65, 0.003)
    """
    return result_of(OsiusRojek(), fit, dispersion, bootstrap, rng)
