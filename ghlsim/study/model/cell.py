"""The unit of stored work: one scenario at one n, with its tests at each number of groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.outcome import Outcome
from ghlsim.study.model.identities import (
    computation,
    digest,
    identity_of_scenario,
    identity_of_test,
)
from ghlsim.study.model.scenario import Scenario
from ghlsim.study.plugins.user_tests import UserTest


class Slot(NamedTuple):
    """One of the outcomes that are stored for each replicate."""

    test: str
    groups: int | None  # None for a test that uses none
    candidate: int


class Reported(NamedTuple):
    """One test's outcome in a cell, at one number of groups."""

    labels: dict[str, Any]  # the columns that are the same in all its replicates
    outcome: Outcome

    @property
    def test_and_groups(self) -> tuple[str, int]:
        return self.labels["test"], self.labels["groups"]


def _candidate_in(row: Mapping[str, Any], test: BatchTest) -> int:
    """Find the candidate whose columns a row of results has."""
    for k, candidate in enumerate(test.candidates):
        if all(row[column] == value for column, value in candidate.items()):
            return k
    raise ValueError("the row is of none of the test's candidates")


@dataclass(frozen=True)
class Cell:
    setting: str
    scenario: Scenario
    groups: tuple[int, ...]
    tests: Mapping[str, BatchTest]
    seed: int
    null_scenario: str | None = None

    def __str__(self) -> str:
        return f"{self.setting}, scenario {self.scenario.label}, n = {self.scenario.n}"

    @cached_property
    def design(self) -> str:
        """A digest of everything in the configuration that decides the results."""
        scenario = self.scenario
        tests = [(name, identity_of_test(test, scenario.fit)) for name, test in self.tests.items()]
        data = identity_of_scenario(scenario)
        return digest([scenario.label, scenario.n, data, self.groups, tests, self.seed])

    @cached_property
    def key(self) -> str:
        """The name under which its chunks are stored."""
        return digest([self.design, computation()])

    def groups_of(self, test: BatchTest) -> Sequence[int | None]:
        return self.groups if test.fewest_groups else [None]

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        return tuple(
            Slot(name, groups, candidate)
            for name, test in self.tests.items()
            for groups in self.groups_of(test)
            for candidate in range(len(test.candidates))
        )

    @property
    def place(self) -> dict[str, Any]:
        return {"setting": self.setting, "scenario": self.scenario.label, "n": self.scenario.n}

    def reported(
        self, outcomes: Sequence[Outcome], choices: Sequence[Mapping[str, Any]] = ()
    ) -> list[Reported]:
        """Turn an outcome for each slot into one for each test at each number of groups.

        A test chooses among its candidates, unless a row of `choices` shows which one to take.
        """
        by_slot = dict(zip(self.slots, outcomes, strict=True))
        chosen = {(row["test"], row["groups"]): row for row in choices}
        results = []
        for groups in self.groups:
            for name, test in self.tests.items():
                slot_groups = groups if test.fewest_groups else None
                offered = [by_slot[Slot(name, slot_groups, k)] for k in range(len(test.candidates))]
                if (name, groups) in chosen:
                    k = _candidate_in(chosen[name, groups], test)
                else:
                    k = test.choose(offered)
                labels = {**self.place, "groups": groups, "test": name, **test.candidates[k]}
                results.append(Reported(labels, offered[k]))
        return results

    @property
    def has_user_code(self) -> bool:
        if self.scenario.generator is not None:
            return True
        return any(isinstance(test, UserTest) for test in self.tests.values())

    def streams(self, replicates: range) -> Streams:
        return Streams((self.seed, self.scenario.label, self.scenario.n), replicates)
