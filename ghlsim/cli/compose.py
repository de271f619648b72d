"""Hydra's part: from command-line overrides to plain dictionaries, one for each job.

This uses Hydra's compose API, not `hydra.main`. So Hydra makes no folders, and its argument
parser, which Python 3.14 rejects, is never built.
"""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ghlsim.errors import GhlsimError, brief, unknown
from ghlsim.study.spec.setting_files import CONF, SettingFile, find_setting, read_yaml

MAX_JOBS = 1000
# Hydra's grammar rejects much that paths hold, so these are taken as typed.
_VERBATIM = ("data", "output_dir", "name", "scheduler")
_PATHS = ("setting.published", "setting.published.file", "setting.design", "setting.design.file")
# OmegaConf would expand ${...} in a user's text.
_INTERPOLATION, _DISGUISE = "${", "$\\ue000"


@dataclass(frozen=True)
class Job:
    file: SettingFile
    overrides: dict[str, Any]
    tags: dict[str, Any]  # what else sets it apart from other runs of the setting


def _quoted(text: str) -> str:
    return "'" + text.replace("\\", "/").replace("'", "\\'") + "'"


def _prepare(arguments: list[str], sweep: bool) -> tuple[list[str], dict[str, str | None]]:
    known = [*read_yaml(CONF / "config.yaml"), "setting"]
    for_hydra, verbatim = [], {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        key = key.lstrip("+")
        if key.startswith("~setting."):
            for_hydra.append(argument)
        elif not equals:
            raise GhlsimError(
                f"expected OPTION=VALUE, not {brief(argument)}. "
                "Write a list without spaces, as in n=[100,500]."
            )
        elif key not in known and not key.startswith("setting."):
            raise GhlsimError(unknown("option", key, known))
        elif key in _VERBATIM:
            verbatim[key] = None if value == "null" else re.sub(r"^(['\"])(.*)\1$", r"\2", value)
        elif key == "setting":
            names = [name.strip("'\"") for name in (value.split(",") if sweep else [value])]
            for_hydra.append("+setting=" + ",".join(map(_quoted, names)))
        elif key in _PATHS and value and not value.startswith("{"):
            # A path that is typed starts from the working directory, not from the setting's file.
            paths = [x.strip("'\"") for x in (value.split(",") if sweep else [value])]
            absolute = (str(Path(path).expanduser().absolute()) for path in paths)
            for_hydra.append(f"++{key}=" + ",".join(map(_quoted, absolute)))
        else:
            for_hydra.append(f"++{key}={value}")
    return for_hydra, verbatim


def _parse(arguments: Sequence[str]) -> list[Any]:
    parser, parsed = OverridesParser.create(), []
    for argument in arguments:
        try:
            parsed += parser.parse_overrides([argument])
        except HydraException:
            key, _, value = argument.lstrip("+").partition("=")
            raise GhlsimError(
                f"cannot read the value of {key}, {brief(value)}. Write a list as [100,500], and "
                f"quote an expression twice: \"{key}='...'\"."
            ) from None
    return parsed


def _combinations(overrides: list[Any]) -> Iterator[tuple[str, ...]]:
    """The arguments of each job. A later override of a key replaces an earlier one."""
    values = {
        override.get_key_element(): override.sweep_string_iterator()
        if override.is_sweep_override()
        else [override.get_value_element_as_str()]
        for override in overrides
    }
    return itertools.product(
        *([f"{key}={value}" for value in each] for key, each in values.items())
    )


def _check_edit(definition: dict[str, Any], key: str, given: dict[str, Any]) -> None:
    """Refuse an edit of the setting that would not do what it seems to."""
    if not key.startswith("setting."):
        return
    place = "setting"
    value: Any = definition
    for part in key.split(".")[1:]:
        if isinstance(value, list) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, dict | None):
            value = (value or {}).get(part)
        else:
            raise GhlsimError(f"{place} has no key '{part}'. Give its whole value: {place}=...")
        place += f".{part}"
    new = given[key].value()
    if place.endswith(".vary") and isinstance(value, dict) and isinstance(new, dict):
        for name in (name for name in value if name not in new and f"{key}.{name}" not in given):
            raise GhlsimError(
                f"{key}={{...}} would add to the grid, and {name} would stay in it. To add, write "
                f"{key}.NAME=[...]; to drop {name} as well, add '~{key}.{name}'."
            )


def _compose_job(arguments: Sequence[str], config_dir: Path | None, swept: list[str]) -> Job:
    given = {override.key_or_group: override for override in _parse(arguments)}
    name = given.pop("setting").value() if "setting" in given else None
    file = find_setting(None if name in ("null", "None") else name, config_dir)
    node = json.loads(json.dumps(file.definition).replace(_INTERPOLATION, _DISGUISE))
    for key in given:
        _check_edit(file.definition, key, given)
    try:
        ConfigStore.instance().store(group="setting", name="_chosen", node=node)
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = compose(
                "config", ["+setting=_chosen", *(o.input_line for o in given.values())]
            )
    except (HydraException, OmegaConfBaseException) as error:
        raise GhlsimError(f"cannot apply the overrides: {str(error).splitlines()[0]}") from None
    values = json.loads(
        json.dumps(OmegaConf.to_container(config)).replace(_DISGUISE, _INTERPOLATION)
    )
    edits = {
        key.removeprefix("setting."): Path(value).stem
        if key in _PATHS and isinstance(value := o.value(), str)
        else o.value()
        for key, o in given.items()
        if key.startswith("setting.") and not key.startswith("setting.published")  # no design
    }
    options = {key: values[key] for key in given if not key.startswith("setting.")}
    tags = {key: options[key] for key in swept if key in options} | edits
    return Job(replace(file, definition=values["setting"]), options, tags)


def compose_jobs(arguments: list[str], config_dir: Path | None, sweep: bool) -> list[Job]:
    for_hydra, verbatim = _prepare(arguments, sweep)
    parsed = _parse(for_hydra)
    sweeps, size = [override for override in parsed if override.is_sweep_override()], 1
    for override in sweeps:
        key, _, value = override.input_line.lstrip("+").partition("=")
        if not sweep:
            raise GhlsimError(
                f"{key} has several values. Write {key}=[{value}] for a list, "
                "or add -m for a run with each."
            )
        if not (override.is_choice_sweep() or override.is_range_sweep()):
            raise GhlsimError(f"sweep {key} over listed values or a range().")
        size *= sum(1 for _ in zip(override.sweep_iterator(), range(MAX_JOBS + 1), strict=False))
        if not 0 < size <= MAX_JOBS:
            raise GhlsimError(f"a sweep must have from 1 to {MAX_JOBS:,} jobs.")
    swept = [override.key_or_group for override in sweeps]
    jobs = [_compose_job(job, config_dir, swept) for job in _combinations(parsed)]
    if "setting" in swept and verbatim.get("name"):
        jobs = [replace(job, tags={"setting": job.file.name} | job.tags) for job in jobs]
    return [replace(job, overrides=job.overrides | verbatim) for job in jobs]
