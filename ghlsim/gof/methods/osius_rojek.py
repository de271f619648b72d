"""The normal approximation to Pearson's statistic of Osius and Rojek (1992).

With few trials in each row, Pearson's statistic is not χ². It is nearly normal instead, and

    z = (Σr² − (n − Σ H τ / 2)) / √variance.

Fitting takes about H τ / 2 from a row's r², where H is its leverage, and τ / 2 = 1 − 1 / trials.
With many trials that sums to d, which gives the textbook's centre, n − d. A binary row loses
nothing, so there the textbook's centre is too low by d.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Rng
from ghlsim.gof.directed import MeanTest, binomial_objection, explanation_along_predictor, is_binary
from ghlsim.gof.outcome import Outcome, normal_outcome
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of
from ghlsim.kernels.scores import SPANNED
from ghlsim.validation import one_of


class PearsonVariance(NamedTuple):
    variance: Floats
    rounding_error: Floats


def _pearson_variance(request: Request) -> PearsonVariance:
    """Compute the variance of Pearson's statistic, given the estimated coefficients.

    A binomial r² is 1 + h + c r, with c = (1 − 2μ) / sd. Estimation leaves h alone, but takes away
    the part of Σ c r that the model spans.
    """
    frequency = request.fits.data.frequency_or_ones
    variance_of_excess = (frequency * request.squared_residuals.excess_variance).sum(axis=-1)
    linear_part = (1 - 2 * request.fits.mu) * frequency * request.projection.inverse_sd
    return PearsonVariance(
        variance=variance_of_excess + request.projection.squared_length_outside(linear_part),
        rounding_error=SPANNED * (linear_part**2).sum(axis=-1),
    )


def _expected_pearson(request: Request, centre: str) -> Floats:
    if centre == "textbook":
        return request.fits.residual_df
    observations = request.fits.data.frequency_or_ones.sum(axis=-1)
    return observations - request.lost_to_fitting.sum(axis=-1)


@dataclass(frozen=True)
class OsiusRojek(MeanTest):
    name = "osius_rojek"
    label = "Osius-Rojek"
    title = "Osius-Rojek test"
    style = LineStyle("#661100", "P", ":")
    hypothesis = GofTest.hypothesis

    centre: str = "leverage"

    def __post_init__(self) -> None:
        one_of("centre", self.centre, ("leverage", "textbook"))

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return binomial_objection(self.label, data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        excess = request.squared_residuals.pearson - _expected_pearson(request, self.centre)
        variance, rounding_error = _pearson_variance(request)
        return normal_outcome(excess, variance, rounding_error)

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        measures = request.measures
        d = measures.coefficients
        if self.centre == "textbook" and is_binary(request.fits.data, request.fits.family):
            variance = _pearson_variance(request).variance[0]
            if d**2 > thresholds.OSIUS_ROJEK_MOST_WIDTH * variance:
                cause = (
                    "In these binary rows Pearson's statistic hardly varies, and the allowance of "
                    f"{d} for the coefficients outweighs it, so the p-value may be far too small."
                )
                return [Caution(cause)]
        has_few_events = d > thresholds.OSIUS_ROJEK_MOST_COEFFICIENTS_PER_EVENT * measures.events
        if has_few_events or measures.tail_weight > thresholds.OSIUS_ROJEK_MOST_TAIL_WEIGHT:
            cause = (
                "Pearson's statistic is far from normal with so few events in each row, so the "
                "p-value may be too small or too large."
            )
            return [Caution(cause)]
        return []

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        observed = request.squared_residuals.pearson[0]
        expected = _expected_pearson(request, self.centre)[0]
        method = "two-sided, as a z-score"
        if self.centre == "textbook":
            method += ", with the textbook's centre"
        return explanation_along_predictor(
            request.fits,
            method=method,
            finding=f"Pearson's statistic is {observed:,.1f}, where {expected:,.1f} is expected",
        )


@refuses_clusters(OsiusRojek)
def osius_rojek_test(
    fit: Any,
    *,
    centre: Literal["leverage", "textbook"] = "leverage",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """Run Osius and Rojek's (1992) two-sided test of Pearson's statistic, for a binomial fit.

    Rows are taken as they are given: binary rows with the same covariates are not pooled.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.
    centre : "leverage" or "textbook"
        What Pearson's statistic is compared with. The textbook's n − d gives published values, but
        rejects far too many correct models of binary rows.

    Returns
    -------
    GofResult
        Its statistic is a z-score.

    References
    ----------
    Osius, G. and Rojek, D. (1992). Normal goodness-of-fit tests for multinomial models with large
    degrees of freedom. Journal of the American Statistical Association 87, 1145–1152.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.osius_rojek_test(fit, bootstrap=999, rng=0)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (3.56, 0.003)
    """
    return result_of(OsiusRojek(centre), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)
