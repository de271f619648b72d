"""The test of how often each count occurs, with the rootogram of Kleiber and Zeileis (2016).

The counts are put in cells, and f(i, k) in `count_scores.py` is the indicator of k's cell. So this
is a χ² test of the frequencies that allows for the covariates and the estimates (Andrews 1988).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ghlsim.advice import Message
from ghlsim.array_types import Floats, Ints
from ghlsim.errors import plural
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.glm.zero_models.count_sums import ADVICE_FOR_MANY_COUNTS, TOO_MANY_COUNTS, CountSums
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.count_scores import CountScores, Totals
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.directed import DirectedTest
from ghlsim.gof.model_advice import (
    TEST_MEAN_ALONE,
    advise_negative_binomial,
    advise_separate_zeros,
    zero_model,
)
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.plotting import MARKED_COLOUR, OBSERVED_COLOUR
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of
from ghlsim.gof.wording import round_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_IN_CELL = 5
MOST_CELLS = 20
_ROOM_FOR_NAMES = 55  # characters along the rootogram's axis
_SLIGHT = 0.01  # of the rows, that would have to change their cell


def _first_counts(expected: Floats, rows: float) -> Ints:
    """Return each cell's lowest count. A cell closes once both it and the rest expect enough."""
    enough = max(FEWEST_IN_CELL, rows / MOST_CELLS)
    up_to = np.cumsum(expected)
    firsts = [0]
    closed = 0.0
    while True:
        last = int(np.searchsorted(up_to, closed + enough))
        if last == len(up_to) or rows - up_to[last] < enough:
            return np.array(firsts)
        firsts.append(last + 1)
        closed = up_to[last]


def _cell_table(sums: CountSums) -> pd.DataFrame:
    model = sums.fit.model
    firsts = _first_counts(sums.expected_frequencies, rows=model.frequency.sum())
    cells = np.searchsorted(firsts, np.rint(model.y), side="right") - 1
    table = pd.DataFrame(
        {
            "first": firsts,
            "last": [*(firsts[1:] - 1), np.inf],
            "observed": np.bincount(cells, model.frequency, minlength=len(firsts)),
            "expected": np.add.reduceat(sums.expected_frequencies, firsts),
        }
    )
    if model.distribution.zeros == "truncated":
        table.loc[0, "first"] = 1
    return table


def _cell_totals(scores: CountScores, table: pd.DataFrame) -> Totals:
    """Total all the cells but the last, which the others settle."""
    model = scores.sums.fit.model
    closed = table[:-1]
    firsts = closed["first"].to_numpy()
    lasts = closed["last"].to_numpy()
    products = np.diag(closed["expected"])
    with_scores = {name: np.zeros((len(x.basis), len(closed))) for name, x in model.parts.items()}
    for block in scores.sums.blocks(up_to=lasts[-1]):
        is_in_cell = (block.counts[:, None] >= firsts) & (block.counts[:, None] <= lasts)
        frequency = model.frequency[block.rows, None]
        cell_chances = block.chances @ is_in_cell
        products -= cell_chances.T @ (frequency * cell_chances)
        for name, part in model.parts.items():
            slopes = (block.chances * block.scores[name]) @ is_in_cell
            with_scores[name] += part.basis[:, block.rows] @ (frequency * slopes)
    return scores.less_estimation(
        values=(closed["observed"] - closed["expected"]).to_numpy(),
        products=products,
        with_scores=np.vstack(list(with_scores.values())),
    )


def _outcome_of_one(fit: FitBatch) -> Outcome:
    scores = CountScores.of(fit)
    if not scores.sums.is_within_limits:
        return Outcome.blank(1, TOO_MANY_COUNTS)
    table = _cell_table(scores.sums)
    if len(table) < 2:
        return Outcome.blank(1, SATURATED)
    z = _cell_totals(scores, table).whitened()
    return chi_squared_outcome(np.array([z @ z]), df=len(z))


def _cell_name(first: int, last: float) -> str:
    if last == np.inf:
        return f"{first}+"
    if last == first:
        return str(first)
    return f"{first}–{last:.0f}"


def _plot_rootogram(table: pd.DataFrame, ax: "Axes") -> None:
    """Hang the observed bars from the expected curve, so that a misfit shows at the zero line."""
    ax.use_sticky_edges = False  # or the lowest bar would touch the frame
    places = np.arange(len(table))
    observed = np.sqrt(table["observed"])
    expected = np.sqrt(table["expected"])
    ax.bar(
        places,
        observed,
        bottom=expected - observed,
        color=OBSERVED_COLOUR,
        alpha=0.6,
        label="Observed",
    )
    ax.plot(places, expected, "o-", color=MARKED_COLOUR, markersize=4, label="Expected")
    ax.axhline(0, color="0.3", linewidth=1)
    names = list(map(_cell_name, table["first"], table["last"]))
    width = len(names) * max(map(len, names))
    step = math.ceil(width / _ROOM_FOR_NAMES)
    ax.set_xticks(places[::step], names[::step], fontsize="small")
    ax.set(xlabel="Count", ylabel="Square root of the number of rows")


def _next_step(fit: FitBatch, table: pd.DataFrame, worst: int) -> str:
    kind = fit.estimation.zeros
    has_excess = table["observed"] > table["expected"]
    zeros_are_worst = table["last"][worst] == 0
    if kind is None and zeros_are_worst and has_excess[0]:
        return advise_separate_zeros(fit.family)
    if kind in (None, "inflated") and zeros_are_worst:
        return Message("Fit the zeros apart: use ", zero_model("hurdle", fit.family), ".")
    if fit.family.parameter is None and has_excess.iloc[-1]:
        return "Fit a negative binomial model." if kind is None else advise_negative_binomial(kind)
    return Message(
        "Look in the rootogram for rounded values, a ceiling or a second hump, which the count "
        "part cannot fit. ",
        TEST_MEAN_ALONE,
    )


@dataclass(frozen=True)
class Counts(DirectedTest):
    name = "counts"
    label = "Counts"
    title = "Test of how often each count occurs"
    style = LineStyle("#997700", "s", "-.")
    hypothesis = "the model's distribution is correctly specified"
    is_about_mean = False
    takes_zero_models = True
    objection_to_clusters = "it tests the distribution, which is then left free"
    advice = {  # noqa: RUF012
        TOO_MANY_COUNTS: ADVICE_FOR_MANY_COUNTS,
        SATURATED: "Too few different counts are expected to leave anything to test. Use the other "
        "tests.",
    }

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.count_alpha is None:
            return f"the counts test is for Poisson and negative binomial fits, not {family.name}."
        if not estimation.has_default_or_unit_dispersion:
            return "with a dispersion other than 1, the model does not say how likely a count is."
        if data.precision is not None or not data.has_whole_responses:
            return "the counts test needs whole counts. Give an exposure in place of any weights."
        return None

    def compute(self, request: Request) -> Outcome:
        fits = request.fits
        return Outcome.join([_outcome_of_one(fits.take(slice(r, r + 1))) for r in range(len(fits))])

    def cost(self, fit: FitBatch) -> float:
        return 3e6 + 100 * CountScores.of(fit).sums.terms

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        d = request.measures.coefficients
        rows = request.measures.observations
        if d**2 > thresholds.COUNTS_MOST_WIDTH * rows:
            cause = f"{d} coefficients are many for {rows:,.0f} rows, so the p-value may be wrong."
            return [Caution(cause)]
        return []

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        table = _cell_table(request.shared(CountScores.of).sums)
        gap = table["observed"] - table["expected"]
        worst = int((gap**2 / table["expected"]).idxmax())
        name = _cell_name(table["first"][worst], table["last"][worst])
        observed = plural(int(table["observed"][worst]), "count")
        expected = round_number(table["expected"][worst])
        return Explanation(
            method=f"chi-squared test of the frequencies in {len(table)} cells",
            table=table,
            plot=partial(_plot_rootogram, table),
            finding=f"the worst cell has {observed} of {name}, where {expected} are expected",
            next_step=_next_step(request.fits, table, worst),
            is_slight=bool(gap.abs().sum() / 2 < _SLIGHT * table["expected"].sum()),
        )


@refuses_clusters(Counts)
def counts_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Compare how often each count occurs with how often the model expects it.

    It takes Poisson and negative binomial fits, and their zero-inflated, hurdle and truncated
    forms. Neighbouring counts share a cell until it expects 5 rows, and a twentieth of all.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `table` has each cell's `first` and `last` count, and its `observed` and `expected`
        rows. Its `plot` is a hanging rootogram.

    References
    ----------
    Andrews, D. W. K. (1988). Chi-square diagnostic tests for econometric models: theory.
    Econometrica 56, 1419–1453.

    Kleiber, C. and Zeileis, A. (2016). Visualizing count data regressions using rootograms. The
    American Statistician 70, 296–303.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> ghlsim.counts_test(fit).finding
    'the worst cell has 288 counts of 7, where 48 are expected'
    """
    return result_of(Counts(), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng)
