"""The test of Hosmer and Lemeshow (1980) for binary responses.

The statistic is Σ (observed − expected)² / (n π̄ (1 − π̄)) over the groups, where a group has n
observations with a mean fitted probability of π̄. Its G − 2 degrees of freedom come from their
simulations, and not from theory.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import GroupedTest
from ghlsim.gof.options import checked_cuts
from ghlsim.gof.scores.groups import Groups
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class HosmerLemeshow(GroupedTest):
    name = "hosmer_lemeshow"
    label = "Classic HL"
    title = "Hosmer-Lemeshow test"
    takes_predictions = ("held out", "same rows")

    cuts: str = "size"

    def __post_init__(self) -> None:
        checked_cuts(self.cuts)

    @property
    def group_rule(self) -> str:
        return self.cuts

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.has_trials:
            return None
        return (
            "the classic Hosmer-Lemeshow test is for binary responses (the binomial family), "
            f"not {family.name}. Use the GHL test."
        )

    def variance(self, groups: Groups) -> Floats:
        """Return n π̄ (1 − π̄) for each group."""
        data = groups.fits.data
        size = groups.total(data.weight)
        expected = groups.total(data.weighted(groups.fits.mu))
        variance = np.zeros(size.shape)
        np.divide(expected * (size - expected), size, out=variance, where=size > 0)
        # It is never under Σ π (1 − π), unless the mean probability has rounded to 0 or 1.
        return np.maximum(variance, groups.variance)
