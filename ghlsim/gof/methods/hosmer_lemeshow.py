"""Hosmer and Lemeshow's test for binary responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.definition import LineStyle, Rng
from ghlsim.gof.grouped import GroupedTest
from ghlsim.gof.groups import Groups
from ghlsim.gof.options import CUTS, Cuts, checked_cuts
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of, takes_a_fit


@dataclass(frozen=True)
class HosmerLemeshow(GroupedTest):
    name = "hosmer_lemeshow"
    label = "Classic HL"
    title = "Hosmer-Lemeshow test"
    style = LineStyle("#CC79A7", "v", (0, (5, 1)))
    takes_predictions = ("held out", "same rows")

    cuts: str = "size"

    def __post_init__(self) -> None:
        checked_cuts(self.cuts)

    def identity(self, family: Family) -> dict[str, Any]:
        return {} if self.cuts == "size" else super().identity(family)  # as stored work has it

    @property
    def group_rule(self) -> str:
        return self.cuts

    def method(self, groups: int) -> str:
        return (
            f"{groups} groups by {CUTS[self.cuts]}'s rule"
            if CUTS[self.cuts]
            else super().method(groups)
        )

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.has_trials:
            return None
        return (
            "the classic Hosmer-Lemeshow test is for binary responses (the binomial family), "
            f"not {family.name}. Use the GHL test."
        )

    def size_causes(self, measures: FitMeasures) -> list[str]:
        """In binary rows with their own fitted values, overfitting makes up for the estimation."""
        rows = measures.fit.data.count.sum()
        if rows < 1.5 * measures.fitted_values and measures.coefficients < 0.22 * rows:
            return []
        return super().size_causes(measures)

    def variance(self, groups: Groups) -> Floats:
        """n π̄ (1 − π̄)."""
        data = groups.fits.data
        size = groups.total(data.weight)
        expected = groups.total(data.weighted(groups.fits.mu))
        variance = np.divide(expected * (size - expected), size, where=size > 0, out=size.copy())
        # It is never under A, unless the mean probability has rounded to 0 or 1.
        return np.maximum(variance, groups.variance)


@takes_a_fit
def hosmer_lemeshow_test(
    fit: Any,
    *,
    groups: int = 10,
    cuts: Cuts = "size",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """The classic test of Hosmer and Lemeshow for binary responses, with ties kept whole.

    For outcomes and probabilities, pass it `ghlsim.from_predictions(...)`.

    Parameters
    ----------
    fit, groups, bootstrap, rng, dispersion
        As in `ghl_test`.
    cuts : {"size", "r", "stata", "sas"}
        Programs cut the groups differently, and so disagree. The default cuts at linear quantiles,
        and "r" follows `hoslem.test`.

    Returns
    -------
    GofResult
        Its `table` has a row for each group.

    References
    ----------
    Hosmer and Lemeshow (1980).

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.hosmer_lemeshow_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (10.4, 0.238)
    """
    return result_of(HosmerLemeshow(cuts), fit, dispersion, bootstrap, rng, groups)
