"""A study as it was resolved: its settings, any application to real data, and its options."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ghlsim.data.model_frame import ModelSpec
from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.methods import find_test
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.design_table import DesignTable
from ghlsim.study.model.identities import COMPUTATION_VERSION, digest
from ghlsim.study.model.nested_bootstrap import Bootstrapped
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest


@dataclass(frozen=True)
class ScenarioInfo:
    label: str
    variant: str  # its name under `scenarios`, if any
    varied: dict[str, float]
    description: str
    null_hypothesis: bool = False
    null_scenario: str | None = None  # the label of the one whose critical values adjust its rates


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
    if "scenarios" in shown:
        shown["scenarios"] = {
            name: _without_folders(keys) if keys else keys
            for name, keys in shown["scenarios"].items()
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
    designs: dict[str, DesignTable]  # by scenario
    published: dict[str, Any] | None

    def described(self) -> dict[str, Any]:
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
            "bootstrap": {
                x.name: x.test.bootstrap for x in tests if isinstance(x.test, Bootstrapped)
            },
            "scenarios": [asdict(info) for info in self.scenarios],
            "definition": _without_folders(self.definition),
            "code": {reference: asdict(function) for reference, function in self.code.items()},
            "designs": {label: table.digest for label, table in self.designs.items()},
            "published": self.published,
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
    alpha: float
    replicates: int
    target_mcse: float | None
    max_replicates: int
    data: Path | None
    output_dir: Path
    execution: Execution

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(cell for setting in self.settings for cell in setting.cells)

    @cached_property
    def design(self) -> str:
        """A digest of all that decides the results. Runs share a folder only where it is equal."""
        cases = None
        if self.application is not None:
            cases = [
                self.application.tests,
                self.application.groups,
                self.application.definition["cases"],
                self.application.cases[0].model.where,
            ]
        return digest([COMPUTATION_VERSION, self.seed, [cell.design for cell in self.cells], cases])

    def _described(self, part: Setting | Application) -> dict[str, Any]:
        return part.described() | {"shipped": part.name in self.shipped}

    def resolved(self) -> dict[str, Any]:
        """Return the configuration as plain data, without the paths and workers of this machine."""
        return {
            "setting": self.setting_name,
            "description": self.description,
            "seed": self.seed,
            "config": {
                "alpha": self.alpha,
                "replicates": self.replicates,
                "target_mcse": self.target_mcse,
                "max_replicates": self.max_replicates,
            },
            "settings": [self._described(setting) for setting in self.settings],
            "application": None if self.application is None else self._described(self.application),
            "panels": self.panels,
        }
