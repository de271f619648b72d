"""What a test gives for a batch of fits."""

from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Bools, Floats, Texts
from ghlsim.glm import status as why


@dataclass(frozen=True)
class Outcome:
    """A value for each replicate: NaN where it has no meaning, or the status is not OK."""

    statistic: Floats
    df: Floats
    pvalue: Floats
    status: Texts

    @classmethod
    def blank(cls, replicates: int) -> "Outcome":
        statistic, df, pvalue = np.full((3, replicates), np.nan)
        return cls(statistic, df, pvalue, np.full(replicates, why.OK, dtype=object))

    def refuse(self, replicates: Bools | int, reason: str) -> None:
        """Mark the replicates that `replicates` indexes as having no result."""
        for values in (self.statistic, self.df, self.pvalue):
            values[replicates] = np.nan
        self.status[replicates] = reason
