"""The test of how often each count occurs, with the rootogram of Kleiber and Zeileis (2016).

The counts are put in cells, and f(i, k) in `scores/counts.py` is the indicator of k's cell. So this
is a χ² test of the frequencies that allows for the covariates and the estimates (Andrews 1988).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.glm.zero_models.count_model import TOO_MANY_COUNTS, CountSums
from ghlsim.gof.definition import DirectedTest
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.gof.scores.counts import CountScores, Totals
from ghlsim.support.arrays import Floats, Ints

FEWEST_IN_CELL = 5
MOST_CELLS = 20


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


def cell_table(sums: CountSums) -> pd.DataFrame:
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
    table = cell_table(scores.sums)
    if len(table) < 2:
        return Outcome.blank(1, SATURATED)
    z = _cell_totals(scores, table).whitened()
    return chi_squared_outcome(np.array([z @ z]), df=len(z))


@dataclass(frozen=True)
class Counts(DirectedTest):
    name = "counts"
    label = "Counts"
    title = "Test of how often each count occurs"
    hypothesis = "the model's distribution is correctly specified"
    is_about_mean = False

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
