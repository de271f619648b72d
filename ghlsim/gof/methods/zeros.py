"""The test of the number of zeros among counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from ghlsim.array_types import Floats
from ghlsim.errors import plural
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.cautions.measures import FitMeasures, doubts
from ghlsim.gof.definition import Explanation, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    DirectedTest,
    SquaredResiduals,
    normal_outcome,
    round_number,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import OBSERVED
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_ZEROS = 5
_SHOWN = 15


def _zero_chances(fits: FitBatch) -> Floats:
    """A row of variance weight w is the total of w counts."""
    alpha, precision = (
        fits.family.count_alpha,
        1 if fits.data.precision is None else fits.data.precision,
    )
    rate = np.log1p(alpha * fits.mu) / alpha if np.any(alpha) else fits.mu
    return np.exp(-precision * rate)


def _counts(fit: FitBatch, squares: SquaredResiduals) -> pd.DataFrame:
    """How often the smallest counts occur, and should."""
    precision, frequency = squares.weights[0], squares.frequency
    totals, mean = np.rint(fit.data.y * precision), fit.mu * precision
    alpha, chances = fit.family.count_alpha / precision, _zero_chances(fit)
    odds, rows = mean / (1 + alpha * mean), []
    for count in range(int(min(totals.max(), _SHOWN)) + 1):
        rows.append((count, frequency[totals == count].sum(), (frequency * chances).sum()))
        chances = chances * odds * ((1 + count * alpha) / (count + 1))
    return pd.DataFrame(rows, columns=["count", "observed", "expected"])


@dataclass(frozen=True)
class Zeros(DirectedTest):
    name = "zeros"
    label = "Zeros"
    title = "Test of the number of zeros"
    style = LineStyle("#44AA99", "8", "-.", hollow=True)
    hypothesis = "the model's distribution is correctly specified"
    is_about_mean = False
    questions_dispersion = True

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.count_alpha is None:
            return f"the zeros test is for Poisson and negative binomial counts, not {family.name}."
        if estimation.dispersion not in (None, 1):
            return "with a dispersion other than 1, the model does not say how likely a zero is."
        if not data.has_whole_responses:
            return "the zeros test needs responses that are whole numbers."
        return None

    def compute(self, request: Request) -> Outcome:
        fits, projection = request.fits, request.shared(Projection)
        frequency, chances = request.shared(SquaredResiduals).frequency, _zero_chances(fits)
        zeros, expected = ((frequency * x).sum(axis=-1) for x in (fits.data.y == 0, chances))
        absorbed = projection.absorbed(
            fits.data.weighted(fits.mu) * chances * projection.inverse_sd
        )
        variance = (frequency * chances * (1 - chances)).sum(axis=-1) - absorbed
        outcome = normal_outcome(zeros - expected, np.maximum(variance, 1e-200))
        at_least = np.where(zeros > 0, pdtrc(np.maximum(zeros - 1, 0), expected), 1)
        exact = np.minimum(2 * np.minimum(pdtr(zeros, expected), at_least), 1)
        np.copyto(outcome.pvalue, exact, where=expected < FEW_ZEROS)
        return outcome

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        measures = request.shared(FitMeasures)
        if request.fits.estimation.parameter:
            return doubts(
                "The test does not allow for estimating alpha, so the p-value is too large."
            )
        if measures.coefficients**2 > 0.4 * measures.observations:
            return doubts(
                f"{measures.coefficients} coefficients are many for {measures.observations:,.0f} rows, "
                "and bias the expected number of zeros, so the p-value may be too small."
            )
        return []

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        table = _counts(request.fits, request.shared(SquaredResiduals))
        zeros, expected = table.loc[0, ["observed", "expected"]]
        method = "two-sided, " + ("by the Poisson law" if expected < FEW_ZEROS else "as a z-score")
        shown = round_number(expected) if expected >= 0.01 else "under 0.01"
        return Explanation(
            method, table, {}, f"{plural(int(zeros), 'zero')}, where {shown} are expected"
        )

    def next_step(self, result: GofResult, fit: FitBatch) -> str:
        if result.statistic < 0:
            return "Check whether zeros could be recorded. If not, fit a zero-truncated model."
        first = "" if fit.family.parameter else "Try a negative binomial model first. "
        return (
            f"{first}Zeros from a separate process need a zero-inflated or hurdle model, "
            "which ghlsim cannot test."
        )

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table = result.table
        ax.bar(table["count"], table["observed"], color=OBSERVED, alpha=0.75, label="Observed")
        ax.plot(
            table["count"], table["expected"], "o-", color="0.2", markersize=4, label="Expected"
        )
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        ax.set(xlabel=f"Count, up to {table['count'].max()}", ylabel="Observations")


def zeros_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Whether a Poisson or negative binomial fit expects as many zeros as there are.

    The statistic is a z-score that allows for the estimated coefficients, and is positive for
    too many zeros. Where under 5 are expected, the p-value comes from the Poisson law instead.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how many zeros are expected.

    References
    ----------
    The formula is in ghlsim's manual, under Methods.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.zeros_test(fit)
    >>> result.finding
    '161 zeros, where 35 are expected'
    """
    return result_of(Zeros(), fit, dispersion, bootstrap, rng)
