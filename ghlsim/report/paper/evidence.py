"""The rates and comparisons of a run that one of the paper's claims is about."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ghlsim.gof.methods import find_test


class NotRunError(Exception):
    """The run lacks a cell that the claim is about."""


class Contest(NamedTuple):
    """McNemar's comparison of the claim's test with a rival, in one scenario."""

    label: str
    won: int  # replicates in which only the claim's test rejects
    lost: int
    pvalue: float


@dataclass(frozen=True)
class SettingTables:
    """One setting's rates and comparisons, from a whole run or a block of its replicates."""

    rates: pd.DataFrame
    comparisons: pd.DataFrame

    @cached_property
    def cells(self) -> dict[Any, pd.DataFrame]:
        """The scenarios' rates, by test, n and groups."""
        usable = self.rates[self.rates["replicates"] > 1].set_index("scenario")
        return dict(list(usable.groupby(["test", "n", "groups"])))

    @cached_property
    def pairs(self) -> dict[Any, tuple[int, int, float]]:
        """Wins, losses and McNemar's p-value, by n, groups, scenario, test and rival."""
        pairs = {}
        for row in self.comparisons.itertuples():
            cell = (row.n, row.groups, row.scenario)
            pairs[*cell, row.test_a, row.test_b] = (row.only_a, row.only_b, row.pvalue)
            pairs[*cell, row.test_b, row.test_a] = (row.only_b, row.only_a, row.pvalue)
        return pairs


@dataclass(frozen=True)
class Evidence:
    tables: SettingTables
    claim: dict[str, Any]  # an entry of published.yaml, with its scenarios, n, groups and threshold

    @property
    def tests(self) -> list[str]:
        return [self.claim["test"], *self.claim.get("others", [])]

    def rates(self, test: str | None = None, n: int | None = None) -> pd.DataFrame:
        """Return a row for each of the claim's scenarios, by default for its own test and n."""
        claim = self.claim
        scenarios = claim["scenarios"]
        rows = self.tables.cells.get((test or claim["test"], n or claim["n"], claim["groups"]))
        if rows is None or not set(scenarios).issubset(rows.index):
            raise NotRunError
        if list(rows.index) == scenarios:
            return rows
        return rows.loc[scenarios]

    def contests(self) -> list[Contest]:
        """Compare the claim's test with each of its others, in each scenario."""
        claim = self.claim
        self.rates()  # this raises if the claim's own test was not run
        contests = []
        for rival in claim["others"]:
            for scenario in self.rates(rival).index:
                key = (claim["n"], claim["groups"], scenario, claim["test"], rival)
                won, lost, pvalue = self.tables.pairs[key]
                contests.append(
                    Contest(f"{find_test(rival).label} at {scenario}", won, lost, pvalue)
                )
        return contests
