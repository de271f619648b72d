"""One scenario at one n, with its tests at each number of groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.request import Outcome
from ghlsim.storage.chunks import OF_THE_DATA, StoredChunk
from ghlsim.study.model.identities import (
    computation,
    digest,
    identity_of_scenario,
    identity_of_test,
    kind_of_test,
)
from ghlsim.study.model.scenario import Scenario, ScenarioInfo
from ghlsim.study.plugins.observing import Inputs
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest


class Result(NamedTuple):
    """The unit of stored work: what one test gives for a cell's data, at one number of groups."""

    test: str
    groups: int | None  # None for a test that uses none


# An outcome for each of the test's candidates. Most tests have one.
Outcomes = dict[Result, list[Outcome]]


def stored_name(test_design: str, groups: int | None) -> str:
    return f"{test_design} G={groups or 'any'}"


def join_candidates(parts: Sequence[Sequence[Outcome]]) -> list[Outcome]:
    """Join consecutive runs of replicates, of which each has an outcome for every candidate."""
    return [Outcome.join(of_one_candidate) for of_one_candidate in zip(*parts, strict=True)]


class Reported(NamedTuple):
    """One test's outcome in a cell, at one number of groups."""

    labels: dict[str, Any]  # the columns that are the same in all its replicates
    outcome: Outcome
    is_users: bool = False  # whether the test is a user's own
    null: Outcome | None = None  # the same test's in the null scenario, if there is one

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
    info: ScenarioInfo

    def __str__(self) -> str:
        return f"{self.setting}, scenario {self.info.label}, n = {self.scenario.n}"

    @cached_property
    def data_design(self) -> str:
        """A digest of everything in the configuration that decides the data and their fits."""
        scenario = self.scenario
        return digest([scenario.label, scenario.n, identity_of_scenario(scenario), self.seed])

    @cached_property
    def data_key(self) -> str:
        """The name of the folder that has its chunks."""
        return digest([self.data_design, computation()])

    @cached_property
    def test_designs(self) -> dict[str, str]:
        """A digest of everything else that decides each test's results, by the test's name."""
        return {
            name: digest([kind_of_test(test), identity_of_test(test, self.scenario.fit)])
            for name, test in self.tests.items()
        }

    @cached_property
    def key(self) -> str:
        """A digest of its data and tests together. Two settings may have the same cell."""
        return digest([self.data_design, self.groups, self.test_designs])

    def groups_of(self, test: BatchTest) -> Sequence[int | None]:
        return self.groups if test.fewest_groups else [None]

    @cached_property
    def results(self) -> tuple[Result, ...]:
        return tuple(
            Result(name, groups)
            for name, test in self.tests.items()
            for groups in self.groups_of(test)
        )

    def with_only(self, result: Result) -> "Cell":
        """Cut the cell down to one test, and to one number of groups if the test uses any."""
        groups = self.groups if result.groups is None else (result.groups,)
        return replace(self, tests={result.test: self.tests[result.test]}, groups=groups)

    def stored_as(self, result: Result) -> str:
        """Name a result within the chunks of the cell's data."""
        return stored_name(self.test_designs[result.test], result.groups)

    def found_as(self, result: Result) -> tuple[str, ...]:
        """List the stored names that will serve. A user's test may have ignored the groups."""
        return self.stored_as(result), self.stored_as(Result(result.test, groups=None))

    @property
    def place(self) -> dict[str, Any]:
        return {"setting": self.setting, "scenario": self.info.label, "n": self.scenario.n}

    def reported(
        self, outcomes: Outcomes, choices: Sequence[Mapping[str, Any]] = ()
    ) -> list[Reported]:
        """Give each test one outcome at each number of groups.

        A test chooses among its candidates, unless a row of `choices` shows which one to take.
        """
        chosen = {(row["test"], row["groups"]): row for row in choices}
        results = []
        for groups in self.groups:
            for name, test in self.tests.items():
                offered = outcomes[Result(name, groups if test.fewest_groups else None)]
                if (name, groups) in chosen:
                    k = _candidate_in(chosen[name, groups], test)
                else:
                    k = test.choose(offered)
                labels = {**self.place, "groups": groups, "test": name, **test.candidates[k]}
                results.append(Reported(labels, offered[k], is_users=isinstance(test, UserTest)))
        return results

    def functions_behind(self, result: Result) -> list[UserFunction]:
        """List the user's functions on which a result depends."""
        functions = [] if self.scenario.generator is None else [self.scenario.generator]
        test = self.tests[result.test]
        if isinstance(test, UserTest):
            functions.append(test.function)
        return functions

    def inputs_behind(self, result: Result, chunk: StoredChunk) -> dict[UserFunction, Inputs]:
        """Find what each of those functions read, to compute the result that a chunk has."""
        inputs = {}
        if self.scenario.generator is not None:
            inputs[self.scenario.generator] = chunk.inputs.get(OF_THE_DATA, {})
        test = self.tests[result.test]
        if isinstance(test, UserTest):
            name = str(chunk.name_among(self.found_as(result)))
            inputs[test.function] = chunk.inputs.get(name, {})
        return inputs

    @cached_property
    def user_functions(self) -> list[UserFunction]:
        functions = [x for result in self.results for x in self.functions_behind(result)]
        return list(dict.fromkeys(functions))

    def streams(self, replicates: range) -> Streams:
        return Streams((self.seed, self.scenario.label, self.scenario.n), replicates)
