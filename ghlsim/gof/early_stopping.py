"""Monte Carlo p-values, with Besag and Clifford's rule for stopping early.

In a study, most replicates are far from significant, and all their draws would be wasted. So the
draws stop once h of them are as extreme as the data, and the p-value is h over the number made.
That is a valid p-value at every level. Su-Wei's multiplier draws and the bootstrap both use it.

Besag, J. and Clifford, P. (1991). Sequential Monte Carlo p-values. Biometrika 78, 301–304.
"""

import math
from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Bools


def besag_clifford_limit(draws: int, at_least: int) -> int:
    """Return the h at which a p-value from all the draws could no longer be 0.05 or less."""
    return max(at_least, math.ceil((draws + 1) / 20))


@dataclass
class DrawCount:
    """One test's running count of its draws, and of those as extreme as the data."""

    planned: int
    stop_at: int | None = None  # Besag and Clifford's h; with None, every draw is made
    made: int = 0
    failed: int = 0  # those that could not be fitted or tested
    exceedances: int = 0

    @property
    def usable(self) -> int:
        return self.made - self.failed

    @property
    def stopped_early(self) -> bool:
        return self.exceedances == self.stop_at

    @property
    def finished(self) -> bool:
        return self.made == self.planned or self.stopped_early

    @property
    def pvalue(self) -> float:
        if self.usable == 0:
            return np.nan
        if self.stopped_early:
            return self.exceedances / self.usable
        return (1 + self.exceedances) / (1 + self.usable)  # the data count as one more draw

    def add(self, is_extreme: Bools, has_failed: Bools | None = None) -> None:
        """Count a batch of draws in order, as far as the one at which the rule stops."""
        counted = min(len(is_extreme), self.planned - self.made)
        positions = is_extreme[:counted].nonzero()[0]
        if self.stop_at is not None and self.exceedances + len(positions) >= self.stop_at:
            positions = positions[: self.stop_at - self.exceedances]
            counted = int(positions[-1]) + 1
        self.made += counted
        self.exceedances += len(positions)
        if has_failed is not None:
            self.failed += int(has_failed[:counted].sum())
