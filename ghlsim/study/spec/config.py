"""A run's options and settings, checked and resolved into a `Study`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ghlsim.errors import GhlsimError, unknown
from ghlsim.study.model import limits
from ghlsim.study.model.cell import COMPUTATION_VERSION, Cell, digest
from ghlsim.study.model.expressions import evaluated, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.application import Application, parse_application
from ghlsim.study.spec.grid import description_of
from ghlsim.study.spec.setting import CARRIED, Setting, parse_setting
from ghlsim.study.spec.setting_files import (
    CONF,
    SettingFile,
    available,
    find_setting,
    is_shipped,
    plain,
    read_yaml,
    settings_in,
)
from ghlsim.text import file_name
from ghlsim.validation import number_between

FIRST_STAGE = 500  # replicates, where a target precision decides the rest
_DESIGN_OPTIONS = ("seed", "n", "groups", "tests")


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
        """Runs share a folder only where this is equal."""
        real = self.application
        cases = real and [
            real.tests,
            real.groups,
            real.definition["cases"],
            real.cases[0].model.where,
        ]
        return digest([COMPUTATION_VERSION, self.seed, [cell.design for cell in self.cells], cases])

    def resolved(self) -> dict[str, Any]:
        """The configuration as plain data, without the paths and workers of this machine."""
        options = ("alpha", "replicates", "target_mcse", "max_replicates")
        application = self.application and self.application.described()
        return {
            "setting": self.setting_name,
            "description": self.description,
            "seed": self.seed,
            "config": {name: getattr(self, name) for name in options},
            "settings": [
                s.described() | {"shipped": s.name in self.shipped} for s in self.settings
            ],
            "application": application
            and application | {"shipped": application["name"] in self.shipped},
            "panels": self.panels,
        }


def default_options() -> dict[str, Node]:
    return Node(read_yaml(CONF / "config.yaml")).entries()


def _override_nodes(overrides: Mapping[str, Any], known: Mapping[str, Node]) -> dict[str, Node]:
    nodes = {}
    for key, value in overrides.items():
        if key not in known:
            raise GhlsimError(unknown("option", key, known))
        if value is not None or known[key].value is not None:
            nodes[key] = Node(plain(Node(value, key=key)), key=key)
    return nodes


def _execution(options: dict[str, Node]) -> Execution:
    n_jobs = whole(options["n_jobs"], {}, -limits.WORKERS, limits.WORKERS)
    if n_jobs == 0:
        raise GhlsimError("n_jobs must be a number of workers, or -1 for all cores; not 0.")
    backend = options["backend"].choice("backend", ("local", "dask"))
    scheduler, chunk_size = options["scheduler"], options["chunk_size"]
    if scheduler.value is not None and backend != "dask":
        raise GhlsimError("a scheduler is for Dask. Add backend=dask.")
    return Execution(
        n_jobs=n_jobs,
        backend=backend,
        scheduler=None if scheduler.value is None else scheduler.text(),
        memory_mb=whole(options["memory_mb"], {}, 1, 1_000_000),
        chunk_size=None
        if chunk_size.value is None
        else whole(chunk_size, {}, 1, limits.REPLICATES),
    )


def _name_part(key: str, value: Any) -> str:
    return f"{key}=" + "+".join(map(str, value if isinstance(value, list) else [value]))


def _run_name(
    file: SettingFile, overrides: dict[str, Node], usual: dict[str, Node], tags: Mapping[str, Any]
) -> str:
    if "include" in file.definition:  # its settings have their own n, groups and tests
        usual = {"seed": usual["seed"]}
    unchanged = [_name_part(key, node.value) for key, node in usual.items()]
    changed = {
        key: overrides[key].value
        for key in _DESIGN_OPTIONS
        if key in overrides and _name_part(key, overrides[key].value) not in unchanged
    }
    base = file.name
    if "name" in overrides:
        base, changed = overrides["name"].text(), {}
        if file_name(base) != base.replace(" ", "_"):
            raise GhlsimError(f"name must be a plain folder name, such as '{file_name(base)}'.")
    suffix = "-".join(_name_part(key, value) for key, value in {**changed, **tags}.items())
    if len(suffix) > 70:
        suffix = f"{suffix[:60]}-{digest(suffix)[:8]}"
    base = base if "name" in overrides else file_name(base)
    return f"{base}-{file_name(suffix)}" if suffix else base


def _members(
    file: SettingFile, config_dir: Path | None
) -> tuple[list[SettingFile], dict[str, list[str]]]:
    """The settings that a file stands for, and its side-by-side figures."""
    if "include" not in file.definition:
        return [file], {}
    keys = Node(file.definition, file.source).fields(["description", "include", "panels", *CARRIED])
    known = available(config_dir) | settings_in(file.folders[0])
    names = keys["include"].distinct(lambda item: item.choice("setting", known))
    members = [find_setting(known[name], config_dir) for name in names]
    for member in members:
        whole_run = member.definition.keys() & {"include", "seed", "alpha", "replicates"}
        if whole_run:
            raise keys["include"].error(f"{member.name} sets '{min(whole_run)}': move it here.")
    if sum("cases" in member.definition for member in members) > 1:
        raise keys["include"].error("only one of the settings may use a data file.")
    simulated = [member.name for member in members if "cases" not in member.definition]
    panels = {
        name: list(entry.distinct(lambda item: item.choice("included setting", simulated)))
        for name, entry in (keys["panels"].entries() if "panels" in keys else {}).items()
    }
    return members, panels


def _data_path(node: Node, application: Application | None, alone: bool) -> Path | None:
    if node.value is None:
        if application is not None and alone:
            raise GhlsimError(application.data_needed)
        return None
    if application is None:
        raise GhlsimError(
            "this setting takes no data. To test a model of yours, use `ghlsim check`."
        )
    return Path(node.text()).expanduser()


def resolve_study(
    file: SettingFile,
    overrides: Mapping[str, Any],
    *,
    config_dir: Path | None = None,
    tags: Mapping[str, Any] | None = None,
) -> Study:
    """`tags` are further choices that the folder's name must show."""
    defaults = default_options()
    given = _override_nodes(overrides, defaults)
    keys = Node(file.definition, file.source).entries()
    carried = {key: keys[key] for key in CARRIED if key in keys}
    options = defaults | carried | given

    seed = whole(options["seed"], {}, 0, 2**63 - 1)
    alpha = evaluated(options["alpha"], {}).checked(number_between, 0, 1)
    replicates = whole(options["replicates"], {}, 1, limits.REPLICATES)
    max_replicates, target_mcse = replicates, None
    if options["target_mcse"].value is not None:
        target_mcse = evaluated(options["target_mcse"], {}).checked(number_between, 0, 0.5)
        max_replicates = whole(options["max_replicates"], {}, 1, limits.REPLICATES)
        if "replicates" not in given:
            replicates = min(FIRST_STAGE, max_replicates)
        elif replicates > max_replicates:
            raise GhlsimError("replicates is above max_replicates. Raise max_replicates.")
    elif "max_replicates" in given:
        raise GhlsimError("max_replicates caps target_mcse. Give that too, or use replicates.")
    execution = _execution(options)

    members, panels = _members(file, config_dir)
    winning = carried | given if "include" in file.definition else given
    real = [parse_application(m, defaults, winning) for m in members if "cases" in m.definition]
    settings = [
        parse_setting(m, defaults, winning, seed) for m in members if "cases" not in m.definition
    ]
    if sum(len(setting.cells) for setting in settings) * max_replicates > limits.TOTAL_REPLICATES:
        raise GhlsimError(
            f"a run may have {limits.TOTAL_REPLICATES:,} replicates in all. Split it."
        )
    application = real[0] if real else None
    return Study(
        setting_name=file.name,
        run_name=_run_name(file, given, defaults | carried, tags or {}),
        description=description_of(keys),
        settings=tuple(settings),
        application=application,
        panels=panels,
        shipped=frozenset(member.name for member in members if is_shipped(member)),
        seed=seed,
        alpha=alpha,
        replicates=replicates,
        target_mcse=target_mcse,
        max_replicates=max_replicates,
        data=_data_path(options["data"], application, alone=not settings),
        output_dir=Path(options["output_dir"].text()).expanduser(),
        execution=execution,
    )
