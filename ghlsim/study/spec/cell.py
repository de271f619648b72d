"""The unit of stored work: one scenario at one n, with its tests at each number of groups."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghlsim.glm.streams import Streams
from ghlsim.gof.options import GROUPED_TESTS
from ghlsim.gof.stute_zhu import PERCENTILES
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.spec.scenario import Scenario

# Raise this whenever a change alters any replicate's results.
COMPUTATION_VERSION = 1


def computation() -> str:
    """What two processes must share to give the same results. numpy may change its samplers."""
    return f"computation {COMPUTATION_VERSION} on numpy {np.__version__.rsplit('.', 1)[0]}"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class TestSpec:
    name: str
    options: Any  # a dataclass of ghlsim.gof.options, or the user's function

    __test__ = False  # not for pytest

    @property
    def function(self) -> UserFunction | None:
        return self.options if isinstance(self.options, UserFunction) else None


class Slot(NamedTuple):
    """One result of each replicate. The groups or percentile is None where it plays no part."""

    test: str
    groups: int | None = None
    percentile: float | None = None


@dataclass(frozen=True)
class Cell:
    setting: str
    scenario: Scenario
    groups: tuple[int, ...]
    tests: tuple[TestSpec, ...]
    seed: int

    def __str__(self) -> str:
        return f"{self.setting}, scenario {self.scenario.label}, n = {self.scenario.n}"

    @cached_property
    def design(self) -> str:
        """A digest of everything in the configuration that decides the results."""
        scenario = self.scenario
        tests = [(test.name, asdict(test.options)) for test in self.tests]
        return digest(
            [scenario.label, scenario.n, scenario.definition, self.groups, tests, self.seed]
        )

    @cached_property
    def key(self) -> str:
        return digest([self.design, computation()])

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        slots: list[Slot] = []
        for test in self.tests:
            if test.name == "stute_zhu":
                chosen = test.options.percentile
                slots += [Slot(test.name, None, p) for p in ([chosen] if chosen else PERCENTILES)]
            elif test.name in GROUPED_TESTS or test.function:
                slots += [Slot(test.name, groups) for groups in self.groups]
            else:
                slots.append(Slot(test.name))
        return tuple(slots)

    @property
    def has_user_code(self) -> bool:
        return self.scenario.generator is not None or any(test.function for test in self.tests)

    def streams(self, replicates: range) -> Streams:
        return Streams((self.seed, self.scenario.label, self.scenario.n), replicates)
