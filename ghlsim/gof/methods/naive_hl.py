"""The naive generalization of Hosmer and Lemeshow's test, as the GHL paper defines it.

The statistic is Σ (observed − expected)² / variance over the groups, on G − 2 degrees of freedom.
That is the default of `GroupedTest`, so there is nothing to compute here.
"""

from dataclasses import dataclass

from ghlsim.gof.definition import GroupedTest
from ghlsim.gof.options import checked_grouping


@dataclass(frozen=True)
class NaiveHl(GroupedTest):
    name = "naive_hl"
    label = "Naive HL"
    title = "Naive generalized Hosmer-Lemeshow test"
    takes_predictions = ("held out", "same rows")

    grouping: str = "variance"

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)

    @property
    def group_rule(self) -> str:
        return self.grouping
