"""The score test of over- or underdispersion, where the model fixes the variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ghlsim.advice import Message, Option
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import Explanation, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    SpreadTest,
    SquaredResiduals,
    is_binary,
    normal_outcome,
    round_number,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of


@dataclass(frozen=True)
class DispersionTest(SpreadTest):
    name = "dispersion"
    label = "Dispersion"
    title = "Dispersion test"
    style = LineStyle("#332288", "h", "--")
    questions_dispersion = True

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if is_binary(data, family):
            return "a binary response's mean fixes its variance, so it cannot show overdispersion."
        if estimation.estimates_dispersion(family) or estimation.parameter:
            return "this fit estimates its own dispersion or alpha. Use the variance test."
        return None

    def compute(self, request: Request) -> Outcome:
        fits, squares = request.fits, request.shared(SquaredResiduals)
        weight = fits.family.dispersion_weights(fits.mu, *squares.weights)
        spread = weight * squares.excess_variance
        excess = (
            weight * squares.frequency * squares.excess
            + request.shared(Projection).leverage * spread / 2
        )
        return normal_outcome(
            excess.sum(axis=-1), (squares.frequency * weight * spread).sum(axis=-1)
        )

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        ratio = request.shared(SquaredResiduals).pearson[0] / request.fits.residual_df[0]
        size = f"{ratio:.2f}" if 0.1 < ratio < 1.5 else round_number(ratio)
        kind = "overdispersed" if outcome.statistic[0] > 0 else "underdispersed"
        finding = f"the variance is {size} times the model's"
        if (ratio > 1) != (outcome.statistic[0] > 0):
            finding += (
                f" on average, but {'more' if ratio <= 1 else 'less'} in the rows that tell most"
            )
        method = "two-sided score test, as a z-score"
        return Explanation(method, self.variance_table(request), {}, f"{kind}: {finding}", finding)

    def next_step(self, result: GofResult, fit: FitBatch) -> str:
        allow = Message("allow for it with ", Option("dispersion", "estimated"), ".")
        if result.statistic < 0 or fit.family.count_alpha is None:
            return Message("Check the weights and the independence of the rows, or ", allow)
        model = "Estimate alpha" if fit.family.parameter else "Fit a negative binomial model"
        return Message(f"{model}, or ", allow)


def dispersion_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """The two-sided score test of the variance, for a fit that estimates no dispersion or alpha.

    For the Poisson it is Dean and Lawless's (1989), and in general it rests on Farrington's
    (1996) residuals. The statistic is a z-score, which is positive for overdispersion.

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
    Dean and Lawless (1989); Farrington (1996).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.dispersion_test(fit)
    >>> result.finding
    "overdispersed: the variance is 1.7 times the model's"
    """
    return result_of(DispersionTest(), fit, dispersion, bootstrap, rng)
