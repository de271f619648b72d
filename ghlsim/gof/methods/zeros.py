"""The test of the number of zeros among counts.

    z = (zeros − Σp) / √(Σp(1 − p) − ‖Qᵀ(μp/√v)‖²)

Here p is a row's chance of a zero. The last term corrects for the estimated coefficients: more
zeros pull the fitted means down, and so raise Σp too. The statistic follows from the delta method,
with dp/dμ = −μp/V(μ), and is not taken from a paper.

An estimated alpha follows the zeros in the same way, and takes a further (Σ ∂p/∂α)² / I from the
variance, where I is alpha's information.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.errors import plural
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.alpha_information import variance_absorbed_by_alpha
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import DirectedTest
from ghlsim.gof.model_advice import advise_separate_zeros, zero_model
from ghlsim.gof.outcome import Outcome, normal_outcome
from ghlsim.gof.plotting import OBSERVED_COLOUR
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of
from ghlsim.gof.wording import round_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_ZEROS = 5  # with fewer expected, their number is nearer to Poisson than to normal
_LARGEST_COUNT_SHOWN = 15
_SLIGHT = 0.02  # of the zeros that are expected


def _zero_chances(fits: FitBatch) -> Floats:
    """Return each row's chance of a zero. A row of variance weight w is the total of w counts."""
    alpha = fits.family.count_alpha
    if np.any(alpha):
        log_chance = -np.log1p(alpha * fits.mu) / alpha
    else:
        log_chance = -fits.mu
    return np.exp(fits.data.precision_or_one * log_chance)


def _poisson_pvalue(zeros: Floats, expected: Floats) -> Floats:
    """Double the smaller tail of the Poisson distribution."""
    at_most = pdtr(zeros, expected)
    at_least = np.where(zeros > 0, pdtrc(np.maximum(zeros - 1, 0), expected), 1)
    return np.minimum(2 * np.minimum(at_most, at_least), 1)


def _count_table(fit: FitBatch) -> pd.DataFrame:
    """Tabulate how often the smallest counts occur, and how often they should."""
    frequency = fit.data.frequency_or_ones
    precision = fit.data.precision_or_one
    totals = np.rint(fit.data.y * precision)
    mean = fit.mu * precision
    alpha = fit.family.count_alpha / precision

    rows = []
    chances = _zero_chances(fit)
    for count in range(int(min(totals.max(), _LARGEST_COUNT_SHOWN)) + 1):
        observed = frequency[totals == count].sum()
        expected = (frequency * chances).sum()
        rows.append((count, observed, expected))
        # This is P(count + 1) / P(count) for the negative binomial, and at alpha = 0 the Poisson.
        chances = chances * mean / (1 + alpha * mean) * (1 + count * alpha) / (count + 1)
    return pd.DataFrame(rows, columns=["count", "observed", "expected"])


def _plot_counts(table: pd.DataFrame, ax: "Axes") -> None:
    ax.bar(table["count"], table["observed"], color=OBSERVED_COLOUR, alpha=0.75, label="Observed")
    ax.plot(table["count"], table["expected"], "o-", color="0.2", markersize=4, label="Expected")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=f"Count, up to {table['count'].max()}", ylabel="Observations")


def _next_step(family: Family, zeros: int, has_too_few: bool) -> str:
    if has_too_few and zeros == 0:
        return Message(
            "Check whether zeros could be recorded. If not, fit a zero-truncated model: use ",
            zero_model("truncated", family),
            ".",
        )
    if has_too_few:
        return Message(
            "Too few zeros need a hurdle model: use ",
            zero_model("hurdle", family),
            ". If all the counts vary too little, allow for that instead with ",
            Option("dispersion", "estimated"),
            ", after which the zeros are no longer tested.",
        )
    if family.parameter:
        return advise_separate_zeros(family)
    return Message("Try a negative binomial model first. ", advise_separate_zeros(family))


@dataclass(frozen=True)
class Zeros(DirectedTest):
    name = "zeros"
    label = "Zeros"
    title = "Test of the number of zeros"
    style = LineStyle("#44AA99", "p", "-.", hollow=True)
    hypothesis = "the model's distribution is correctly specified"
    is_about_mean = False
    questions_dispersion = True
    objection_to_clusters = "it tests the distribution, which is then left free"

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.count_alpha is None:
            return f"the zeros test is for Poisson and negative binomial counts, not {family.name}."
        if not estimation.has_default_or_unit_dispersion:
            return "with a dispersion other than 1, the model does not say how likely a zero is."
        if not data.has_whole_responses:
            return "the zeros test needs responses that are whole numbers."
        return None

    def compute(self, request: Request) -> Outcome:
        fits = request.fits
        frequency = fits.data.frequency_or_ones
        chances = _zero_chances(fits)
        zeros = (frequency * (fits.data.y == 0)).sum(axis=-1)
        expected = (frequency * chances).sum(axis=-1)

        binomial_variance = (frequency * chances * (1 - chances)).sum(axis=-1)
        sensitivity = fits.data.weighted(fits.mu) * chances * request.projection.inverse_sd
        variance = binomial_variance - request.projection.squared_length_inside(sensitivity)
        if fits.estimation.parameter:
            variance -= variance_absorbed_by_alpha(fits, chances)
        # Where no zero is expected the variance underflows, yet the Poisson p-value still holds.
        outcome = normal_outcome(zeros - expected, np.maximum(variance, 1e-200))

        are_few = expected < FEW_ZEROS
        outcome.pvalue[are_few] = _poisson_pvalue(zeros[are_few], expected[are_few])
        return outcome

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        d = request.measures.coefficients
        rows = request.measures.observations
        if d**2 > thresholds.ZEROS_MOST_WIDTH * rows:
            cause = (
                f"{d} coefficients are many for {rows:,.0f} rows, and bias the expected number of "
                "zeros, so the p-value may be too small."
            )
            return [Caution(cause)]
        return []

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        table = _count_table(request.fits)
        zeros = int(table.loc[0, "observed"])
        expected = table.loc[0, "expected"]
        reference = "by the Poisson law" if expected < FEW_ZEROS else "as a z-score"
        shown = round_number(expected) if expected >= 0.01 else "under 0.01"
        return Explanation(
            method=f"two-sided, {reference}",
            table=table,
            plot=partial(_plot_counts, table),
            finding=f"{plural(zeros, 'zero')}, where {shown} are expected",
            next_step=_next_step(request.fits.family, zeros, has_too_few=outcome.statistic[0] < 0),
            is_slight=bool(abs(zeros - expected) < _SLIGHT * expected),
        )


@refuses_clusters(Zeros)
def zeros_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Test whether a Poisson or negative binomial fit expects as many zeros as there are.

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

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.zeros_test(fit)
    >>> result.finding
    '161 zeros, where 35 are expected'
    """
    return result_of(Zeros(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)
