"""Hydra's part: from command-line overrides to plain dictionaries, one for each job.

This uses Hydra's compose API, not `hydra.main`. So Hydra makes no folders, and its argument
parser, which Python 3.14 rejects, is never built.
"""

import itertools
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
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
from ghlsim.study.spec.setting_files import CONF, REPORT_KEYS, SettingFile, find_setting, read_yaml

MAX_JOBS = 1000
# Hydra's grammar rejects much that paths hold, so these are taken as typed.
_VERBATIM = ("data", "output_dir", "name", "scheduler", "shard")
_CARRIED = ("n", "tests", "groups", "replicates", "seed", "alpha")
_PATHS = ("setting.published", "setting.published.file", "setting.design", "setting.design.file")
# OmegaConf would expand ${...} in a user's text, so that is hidden from it, in JSON's notation.
_INTERPOLATION = "${"
_DISGUISE = "$\\ue000"


@dataclass(frozen=True)
class Job:
    file: SettingFile
    overrides: dict[str, Any]
    tags: dict[str, Any]  # what else sets it apart from other runs of the setting


def _quoted(text: str) -> str:
    return "'" + text.replace("\\", "/").replace("'", "\\'") + "'"


def _listed_values(value: str, sweep: bool) -> list[str]:
    values = value.split(",") if sweep else [value]
    return [text.strip("'\"") for text in values]


def _prepare(arguments: list[str], sweep: bool) -> tuple[list[str], dict[str, str | None]]:
    """Return the overrides in Hydra's grammar, and the options that are taken as typed."""
    known = [*read_yaml(CONF / "config.yaml"), "setting"]
    for_hydra = []
    verbatim: dict[str, str | None] = {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        key = key.lstrip("+")
        if re.match(r"~?hydra[./]", key):
            raise GhlsimError(
                "Hydra's own options, such as its launchers, are not used. The jobs of -m run in "
                "turn, each on n_jobs workers. For a cluster, use backend=dask, or shard=K/N in an "
                "array job. For the folder, use output_dir."
            )
        if key.startswith("~setting."):
            for_hydra.append(argument)
        elif not equals:
            raise GhlsimError(
                f"expected OPTION=VALUE, not {brief(argument)}. "
                'Write a list in quotes and without spaces, as in "n=[100,500]".'
            )
        elif key not in known and not key.startswith("setting."):
            raise GhlsimError(unknown("option", key, known))
        elif key in _VERBATIM:
            unquoted = re.sub(r"^(['\"])(.*)\1$", r"\2", value)
            if sweep and "," in value and unquoted == value:
                raise GhlsimError(
                    f"{key} cannot be swept. Run a command for each value or, if the comma is part "
                    f"of it, quote it twice: \"{key}='...'\"."
                )
            verbatim[key] = None if value == "null" else unquoted
        elif key == "setting":
            for_hydra.append("+setting=" + ",".join(map(_quoted, _listed_values(value, sweep))))
        elif key in _PATHS and value and not value.startswith(("{", _INTERPOLATION)):
            # A path that is typed starts from the working directory, not from the setting's file.
            paths = [str(Path(x).expanduser().absolute()) for x in _listed_values(value, sweep)]
            for_hydra.append(f"++{key}=" + ",".join(map(_quoted, paths)))
        else:
            for_hydra.append(f"++{key}={value}")
    return for_hydra, verbatim


def _parse(arguments: Sequence[str]) -> list[Any]:
    parser = OverridesParser.create()
    overrides = []
    for argument in arguments:
        try:
            overrides += parser.parse_overrides([argument])
        except HydraException:
            key, _, value = argument.lstrip("+").partition("=")
            raise GhlsimError(
                f"cannot read the value of {key}, {brief(value)}. Write a list as [100,500], and "
                f"quote an expression twice: \"{key}='...'\"."
            ) from None
    return overrides


def _combinations(overrides: list[Any]) -> Iterator[tuple[str, ...]]:
    """List the arguments of each job. A later override of a key replaces an earlier one."""
    choices = {}
    for override in overrides:
        key = override.get_key_element()
        if override.is_sweep_override():
            values = list(override.sweep_string_iterator())
        else:
            values = [override.get_value_element_as_str()]
        choices[key] = [f"{key}={value}" for value in values]
    return itertools.product(*choices.values())


def _present_value(definition: dict[str, Any], key: str) -> Any:
    """Follow a key such as setting.fit.link into the setting. It is None if it is new."""
    place = "setting"
    value: Any = definition
    for part in key.split(".")[1:]:
        if isinstance(value, list) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, dict):
            value = value.get(part)
        elif value is not None:
            raise GhlsimError(f"{place} has no key '{part}'. Give its whole value: {place}=...")
        place += f".{part}"
    return value


def _check_edit(definition: dict[str, Any], key: str, given: dict[str, Any]) -> None:
    """Refuse an edit of the setting that would not do what it seems to."""
    old = _present_value(definition, key)
    new = given[key].value()
    if not (key.endswith(".vary") and isinstance(old, dict) and isinstance(new, dict)):
        return
    for name in old:
        if name not in new and f"{key}.{name}" not in given:
            raise GhlsimError(
                f"{key}={{...}} would add to the grid, and {name} would stay in it. To add, write "
                f"'{key}.NAME=[...]'; to drop {name} as well, add '~{key}.{name}'."
            )


def _apply_overrides(
    file: SettingFile, overrides: Collection[Any], verbatim: Mapping[str, str | None]
) -> dict[str, Any]:
    """Have Hydra compose the defaults, the setting and the overrides, and expand any ${...}."""
    written = json.dumps([file.definition, file.options])
    disguised, options = json.loads(written.replace(_INTERPOLATION, _DISGUISE))
    lines = [override.input_line for override in overrides]
    try:
        ConfigStore.instance().store(group="setting", name="_chosen", node=disguised)
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = compose("config", ["+setting=_chosen", *lines])
        # An option that is not given has the setting's own value, where it is referred to.
        own = {key: disguised[key] for key in _CARRIED if key in disguised} | options
        for key in own.keys() & config.keys() - {x.key_or_group for x in overrides}:
            config[key] = own[key]
        for key, text in verbatim.items():
            config[key] = text
        values = OmegaConf.to_container(config, resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise GhlsimError(f"cannot apply the overrides: {str(error).splitlines()[0]}") from None
    return json.loads(json.dumps(values).replace(_DISGUISE, _INTERPOLATION))


def _edit_tags(edits: dict[str, Any], definition: dict[str, Any]) -> dict[str, Any]:
    """Describe the edits of the setting for the name of the run's folder."""
    tags = {}
    for key, override in edits.items():
        if key.split(".")[1] in REPORT_KEYS:
            continue  # it changes no result
        value = override.value()
        if _INTERPOLATION in override.input_line:
            value = _present_value(definition, key)
        if key in _PATHS and isinstance(value, str):
            value = Path(value).stem
        tags[key.removeprefix("setting.")] = value
    return tags


def _compose_job(
    arguments: Sequence[str],
    verbatim: Mapping[str, str | None],
    config_dir: Path | None,
    swept: list[str],
) -> Job:
    given = {override.key_or_group: override for override in _parse(arguments)}
    name = given.pop("setting").value() if "setting" in given else None
    if _INTERPOLATION in str(name):
        name = _apply_overrides(SettingFile("", {}, "", ()), [], {"name": name})["name"]
    file = find_setting(None if name in ("null", "None") else name, config_dir)
    edits = {key: override for key, override in given.items() if key.startswith("setting.")}
    for key in edits:
        _check_edit(file.definition, key, given)

    values = _apply_overrides(file, given.values(), verbatim)
    options = {key: values[key] for key in [*given, *verbatim] if key not in edits}
    tags = {key: options[key] for key in swept if key in options} | _edit_tags(
        edits, values["setting"]
    )
    return Job(replace(file, definition=values["setting"]), options, tags)


def _check_sweeps(sweeps: list[Any], sweep_allowed: bool) -> None:
    jobs = 1
    for override in sweeps:
        key, _, value = override.input_line.lstrip("+").partition("=")
        if not sweep_allowed:
            raise GhlsimError(
                f'{key} has several values. Write "{key}=[{value}]" for a list, '
                "or add -m for a run with each."
            )
        if not (override.is_choice_sweep() or override.is_range_sweep()):
            raise GhlsimError(f"sweep {key} over listed values or a range().")
        try:
            values = list(itertools.islice(override.sweep_iterator(), MAX_JOBS + 1))
        except (ValueError, ArithmeticError, HydraException):
            raise GhlsimError(
                f"cannot sweep {key} over {value}. A range needs finite ends, and a step that is "
                "not 0."
            ) from None
        jobs *= len(values)
        if not 0 < jobs <= MAX_JOBS:
            raise GhlsimError(f"a sweep must have from 1 to {MAX_JOBS:,} jobs.")


def compose_jobs(arguments: list[str], config_dir: Path | None, sweep: bool) -> list[Job]:
    for_hydra, verbatim = _prepare(arguments, sweep)
    overrides = _parse(for_hydra)
    sweeps = [override for override in overrides if override.is_sweep_override()]
    _check_sweeps(sweeps, sweep_allowed=sweep)
    swept = [override.key_or_group for override in sweeps]

    jobs = []
    for job_arguments in _combinations(overrides):
        job = _compose_job(job_arguments, verbatim, config_dir, swept)
        if "setting" in swept and verbatim.get("name"):  # one name must not merge the settings
            job = replace(job, tags={"setting": job.file.name} | job.tags)
        jobs.append(job)
    return jobs
