"""A study as it was resolved: its settings, any application to real data, and its options."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ghlsim.data.frame.model_spec import ModelSpec
from ghlsim.gof.definition import Analysis, BatchTest, GofTest
from ghlsim.gof.methods import find_test
from ghlsim.study.model.calibrated import Calibrated, by_signs
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.identities import COMPUTATION_VERSION, digest
from ghlsim.study.model.scenario import DesignTable, ScenarioInfo
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest

SHARED_KEYS = ("figure", "table", "test_options")  # a collection gives these to its settings
_WIDE = 4  # the ratio of the ends from which points are spaced evenly in the logarithm


@dataclass(frozen=True)
class PowerGoal:
    """Find the n, or a parameter's value, at which a test has this power."""

    name: str
    power: float
    low: float
    high: float
    step: float | None  # the values tried are its multiples; for n, it is at least 1

    @property
    def is_for_n(self) -> bool:
        return self.name == "n"

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _WIDE * self.low

    def share_of(self, value: float) -> float:
        """Say how far a value lies along the range, from 0 to 1."""
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value_at(self, share: float) -> float:
        if self.is_logarithmic:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)

    def point_near(self, share: float) -> float:
        """Choose a value to try. It is rounded, so that searches meet at the same ones."""
        value = self.value_at(share)
        if self.step is not None:
            value = round(value / self.step) * self.step
        return min(max(float(f"{value:.7g}"), self.low), self.high)

    def described(self) -> dict[str, Any]:
        ends = [self.low, self.high]
        return {"for": self.name, "power": self.power, "between": ends, "step": self.step}


@dataclass(frozen=True)
class Question:
    """One scenario, with all but what is solved for held fixed."""

    label: str
    n: int | None  # None if that is solved for
    cell_at: Callable[[float], Cell]
    null_at: Callable[[float], Cell] | None  # the cell whose critical values adjust the power


def main_level(alphas: Sequence[float]) -> float:
    """Choose the level for whatever has only one, such as a published table that names none."""
    return 0.05 if 0.05 in alphas else alphas[0]


def bootstrap_draws(test: Analysis) -> int:
    if isinstance(test, Calibrated | UserTest) and not by_signs(test):
        return test.bootstrap
    return 0


@dataclass(frozen=True)
class NamedTest:
    name: str  # in the stored tables
    test: BatchTest
    base: str  # a built-in test's name, or the reference to a user's
    label: str | None = None  # in reports, if the setting gives one
    is_variant: bool = False

    @property
    def shown(self) -> str:
        """Its label in a report."""
        if self.label:
            return self.label
        if self.name == self.base:
            return find_test(self.name).label
        return self.name


def _without_folders(definition: dict[str, Any]) -> dict[str, Any]:
    """Cut paths to their file names, as a report should not say where its author keeps data."""
    shown = dict(definition)
    for key in ("design", "published"):
        if key not in shown:
            continue
        if isinstance(shown[key], dict):
            shown[key] = shown[key] | {"file": Path(str(shown[key]["file"])).name}
        else:
            shown[key] = Path(str(shown[key])).name

    def of_each(named: dict[str, Any]) -> dict[str, Any]:
        return {name: _without_folders(keys) if keys else keys for name, keys in named.items()}

    if "scenarios" in shown:
        shown["scenarios"] = of_each(shown["scenarios"])
    if "vary" in shown:
        shown["vary"] = {
            name: of_each(levels) if isinstance(levels, dict) else levels
            for name, levels in shown["vary"].items()
        }
    return shown


@dataclass(frozen=True)
class Setting:
    name: str
    description: str
    n: tuple[int, ...]
    groups: tuple[int, ...]
    tests: dict[str, NamedTest]
    scenarios: tuple[ScenarioInfo, ...]
    cells: tuple[Cell, ...]
    definition: dict[str, Any]
    code: dict[str, UserFunction]  # by the text that names each
    published: dict[str, Any] | None
    presentation: dict[str, Any]  # its `labels`, `figure` and `table`
    # With a goal, `cells` are only the ends of the searches, until those have been made.
    goal: PowerGoal | None
    questions: tuple[Question, ...]
    # The factors that act other than through an expression of the data's, as named levels do.
    structural_factors: frozenset[str]

    @property
    def designs(self) -> dict[str, DesignTable]:
        """The users' data, by scenario."""
        designs = {cell.info.label: cell.scenario.design for cell in self.cells}
        return {label: design.table for label, design in designs.items() if design is not None}

    @property
    def estimates(self) -> dict[str, dict[str, str]]:
        """The fit and the estimand of each estimate, by its name."""
        estimates = [estimate for cell in self.cells for estimate in cell.estimates.values()]
        return {x.name: {"fit": x.fit, "estimand": x.estimand} for x in estimates}

    @property
    def solved_parameters(self) -> list[dict[str, Any]]:
        """The value of each parameter that was solved for an average, in each scenario."""
        rows = {}
        for cell in self.cells:
            for name, value in cell.scenario.definition.get("solved", {}).items():
                place = {"scenario": cell.info.label, "n": cell.scenario.n, "parameter": name}
                rows[str(cell), name] = place | {"value": value}
        return list(rows.values())

    def _bootstrap_draws(self) -> dict[str, int]:
        """Find the most draws of each test that has a bootstrap in all of its cells."""
        draws: dict[str, list[int]] = {name: [] for name in self.tests}
        for cell in self.cells:
            for name, test in cell.tests.items():
                draws[name].append(bootstrap_draws(test))
        return {name: max(own) for name, own in draws.items() if own and all(own)}

    def described(self, project: Path) -> dict[str, Any]:
        """Describe it for the manifest: enough to report on it, and to build it again."""
        tests = self.tests.values()
        return {
            "name": self.name,
            "description": self.description,
            "null_hypothesis": all(info.null_hypothesis for info in self.scenarios),
            "n": list(self.n),
            "groups": list(self.groups),
            "tests": list(self.tests),
            "own_tests": {x.name: x.base for x in tests if isinstance(x.test, UserTest)},
            "variants": {x.name: x.base for x in tests if x.is_variant},
            "labels": {x.name: x.label for x in tests if x.label},
            "estimates": self.estimates,
            "bootstrap": self._bootstrap_draws(),
            "scenarios": [asdict(info) for info in self.scenarios],
            "definition": _without_folders(self.definition),
            "code": {reference: x.described(project) for reference, x in self.code.items()},
            "designs": {label: table.digest for label, table in self.designs.items()},
            "solved_parameters": self.solved_parameters,
            "published": self.published,
            "presentation": self.presentation,
            "solve": None if self.goal is None else self.goal.described(),
        }


@dataclass(frozen=True)
class Case:
    label: str
    model: ModelSpec
    with_options: dict[str, tuple[GofTest, int]]  # by name: the test, and its bootstrap's draws


@dataclass(frozen=True)
class Application:
    """Models of real data to test, such as those of the alcohol study."""

    name: str
    description: str
    source: str  # where to get the data
    tests: tuple[str, ...]
    groups: tuple[int, ...]
    cases: tuple[Case, ...]
    definition: dict[str, Any]

    @property
    def data_needed(self) -> str:
        return f"{self.name} needs a data file: add data=PATH. {self.source}".strip()

    def described(self) -> dict[str, Any]:
        names = ("name", "description", "source", "tests", "groups", "definition")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Execution:
    """How the work is done. None of it changes a result."""

    n_jobs: int
    backend: str
    scheduler: str | None
    memory_mb: int
    chunk_size: int | None


class Shard(NamedTuple):
    """One of several shares of a study. Each has a slice of every cell, so their work is equal."""

    number: int  # from 1
    total: int

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"

    def replicates_of(self, cell: Cell, count: int) -> range:
        # The slices rotate from cell to cell, so that the longer ones are shared out too.
        k = (self.number + int(cell.data_design, 16)) % self.total
        return range(count * k // self.total, count * (k + 1) // self.total)


class WrittenSetting(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def definition(self) -> dict[str, Any]: ...

    @property
    def folders(self) -> tuple[Path, ...]: ...


class Recipe(NamedTuple):
    """What a study was resolved from, which is all that running it again needs."""

    name: str
    definition: dict[str, Any]
    options: dict[str, Any]
    members: Sequence[WrittenSetting]  # itself, or the settings that it includes
    objects: dict[str, Any]  # the functions and data frames that were given in Python

    def as_one_file(
        self, definitions: Sequence[dict[str, Any]], options: dict[str, Any]
    ) -> dict[str, Any]:
        """Write it with these `definitions` of its members, so that it needs no other setting."""
        if "include" not in self.definition:
            return definitions[0] | {"options": options}
        included = {x.name: own for x, own in zip(self.members, definitions, strict=True)}
        # Its members have the keys that it shares with them already.
        own_keys = {k: x for k, x in self.definition.items() if k not in SHARED_KEYS}
        return own_keys | {"include": included, "options": options}


@dataclass(frozen=True)
class Study:
    setting_name: str
    run_name: str
    description: str
    settings: tuple[Setting, ...]
    application: Application | None
    panels: dict[str, list[str]]  # figures that set several settings side by side
    shipped: frozenset[str]  # the settings that are as ghlsim ships them
    seed: int
    alphas: tuple[float, ...]
    replicates: int
    target_mcse: float | None
    max_replicates: int
    data: Path | None
    output_dir: Path
    execution: Execution
    shard: Shard | None
    recipe: Recipe

    @property
    def alpha(self) -> float:
        return main_level(self.alphas)

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(cell for setting in self.settings for cell in setting.cells)

    @property
    def user_functions(self) -> list[UserFunction]:
        return list(dict.fromkeys(x for cell in self.cells for x in cell.user_functions))

    @property
    def cases_design(self) -> list[Any] | None:
        """All that decides the results of its application, besides the data."""
        if self.application is None:
            return None
        return [
            self.application.tests,
            self.application.groups,
            self.application.definition["cases"],
            self.application.cases[0].model.where,
        ]

    @cached_property
    def contents(self) -> dict[str, Any]:
        """Digests of what decides its results, by which a later run can tell if it has grown."""
        cells = {}
        goals = {x.name: x.goal.described() for x in self.settings if x.goal is not None}
        for cell in self.cells:
            designs = cell.test_designs
            own = [name for name, test in cell.analyses.items() if isinstance(test, UserTest)]
            cells[str(cell)] = {
                "data": cell.data_design,
                "groups": list(cell.groups),
                "tests": {name: designs[name] for name in designs if name not in own},
                "own_tests": {name: designs[name] for name in own},
            }
        cases = None if self.application is None else digest([self.seed, self.cases_design])
        return {"cells": cells, "cases": cases, "goals": goals}

    @cached_property
    def design(self) -> str:
        return digest([COMPUTATION_VERSION, self.contents])

    def resolved(self) -> dict[str, Any]:
        """Return the configuration as plain data, without the paths and workers of this machine."""
        application = None
        if self.application is not None:
            is_shipped = self.application.name in self.shipped
            application = self.application.described() | {"shipped": is_shipped}
        return {
            "setting": self.setting_name,
            "description": self.description,
            "seed": self.seed,
            "config": {
                "alpha": self.alpha,
                "alphas": list(self.alphas) if len(self.alphas) > 1 else None,
                "replicates": self.replicates,
                "target_mcse": self.target_mcse,
                "max_replicates": self.max_replicates,
            },
            "settings": [
                setting.described(self.output_dir) | {"shipped": setting.name in self.shipped}
                for setting in self.settings
            ],
            "application": application,
            "panels": self.panels,
        }
