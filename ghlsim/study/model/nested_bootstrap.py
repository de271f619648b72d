"""A test whose p-value comes from a bootstrap within each replicate."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghlsim.array_types import Seeds
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import OK
from ghlsim.gof.bootstrap import NO_DISTRIBUTION, NO_USABLE_DRAWS, bootstrap_tests, resampler_of
from ghlsim.gof.definition import BatchTest, GofTest, objection_to
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.request import Request
from ghlsim.kernels.jit import Kernel


def _bootstrap_one(request: Request, draws: int, outcomes: dict[GofTest, Outcome]) -> None:
    """Put a single fit's bootstrap p-values in its outcomes, in place of the asymptotic ones."""
    try:
        resampler = resampler_of(request.fits)
    except InfeasibleTestError:
        for outcome in outcomes.values():
            outcome.refuse(0, NO_DISTRIBUTION)
        return
    for test, result in bootstrap_tests(request, resampler, outcomes, draws).items():
        outcome = outcomes[test]
        outcome.details["warned"][0] = bool(test.cautions(request, outcome))
        outcome.pvalue[0] = result.pvalue
        if not result.usable:
            outcome.refuse(0, NO_USABLE_DRAWS)


def _bootstrap_all(
    fits: FitBatch,
    tests: tuple[GofTest, ...],
    draws: int,
    groups: int,
    seeds: Callable[[str], Seeds],
) -> dict[GofTest, Outcome]:
    request = Request(fits, groups, seeds, stop_early=True)
    outcomes = {}
    for test in tests:
        if objection_to(test, fits):
            continue
        outcome = copy.deepcopy(request.outcome(test))
        outcome.details["asymptotic_pvalue"] = outcome.pvalue.copy()
        outcome.details["warned"] = np.full(len(fits), np.nan)
        outcomes[test] = outcome

    for r in range(len(fits)):
        # These are views, so writing to them fills in the outcomes of the whole batch.
        views = {test: x.take(slice(r, r + 1)) for test, x in outcomes.items() if x.status[r] == OK}
        if views:
            _bootstrap_one(request.single(r), draws, views)
    return outcomes


@dataclass(frozen=True)
class Bootstrapped(BatchTest):
    draws_option = "bootstrap"

    test: GofTest
    bootstrap: int
    together: tuple[GofTest, ...] = ()  # the tests that share their draws and refits

    def __post_init__(self) -> None:
        object.__setattr__(self, "fewest_groups", self.test.fewest_groups)
        object.__setattr__(self, "takes_predictions", self.test.takes_predictions)
        object.__setattr__(self, "takes_zero_models", self.test.takes_zero_models)

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return self.test.objection(data, family, estimation)

    def kernels(self, in_study: bool) -> list[Kernel]:
        return self.test.kernels(in_study)

    def compute(self, request: Request) -> Outcome:
        outcomes = request.shared(
            _bootstrap_all, self.together, self.bootstrap, request.groups, request.seeds
        )
        return outcomes[self.test]


def sharing_draws(tests: Sequence[BatchTest]) -> list[BatchTest]:
    """Tell each bootstrapped test which of the others have as many draws."""
    bootstrapped = [test for test in tests if isinstance(test, Bootstrapped)]
    told = []
    for test in tests:
        if isinstance(test, Bootstrapped):
            together = [other.test for other in bootstrapped if other.bootstrap == test.bootstrap]
            test = replace(test, together=tuple(together))
        told.append(test)
    return told
