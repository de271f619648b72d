"""What a test gives for a batch of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from ghlsim.array_types import Bools, Floats, Ints, Texts
from ghlsim.glm.status import OK, SATURATED


@dataclass(frozen=True)
class Outcome:
    """A value for each replicate: NaN where it has no meaning, or the status is not OK."""

    statistic: Floats
    df: Floats
    pvalue: Floats
    status: Texts
    # Any further numbers of the test's own. A study stores each as a column of that name.
    details: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.status)

    @classmethod
    def blank(cls, replicates: int, status: str | Texts = OK) -> "Outcome":
        """Make an outcome whose numbers are yet to be filled in."""
        statuses = np.empty(replicates, object)
        statuses[:] = status
        return cls(
            statistic=np.full(replicates, np.nan),
            df=np.full(replicates, np.nan),
            pvalue=np.full(replicates, np.nan),
            status=statuses,
        )

    @classmethod
    def from_columns(cls, columns: dict[str, Any]) -> "Outcome":
        details = dict(columns)
        return cls(
            statistic=details.pop("statistic"),
            df=details.pop("df"),
            pvalue=details.pop("pvalue"),
            status=details.pop("status"),
            details=details,
        )

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """Put outcomes one after the other. A detail is NaN in the parts that lack it."""
        columns = {}
        for part in parts:
            for name in part.columns:
                if name not in columns:
                    columns[name] = np.concatenate([each.column(name) for each in parts])
        return cls.from_columns(columns)

    @property
    def columns(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "df": self.df,
            "pvalue": self.pvalue,
            "status": self.status,
            **self.details,
        }

    def column(self, name: str) -> Any:
        """Return a column, or NaN for each replicate if there is no such detail."""
        columns = self.columns
        if name in columns:
            return columns[name]
        return np.full(len(self), np.nan)

    def take(self, replicates: slice | Ints) -> "Outcome":
        """Return some of the replicates. As in numpy, a slice is a view, and indices copy."""
        return self.from_columns({name: part[replicates] for name, part in self.columns.items()})

    def record(self, replicates: Ints | Bools, other: "Outcome") -> None:
        """Give the replicates that `replicates` indexes the values of `other`."""
        for name in other.details:
            if name not in self.details:
                self.details[name] = np.full(len(self), np.nan)
        own = self.columns
        for name, values in other.columns.items():
            own[name][replicates] = values

    def refuse(self, replicates: Bools | int, reason: str) -> None:
        """Mark the replicates that `replicates` indexes as having no result."""
        for values in (self.statistic, self.df, self.pvalue):
            values[replicates] = np.nan
        self.status[replicates] = reason


def chi_squared_outcome(statistic: Floats, df: Any) -> Outcome:
    """Refer statistics to χ². With no degrees of freedom, there was nothing to test."""
    outcome = Outcome.blank(len(statistic))
    outcome.statistic[:] = statistic
    outcome.df[:] = df
    outcome.pvalue[:] = chdtrc(outcome.df, statistic)
    has_result = (outcome.df > 0) & ~np.isnan(statistic)
    outcome.refuse(~has_result, SATURATED)
    return outcome


@np.errstate(all="ignore")
def normal_outcome(excess: Floats, variance: Floats, rounding_error: Any = 0) -> Outcome:
    """Make a two-sided z-test. With a variance within rounding of 0, there was nothing to test."""
    outcome = Outcome.blank(len(excess))
    outcome.statistic[:] = excess / np.sqrt(variance)
    outcome.pvalue[:] = 2 * ndtr(-np.abs(outcome.statistic))
    outcome.refuse(~(variance > rounding_error), SATURATED)
    return outcome
