"""One scenario at one n, with its tests at each number of groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.definition import Analysis, BatchTest
from ghlsim.gof.request import Outcome
from ghlsim.storage.chunks import OF_THE_DATA, StoredChunk
from ghlsim.study.model.estimates import FitEstimate, misses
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
from ghlsim.support.arrays import Floats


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
    """One test's or one estimate's outcome in a cell, at one number of groups."""

    labels: dict[str, Any]  # the columns that are the same in all its replicates
    outcome: Outcome
    is_users: bool = False  # whether the test is a user's own
    null: Outcome | None = None  # the same test's in the null scenario, if there is one

    @property
    def test_and_groups(self) -> tuple[str, int]:
        return self.labels["test"], self.labels["groups"]

    @property
    def is_estimate(self) -> bool:
        return "estimand" in self.labels

    def events(self, alpha: float) -> Floats:
        """Give 1 where a test rejects or an interval misses, 0 where not, and otherwise NaN."""
        if self.is_estimate:
            return misses(self.outcome)
        pvalues = self.outcome.pvalue
        return np.where(np.isfinite(pvalues), pvalues <= alpha, np.nan)


def _candidate_in(row: Mapping[str, Any], test: Analysis) -> int:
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
    analyses: Mapping[str, Analysis]  # its tests, and what its estimates are made from
    seed: int
    info: ScenarioInfo
    estimates: Mapping[str, FitEstimate] = field(default_factory=dict)
    alpha: float = 0.05  # that of its estimates' intervals, and of any test that chooses a fit
    only: str | None = None  # in a search, the one test or estimate that it reports

    @cached_property
    def tests(self) -> dict[str, BatchTest]:
        of_estimates = {x.truth for x in self.estimates.values()} | self.estimates.keys()
        tests = {name: x for name, x in self.analyses.items() if name not in of_estimates}
        return {name: x for name, x in tests.items() if isinstance(x, BatchTest)}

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
            for name, test in self.analyses.items()
        }

    @cached_property
    def key(self) -> str:
        """A digest of its data and tests together. Two settings may have the same cell."""
        return digest([self.data_design, self.groups, self.test_designs])

    def groups_of(self, test: Analysis) -> Sequence[int | None]:
        return self.groups if test.fewest_groups else [None]

    @cached_property
    def results(self) -> tuple[Result, ...]:
        return tuple(
            Result(name, groups)
            for name, test in self.analyses.items()
            for groups in self.groups_of(test)
        )

    def _sources_of(self, name: str) -> list[str]:
        """List the analyses and the estimates that a reported name needs, and then itself."""
        if name not in self.estimates:
            return [name]
        others = [source for source in self.estimates[name].sources if source != name]
        return [*(x for source in others for x in self._sources_of(source)), name]

    @property
    def reportable(self) -> list[Result]:
        """List its tests and estimates, at each number of groups that they depend on."""
        results = []
        for name in [*self.tests, *self.estimates]:
            sources = [self.analyses[x] for x in self._sources_of(name) if x in self.analyses]
            most_demanding = max(sources, key=lambda source: source.fewest_groups)
            results += [Result(name, groups) for groups in self.groups_of(most_demanding)]
        return results

    def with_only(self, result: Result) -> "Cell":
        """Cut the cell down to one of `reportable`, with all that it is made from."""
        needed = self._sources_of(result.test)
        return replace(
            self,
            analyses={name: x for name, x in self.analyses.items() if name in needed},
            estimates={name: x for name, x in self.estimates.items() if name in needed},
            groups=self.groups if result.groups is None else (result.groups,),
            only=result.test,
        )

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
        """Give each test and each estimate one outcome at each number of groups.

        A test chooses among its candidates, unless a row of `choices` shows which one to take.
        """
        chosen = {(row["test"], row["groups"]): row for row in choices}
        results = []
        for groups in self.groups:
            by_name = {}
            for name, test in self.analyses.items():
                offered = outcomes[Result(name, groups if test.fewest_groups else None)]
                if (name, groups) in chosen:
                    k = _candidate_in(chosen[name, groups], test)
                else:
                    k = test.choose(offered)
                by_name[name] = offered[k]
                if name in self.tests:
                    labels = {**self.place, "groups": groups, "test": name, **test.candidates[k]}
                    results.append(Reported(labels, offered[k], isinstance(test, UserTest)))
            for name, estimate in self.estimates.items():
                by_name[name] = estimate.outcome(by_name, self.alpha)
                labels = {**self.place, "groups": groups, "test": name}
                labels |= {"fit": estimate.fit, "estimand": estimate.estimand}
                results.append(Reported(labels, by_name[name]))
        return [result for result in results if self.only in (None, result.labels["test"])]

    def functions_behind(self, result: Result) -> list[UserFunction]:
        """List the user's functions on which a result depends."""
        functions = [] if self.scenario.generator is None else [self.scenario.generator]
        test = self.analyses[result.test]
        if isinstance(test, UserTest):
            functions.append(test.function)
        return functions

    def inputs_behind(self, result: Result, chunk: StoredChunk) -> dict[UserFunction, Inputs]:
        """Find what each of those functions read, to compute the result that a chunk has."""
        inputs = {}
        if self.scenario.generator is not None:
            inputs[self.scenario.generator] = chunk.inputs.get(OF_THE_DATA, {})
        test = self.analyses[result.test]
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
