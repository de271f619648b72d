"""The test of whether the variance changes with the mean as the family says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.bins import Bins
from ghlsim.gof.definition import Explanation, LineStyle, Request, Rng
from ghlsim.gof.directed import (
    SpreadTest,
    SquaredResiduals,
    chi_squared_outcome,
    is_binary,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of


@dataclass(frozen=True)
class Variance(SpreadTest):
    name = "variance"
    label = "Variance"
    title = "Variance function test"
    style = LineStyle("#AA4499", "d", ":")

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if is_binary(data, family):
            return "a binary response's mean fixes its variance, so there is nothing to test."
        if not (estimation.estimates_dispersion(family) or estimation.parameter):
            return "this fit estimates no dispersion or alpha. Use the dispersion test."
        return None

    @np.errstate(invalid="ignore")
    def compute(self, request: Request) -> Outcome:
        squares = request.shared(SquaredResiduals)
        frequency = squares.frequency
        n = frequency.sum(axis=-1, keepdims=True)
        h, eta = (
            x - (frequency * x).sum(axis=-1, keepdims=True) / n
            for x in (squares.excess, request.fits.eta)
        )
        both, first, second = (
            (frequency * a * b).sum(axis=-1) for a, b in [(h, eta), (h, h), (eta, eta)]
        )
        return chi_squared_outcome(n[:, 0] * both**2 / (first * second), 1)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        squares = request.shared(SquaredResiduals)
        ratios = Bins.along(request.fits.mu, squares.frequency, 3).mean(squares.squared)
        low, high = (f"{ratio:.2f}" for ratio in ratios[[0, -1]])
        finding = (
            f"the variance is {low} times the model's at the lowest fitted means, "
            f"and {high} at the highest"
        )
        return Explanation(
            "correlation of the squared residuals with the linear predictor",
            self.variance_table(request),
            {"_plot_hints": {"rise": float(ratios[-1] - ratios[0])}},
            finding,
        )

    def next_step(self, result: GofResult, fit: FitBatch) -> str:
        faster = float(result._plot_hints["rise"]) > 0
        other = (
            fit.family.if_variance_grows_faster if faster else fit.family.if_variance_grows_slower
        )
        remedy = f"{other}, or variance weights" if other else "variance weights"
        pace = "faster" if faster else "more slowly"
        return f"The variance grows {pace} with the mean than the model says. Try {remedy}."


def variance_test(
    fit: Any, *, bootstrap: int = 0, rng: Rng = None, dispersion: Dispersion = None
) -> GofResult:
    """Whether the variance follows the family's function of the mean, with a scale estimated.

    The statistic is n times the squared correlation of Farrington's (1996) residuals with the
    linear predictor. For the normal family it is Koenker's (1981) form of the Breusch-Pagan test.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `finding` says how the variance departs from the model's at each end.

    References
    ----------
    Koenker (1981); Farrington (1996).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.engel.load_pandas().data
    >>> fit = smf.ols("foodexp ~ income", data).fit()
    >>> result = ghlsim.variance_test(fit)
    >>> round(result.statistic, 1), result.df
    (109.3, 1)
    """
    return result_of(Variance(), fit, dispersion, bootstrap, rng)
