"""A test whose p-value comes from a bootstrap within each replicate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghlsim.array_types import Seeds
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.resampling import Resampler
from ghlsim.glm.status import OK
from ghlsim.gof.bootstrap import NO_USABLE_DRAWS, bootstrap_tests
from ghlsim.gof.definition import BatchTest, GofTest, Request, objection_to
from ghlsim.gof.outcome import Outcome

NO_DISTRIBUTION = "no distribution has the fit's variance"


def _bootstrap_one(request: Request, draws: int, found: dict[GofTest, Outcome]) -> None:
    """Put a single fit's bootstrap p-values in place of its asymptotic ones."""
    try:
        resampler = Resampler.of(request.fits)
    except InfeasibleTestError:
        for outcome in found.values():
            outcome.refuse(0, NO_DISTRIBUTION)
        return
    for test, drawn in bootstrap_tests(request, resampler, found, draws).items():
        outcome = found[test]
        outcome.details["warned"][0] = bool(test.cautions(request, outcome))
        outcome.pvalue[0] = drawn.pvalue
        if not drawn.usable:
            outcome.refuse(0, NO_USABLE_DRAWS)


def _bootstrap_all(
    fits: FitBatch,
    tests: tuple[GofTest, ...],
    draws: int,
    groups: int,
    seeds: Callable[[str], Seeds],
) -> dict[GofTest, Outcome]:
    request, everyone = Request(fits, groups, seeds, stop_early=True), np.arange(len(fits))
    outcomes = {
        test: request.outcome(test).take(everyone) for test in tests if not objection_to(test, fits)
    }
    for outcome in outcomes.values():  # which are copies
        outcome.details["asymptotic_pvalue"] = outcome.pvalue.copy()
        outcome.details["warned"] = np.full(len(fits), np.nan)
    for r in range(len(fits)):
        views = {test: outcome.take(slice(r, r + 1)) for test, outcome in outcomes.items()}
        if sound := {test: view for test, view in views.items() if view.status[0] == OK}:
            _bootstrap_one(request.single(r), draws, sound)
    return outcomes


@dataclass(frozen=True)
class Bootstrapped(BatchTest):
    most_in_chunk = 25
    draws_option = "bootstrap"

    test: GofTest
    bootstrap: int
    together: tuple[GofTest, ...] = ()  # the cell's tests that share their draws and refits

    def __post_init__(self) -> None:
        object.__setattr__(self, "fewest_groups", self.test.fewest_groups)

    def identity(self, family: Family) -> dict[str, Any]:
        return self.test.identity(family) | {"bootstrap": self.bootstrap}

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return self.test.objection(data, family, estimation)

    def compute(self, request: Request) -> Outcome:
        return request.shared(
            _bootstrap_all, self.together, self.bootstrap, request.groups, request.seeds
        )[self.test]


def sharing_draws(tests: dict[str, BatchTest]) -> dict[str, BatchTest]:
    """A cell's tests, of which those with equally many draws have been told of each other."""
    nested = {name: test for name, test in tests.items() if isinstance(test, Bootstrapped)}
    return tests | {
        name: replace(
            each, together=tuple(b.test for b in nested.values() if b.bootstrap == each.bootstrap)
        )
        for name, each in nested.items()
    }
