"""A run's options and settings, checked and resolved into a `Study`."""

import logging
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ghlsim.data.frame.model_spec import ModelSpec
from ghlsim.errors import GhlsimError, number_between, one_of
from ghlsim.glm.families import PARAMETERS, standard_family_name
from ghlsim.glm.families.base import LINKS
from ghlsim.gof.methods import TESTS
from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import constant, evaluated, whole, whole_numbers
from ghlsim.study.model.identities import digest
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.settings import (
    SHARED_KEYS,
    Application,
    Case,
    Execution,
    Recipe,
    Setting,
    Shard,
    Study,
    main_level,
)
from ghlsim.study.spec.chosen_tests import parse_case_options
from ghlsim.study.spec.grid import description_of
from ghlsim.study.spec.setting import CARRIED, parse_levels, parse_setting
from ghlsim.study.spec.setting_files import (
    CONF,
    SettingFile,
    as_plain_data,
    available,
    find_setting,
    is_shipped,
    read_yaml,
    settings_in,
)
from ghlsim.support.text import file_name, on_one_line

_KEYS = ("description", "source", "where", "tests", "groups", "cases")
_CASE_KEYS = ("description", "formula", "family", "link", *PARAMETERS, "test_options")
FIRST_STAGE = 500  # replicates, where a target precision decides the rest
_DESIGN_OPTIONS = ("seed", "n", "groups", "tests")


def _parse_case(label: str, node: Node, where: str | None) -> Case:
    keys = node.fields(_CASE_KEYS, ["formula", "family"])
    with keys["family"].blamed():
        standard_family_name(keys["family"].value)
    model = ModelSpec(
        formula=keys["formula"].text(),
        family=keys["family"].text(),
        link=keys["link"].choice("link", LINKS) if "link" in keys else None,
        parameters={key: constant(keys[key], {}) for key in PARAMETERS if key in keys},
        where=where,
    )
    return Case(label, model, parse_case_options(keys.get("test_options")))


def parse_application(
    file: SettingFile, defaults: dict[str, Node], overrides: dict[str, Node]
) -> Application:
    keys = Node(file.definition, file.source).fields(_KEYS, ["cases"])
    options = defaults | keys | overrides
    where = keys["where"].text() if "where" in keys else None
    cases = keys["cases"].entries()
    if not cases:
        raise keys["cases"].error("name at least one case.")
    return Application(
        name=file.name,
        description=description_of(keys),
        source=on_one_line(keys["source"].text()) if "source" in keys else "",
        tests=options["tests"].distinct(lambda item: item.choice("test", TESTS)),
        groups=whole_numbers(options["groups"], 2, MAX_GROUPS),
        cases=tuple(_parse_case(label, node, where) for label, node in cases.items()),
        definition=file.definition,
    )


def default_options() -> dict[str, Node]:
    return Node(read_yaml(CONF / "config.yaml")).entries()


def _override_nodes(
    overrides: Mapping[str, Any], defaults: Mapping[str, Node], objects: dict[str, Any]
) -> dict[str, Node]:
    nodes = {}
    for key, value in overrides.items():
        one_of("option", key, defaults)
        if value is None and defaults[key].value is None:
            continue  # it changes nothing
        nodes[key] = Node(as_plain_data(Node(value, key=key), objects), key=key)
    return nodes


def _execution(options: dict[str, Node]) -> Execution:
    n_jobs = whole(options["n_jobs"], {}, -limits.WORKERS, limits.WORKERS)
    if n_jobs == 0:
        raise GhlsimError("n_jobs must be a number of workers, or -1 for all cores; not 0.")
    backend = options["backend"].choice("backend", ("local", "dask"))
    scheduler = None
    if options["scheduler"].value is not None:
        if backend != "dask":
            raise GhlsimError("a scheduler is for Dask. Add backend=dask.")
        scheduler = options["scheduler"].text()
    memory_mb = whole(options["memory_mb"], {}, 1, 1_000_000)
    chunk_size = None
    if options["chunk_size"].value is not None:
        chunk_size = whole(options["chunk_size"], {}, 1, limits.REPLICATES)
    return Execution(n_jobs, backend, scheduler, memory_mb, chunk_size)


class Precision(NamedTuple):
    replicates: int  # with a target, those of the first stage
    target_mcse: float | None
    max_replicates: int


def _precision(options: dict[str, Node], overridden: Collection[str]) -> Precision:
    replicates = whole(options["replicates"], {}, 1, limits.REPLICATES)
    if options["target_mcse"].value is None:
        if "max_replicates" in overridden:
            raise GhlsimError("max_replicates caps target_mcse. Give that too, or use replicates.")
        return Precision(replicates, target_mcse=None, max_replicates=replicates)
    target_mcse = evaluated(options["target_mcse"], {}).checked(number_between, 0, 0.5)
    max_replicates = whole(options["max_replicates"], {}, 1, limits.REPLICATES)
    if "replicates" not in overridden:
        replicates = min(FIRST_STAGE, max_replicates)
    elif replicates > max_replicates:
        raise GhlsimError("replicates is above max_replicates. Raise max_replicates.")
    return Precision(replicates, target_mcse, max_replicates)


def _name_part(key: str, value: Any) -> str:
    if key == "tests" and isinstance(value, dict):
        value = list(value)
    values = value if isinstance(value, list) else [value]
    return f"{key}=" + "+".join(re.sub(r"^<Python \d+>:", "", str(item)) for item in values)


def _changed_design_options(
    file: SettingFile, overrides: dict[str, Node], usual: dict[str, Node]
) -> dict[str, Any]:
    if "include" in file.definition:  # its settings have their own n, groups and tests
        usual = {"seed": usual["seed"]}
    unchanged = [_name_part(key, node.value) for key, node in usual.items()]
    return {
        key: overrides[key].value
        for key in _DESIGN_OPTIONS
        if key in overrides and _name_part(key, overrides[key].value) not in unchanged
    }


def _run_name(
    file: SettingFile, overrides: dict[str, Node], usual: dict[str, Node], tags: Mapping[str, Any]
) -> str:
    """Name the run's folder after its setting and what was changed, as in power_link-seed=7."""
    if "name" in overrides:
        base = overrides["name"].text()
        if file_name(base) != base.replace(" ", "_"):
            raise GhlsimError(f"name must be a plain folder name, such as '{file_name(base)}'.")
        shown = dict(tags)
    else:
        base = file_name(file.name)
        shown = _changed_design_options(file, overrides, usual) | dict(tags)
    if not shown:
        return base
    suffix = "-".join(_name_part(key, value) for key, value in shown.items())
    if len(suffix) > 70:
        suffix = f"{suffix[:60]}-{digest(suffix)[:8]}"
    return f"{base}-{file_name(suffix)}"


def _is_application(file: SettingFile) -> bool:
    return "cases" in file.definition


def _with_shared_keys(member: SettingFile, shared: dict[str, Any]) -> SettingFile:
    """Give a setting its collection's keys. It keeps the options of any other tests."""
    definition = member.definition | shared
    own_options = member.definition.get("test_options")
    if isinstance(own_options, dict) and isinstance(shared.get("test_options"), dict):
        definition["test_options"] = own_options | shared["test_options"]
    return replace(member, definition=definition)


def _members(
    file: SettingFile, config_dir: Path | None
) -> tuple[list[SettingFile], dict[str, list[str]]]:
    """Return the settings that a file stands for, and its side-by-side figures."""
    if "include" not in file.definition:
        return [file], {}
    allowed = ["description", "include", "panels", *SHARED_KEYS, *CARRIED]
    keys = Node(file.definition, file.source).fields(allowed)
    if isinstance(keys["include"].value, dict):  # the settings are written out
        members = [
            replace(
                file,
                name=name,
                definition={k: x.value for k, x in node.entries().items()},
                options={},
            )
            for name, node in keys["include"].entries().items()
        ]
    else:
        known = available(config_dir) | settings_in(file.folders[0])
        names = keys["include"].distinct(lambda item: item.choice("setting", known))
        members = [find_setting(known[name], config_dir) for name in names]
    if len({member.name for member in members}) != len(members) or not members:
        raise keys["include"].error("it needs one setting or more, each with a name of its own.")
    for member in members:
        if member.options:
            raise keys["include"].error(f"{member.name} sets 'options': move them here.")
        for key in ("alpha", "include", "replicates", "seed"):  # these hold for a whole run
            if key in member.definition:
                raise keys["include"].error(f"{member.name} sets '{key}': move it here.")
    if sum(map(_is_application, members)) > 1:
        raise keys["include"].error("only one of the settings may use a data file.")

    shared = {key: keys[key].value for key in SHARED_KEYS if key in keys}
    members = [x if _is_application(x) else _with_shared_keys(x, shared) for x in members]
    with_tests = [x for x in members if x.definition.get("tests") != [] and not _is_application(x)]
    simulated = [x.name for x in with_tests if "solve" not in x.definition]
    panels = {}
    if "panels" in keys:
        for name, entry in keys["panels"].entries().items():
            panels[name] = list(entry.distinct(lambda x: x.choice("included setting", simulated)))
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


def _check_goal(
    setting: Setting, alphas: tuple[float, ...], precision: Precision, given: Collection[str]
) -> None:
    """Refuse the options that do not go with `solve`, and point out those that it ignores."""
    if setting.goal is None:
        return
    node = Node(None, setting.name, "solve")
    if len(alphas) > 1:
        raise node.error("it takes one alpha. For a run with each, write -m alpha=A,B.")
    if setting.goal.power <= alphas[0]:
        raise node.error(f"the power must be above alpha, which is {alphas[0]:g}.")
    if precision.target_mcse is not None:
        raise node.error("it chooses its own precision. Remove target_mcse.")
    if alphas[0] < 0.01 and any(question.null_at for question in setting.questions):
        raise node.error("with a null_scenario, it needs an alpha of 0.01 or more.")
    for option in ("replicates", setting.goal.name):
        if option in given:
            logging.getLogger("ghlsim").warning(f"{setting.name}: solve chooses {option} itself.")


def _shard(node: Node, settings: list[Setting], precision: Precision) -> Shard | None:
    if node.value is None:
        return None
    match = re.fullmatch(r"(\d{1,9}) ?/ ?(\d{1,9})", node.text())
    if match is None or not 1 <= int(match[1]) <= int(match[2]) <= limits.SHARDS:
        raise node.error(
            f"give the share and their number, as in 3/20. They run from 1 to {limits.SHARDS:,}."
        )
    if any(setting.goal for setting in settings):
        raise node.error(
            "solve chooses each point from the results so far, which no shard has. Run it without "
            "shard, on Dask if need be, or list the values under 'vary' or n in place of solve."
        )
    if precision.target_mcse is not None:
        enough = math.ceil(0.25 / precision.target_mcse**2)
        raise node.error(
            f"target_mcse needs all the results so far, which no shard has. In its place give "
            f"replicates={enough}, which reaches that error at any unadjusted rate."
        )
    if not settings:
        raise node.error("this setting simulates nothing. Run it without shard.")
    return Shard(int(match[1]), int(match[2]))


def _options_to_repeat(
    options: dict[str, Node], given: Collection[str], settings: list[Setting]
) -> dict[str, Any]:
    """List the options that decide the results, with some defaults spelled out."""
    keys = ["seed", "alpha"]
    is_adaptive = options["target_mcse"].value is not None or any(x.goal for x in settings)
    if "replicates" in given or not is_adaptive:
        keys.append("replicates")
    keys += [
        key for key in ("n", "groups", "tests", "target_mcse", "max_replicates") if key in given
    ]
    return {key: options[key].value for key in keys}


def resolve_study(
    file: SettingFile,
    overrides: Mapping[str, Any],
    *,
    config_dir: Path | None = None,
    tags: Mapping[str, Any] | None = None,
) -> Study:
    """Check a setting and its options. `tags` are further choices for the folder's name to show."""
    defaults = default_options()
    unset = {key for key, value in overrides.items() if value is None}
    stored = {key: value for key, value in file.options.items() if key not in unset}
    given = _override_nodes({**stored, **overrides}, defaults, file.objects)
    keys = Node(file.definition, file.source).entries()
    carried = {key: keys[key] for key in CARRIED if key in keys}
    options = defaults | carried | given

    seed = whole(options["seed"], {}, 0, 2**63 - 1)
    alphas = parse_levels(options["alpha"])
    precision = _precision(options, overridden=given)
    execution = _execution(options)

    members, panels = _members(file, config_dir)
    # What a file of included settings carries overrides their own keys too.
    member_overrides = carried | given if "include" in file.definition else given
    application = None
    for member in filter(_is_application, members):
        application = parse_application(member, defaults, member_overrides)
    settings = [
        parse_setting(
            replace(member, objects=file.objects),
            defaults,
            member_overrides,
            seed,
            main_level(alphas),
        )
        for member in members
        if not _is_application(member)
    ]
    for setting in settings:
        _check_goal(setting, alphas, precision, given)
    cells = sum(len(setting.cells) for setting in settings)
    if cells * precision.max_replicates > limits.TOTAL_REPLICATES:
        raise GhlsimError(
            f"a run may have {limits.TOTAL_REPLICATES:,} replicates in all. Split it."
        )

    return Study(
        setting_name=file.name,
        run_name=_run_name(file, given, usual=defaults | carried, tags=tags or {}),
        description=description_of(keys),
        settings=tuple(settings),
        application=application,
        panels=panels,
        shipped=frozenset(member.name for member in members if is_shipped(member)),
        seed=seed,
        alphas=alphas,
        replicates=precision.replicates,
        target_mcse=precision.target_mcse,
        max_replicates=precision.max_replicates,
        data=_data_path(options["data"], application, alone=not settings),
        output_dir=Path(options["output_dir"].text()).expanduser(),
        execution=execution,
        shard=_shard(options["shard"], settings, precision),
        recipe=Recipe(
            file.name,
            file.definition,
            _options_to_repeat(options, given, settings),
            members,
            file.objects,
        ),
    )
