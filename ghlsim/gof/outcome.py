"""What a test gives for a batch of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints, Texts
from ghlsim.glm.status import OK


@dataclass(frozen=True)
class Outcome:
    """A value for each replicate: NaN where it has no meaning, or the status is not OK."""

    statistic: Floats
    df: Floats
    pvalue: Floats
    status: Texts
    details: dict[str, Floats] = field(default_factory=dict)  # a study stores some, by name

    def __len__(self) -> int:
        return len(self.status)

    @classmethod
    def blank(cls, replicates: int, status: str | Texts = OK) -> "Outcome":
        statistic, df, pvalue = np.full((3, replicates), np.nan)
        statuses = np.empty(replicates, object)
        statuses[:] = status
        return cls(statistic, df, pvalue, statuses)

    @classmethod
    def from_columns(cls, columns: dict[str, Any]) -> "Outcome":
        details = dict(columns)
        statistic, df, pvalue, status = map(details.pop, ("statistic", "df", "pvalue", "status"))
        return cls(statistic, df, pvalue, status, details)

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        names = {name: None for part in parts for name in part.columns}
        return cls.from_columns(
            {name: np.concatenate([part.column(name) for part in parts]) for name in names}
        )

    @property
    def columns(self) -> dict[str, Any]:
        return {
            name: values for name, values in vars(self).items() if name != "details"
        } | self.details

    def column(self, name: str) -> Any:
        found = self.columns.get(name)
        return np.full(len(self), np.nan) if found is None else found

    def take(self, replicates: slice | Ints) -> "Outcome":
        return self.from_columns({name: part[replicates] for name, part in self.columns.items()})

    def record(self, replicates: Ints | Bools, other: "Outcome") -> None:
        """Give the replicates that `replicates` indexes the values of `other`."""
        for name in other.details.keys() - self.details.keys():
            self.details[name] = np.full(len(self), np.nan)
        own = self.columns
        for name, values in other.columns.items():
            own[name][replicates] = values

    def refuse(self, replicates: Bools | int, reason: str) -> None:
        """Mark the replicates that `replicates` indexes as having no result."""
        for values in (self.statistic, self.df, self.pvalue):
            values[replicates] = np.nan
        self.status[replicates] = reason
