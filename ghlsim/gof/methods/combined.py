"""One p-value from GHL and the directed tests, by the rule of Simes (1986).

The choice of tests is ghlsim's, and not the GHL paper's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghlsim.glm.status import SATURATED
from ghlsim.gof.definition import GofTest, kernels_of
from ghlsim.gof.methods import find_test
from ghlsim.gof.options import PARTS, checked_grouping, checked_parts
from ghlsim.gof.request import Outcome, Request
from ghlsim.kernels.jit import Kernel
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class Combined(GofTest):
    name = "combined"
    label = "Combined"
    title = "Combined test"
    fewest_groups = 2

    grouping: str = "variance"
    parts: str = "basic"

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)
        checked_parts(self.parts)

    @property
    def members(self) -> Sequence[GofTest]:
        return [find_test(name).taking(grouping=self.grouping) for name in PARTS[self.parts]]

    def kernels(self, in_study: bool) -> list[Kernel]:
        return kernels_of(self.members, in_study)

    def merge(self, pvalues: Floats) -> Floats:
        """Apply Simes's rule: the least k p₍ᵢ₎ / i, over the k parts that have a result."""
        k = np.isfinite(pvalues).sum(axis=0)
        ascending = np.sort(pvalues, axis=0)  # NaN goes last
        ranks = np.arange(1, len(pvalues) + 1)[:, None]
        return np.fmin.reduce(ascending * k / ranks)  # fmin passes over NaN

    def compute(self, request: Request) -> Outcome:
        parts = request.calibration.parts_of(self, request.fits)
        pvalues = np.array([request.outcome(part).pvalue for part in parts])
        outcome = Outcome.blank(len(request.fits))
        outcome.pvalue[:] = self.merge(pvalues)
        outcome.statistic[:] = outcome.pvalue
        outcome.refuse(np.isnan(outcome.pvalue), SATURATED)
        return outcome
