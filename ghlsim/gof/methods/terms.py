"""Score tests of each square and product of the covariates, with Bonferroni's correction."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import plural
from ghlsim.glm.batch import FitBatch, distinct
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

MOST_FOR_PRODUCTS = 30  # columns
_BLOCK = 2**19  # values of the products that are held at once, unless a single product has more


def _centred(fits: FitBatch, projection: Projection) -> Floats:
    """The design, centred where the model has a constant: its products then span the same."""
    design = distinct(fits.data.design)
    _, rank = projection.score_tests(np.ones((1, 1, design.shape[2])), 1)
    centres = design.mean(axis=-1, keepdims=True) * (rank[: len(design), :, None] == 0)
    return np.subtract(design, centres, order="C")


@dataclass(frozen=True)
class Search:
    statistic: Floats  # the largest
    pair: Ints  # its columns, as (replicate, 2)
    tried: Ints
    design: Floats  # centred


def _search(request: Request) -> Search:
    fits, projection = request.fits, request.shared(Projection)
    design, everyone = _centred(fits, projection), np.arange(len(fits))
    usable = fits.kept & (design.max(axis=-1) > design.min(axis=-1))
    narrow = usable.sum(axis=-1, keepdims=True) <= MOST_FOR_PRODUCTS
    columns = np.flatnonzero(usable.any(axis=0))
    places = np.triu_indices(len(columns)) if narrow.any() else np.diag_indices(len(columns))
    pairs = columns[np.array(places, int).T]
    best = Search(
        np.zeros(len(fits)), np.zeros((len(fits), 2), int), np.zeros(len(fits), int), design
    )
    step = max(1, _BLOCK // design[:, 0].size)
    for block in (pairs[start : start + step] for start in range(0, len(pairs), step)):
        first, second = block.T
        products = design.take(first, axis=1)
        products *= design.take(second, axis=1)
        statistic, rank = projection.score_tests(products, 1)
        counted = (rank > 0) & usable[:, first] & usable[:, second] & (narrow | (first == second))
        statistic = np.where(counted, statistic, -1)
        top = statistic.argmax(axis=-1)
        better = statistic[everyone, top] > best.statistic
        best.statistic[better], best.pair[better] = (
            statistic[everyone, top][better],
            block[top[better]],
        )
        best.tried[:] += counted.sum(axis=-1)
    return best


def _as_formula(first: str, second: str) -> str | None:
    """The term to type, with a factor in place of one of its levels."""
    if ":" in first + second:
        return None
    if first == second:
        return f"I({first}**2)"
    return ":".join(re.sub(r"\[.*\]$", "", name) for name in (first, second))


@dataclass(frozen=True)
class Terms(MeanTest):
    name = "terms"
    label = "Terms"
    title = "Test of missing squares and products"
    style = LineStyle("#117733", ">", "-.")
    takes_predictions = ()

    def compute(self, request: Request) -> Outcome:
        found = request.once(_search)
        outcome = chi_squared_outcome(found.statistic, np.minimum(found.tried, 1))
        outcome.pvalue[:] = np.minimum(outcome.pvalue * found.tried, 1)
        return outcome

    def work(self, fit: FitBatch) -> float:
        d = fit.kept.size
        products = d * (d - 1) / 2 if d <= MOST_FOR_PRODUCTS + 1 else d
        return fit.mu.size * products * (1 + 0.15 * d)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        found = request.once(_search)
        first, second = found.pair[0]
        product = found.design[:, [first]] * found.design[:, [second]]
        term = f"{columns[first]}²" if first == second else f"{columns[first]} × {columns[second]}"
        values = request.shared(Projection).shift(product) / request.fits.slope
        axis = f"What {term} adds to the linear predictor"
        if first == second:
            values, axis = request.fits.data.design[:, first], columns[first]
        hints = {
            "axis": axis,
            "term": term,
            "formula": _as_formula(columns[first], columns[second]) or "",
        }
        return Explanation(
            f"the largest of {plural(int(found.tried[0]), 'score test')} of squares and products",
            self.residuals_along(request.fits, values),
            {"_plot_hints": hints},
            f"{term} would improve the fit, and move {self.movement(request, product)}",
            f"no square or product clearly helps; the best is {term}",
        )

    def next_step(self, result: GofResult, fit: FitBatch) -> str:
        term, formula = result._plot_hints["term"], result._plot_hints["formula"]
        typed = f" (in a formula, {formula})" if formula else ""
        return f"Add {term}{typed} if it makes sense, or transform a covariate in it."


def terms_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Score tests of each square and product of two columns of the design that it lacks.

    The statistic is the largest, and its p-value has Bonferroni's correction for their number.
    With over 30 columns besides the constant, only the squares are tried.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says which term would help most.

    References
    ----------
    Rao's score test, with Bonferroni's correction.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.terms_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (13.34, 0.002)
    """
    return result_of(Terms(), fit, dispersion, bootstrap, rng)
