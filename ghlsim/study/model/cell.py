"""The unit of stored work: one scenario at one n, with its tests at each number of groups."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.outcome import Outcome
from ghlsim.study.model.scenario import Scenario
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.summaries.rates import Labelled

# Raise this whenever a change alters any replicate's results.
COMPUTATION_VERSION = 1


def computation() -> str:
    """What two processes must share to give the same results. numpy may change its samplers."""
    return f"computation {COMPUTATION_VERSION} on numpy {np.__version__.rsplit('.', 1)[0]}"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


class Slot(NamedTuple):
    """One stored outcome of each replicate."""

    test: str
    groups: int | None  # None for a test that uses none
    candidate: int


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
        tests = [(name, test.identity(scenario.fit.family)) for name, test in self.tests.items()]
        return digest(
            [scenario.label, scenario.n, scenario.definition, self.groups, tests, self.seed]
        )

    @cached_property
    def key(self) -> str:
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
        self, outcomes: Sequence[Outcome], like: Sequence[Mapping[str, Any]] = ()
    ) -> list[Labelled]:
        """From an outcome for each slot to one for each test at each number of groups.

        A test chooses among its candidates, unless a row of `like` shows which one to take.
        """
        by_slot, found = dict(zip(self.slots, outcomes, strict=True)), []
        chosen = {(row["test"], row["groups"]): row for row in like}
        for groups, (name, test) in itertools.product(self.groups, self.tests.items()):
            own = groups if test.fewest_groups else None
            offered = [by_slot[Slot(name, own, k)] for k in range(len(test.candidates))]
            if row := chosen.get((name, groups)):
                k = [labels.items() <= row.items() for labels in test.candidates].index(True)
            else:
                k = test.choose(offered)
            labels = self.place | {"groups": groups, "test": name, **test.candidates[k]}
            found.append(Labelled(labels, offered[k]))
        return found

    @property
    def has_user_code(self) -> bool:
        return self.scenario.generator is not None or any(
            isinstance(test, UserTest) for test in self.tests.values()
        )

    def streams(self, replicates: range) -> Streams:
        return Streams((self.seed, self.scenario.label, self.scenario.n), replicates)
