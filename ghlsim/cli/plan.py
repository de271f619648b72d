"""What a study would do, for `--dry-run` and `--cfg job`. Nothing is stored."""

import sys
from pathlib import Path
from typing import Any

import joblib

from ghlsim.errors import GhlsimError, plural
from ghlsim.study.model.settings import Study
from ghlsim.study.run.estimate import seconds_on_one_core
from ghlsim.study.run.preflight import check_study
from ghlsim.study.spec.setting_files import as_yaml
from ghlsim.support.text import on_one_line, printable


def _cell_lines(study: Study) -> list[str]:
    lines = []
    for setting in study.settings:
        count = sum(len(cell.groups) for cell in setting.cells)
        names = ", ".join([*setting.tests, *setting.estimates])
        lines.append(f"{setting.name}: {plural(count, 'cell')}, with {names}")
        width = max(len(cell.info.label) for cell in setting.cells)
        for cell in setting.cells:
            groups = ", ".join(map(str, cell.groups))
            lines.append(f"  {cell.info.label:<{width}}  n = {cell.scenario.n}  G = {groups}")
    return lines


def _rough_time(seconds: float) -> str:
    for unit, length in [("day", 86400), ("hour", 3600), ("minute", 60)]:
        if seconds >= 2 * length:
            return plural(round(seconds / length), unit)
    return plural(max(round(seconds), 1), "second")


def _time_sentence(study: Study) -> str:
    seconds = seconds_on_one_core(study, check_study(study))
    workers = joblib.effective_n_jobs(study.execution.n_jobs)
    time = f"{_rough_time(seconds)} on one core"
    if workers > 1 and study.execution.scheduler is None:
        time += f", or {_rough_time(seconds / workers)} on {workers}"
    sentence = f"Estimated time for {study.replicates:,} replicates a cell: about {time}."
    sentence += " Stored results would save some of it, and the report adds to it."
    if any(setting.goal for setting in study.settings):
        sentence += " A search tries more points than these ends of its range."
    elif study.target_mcse is not None:
        sentence += " To reach target_mcse may take more replicates."
    return sentence


def print_plan(study: Study) -> None:
    if not study.cells:
        print(f"{study.setting_name} simulates nothing.")
        return
    print(printable("\n".join(_cell_lines(study))), flush=True)
    print(_time_sentence(study))


def _runnable(study: Study) -> dict[str, Any]:
    """Write the study as a setting that runs again, wherever on this machine it is saved."""
    recipe = study.recipe
    options = dict(recipe.options, name=study.run_name)
    if study.output_dir != Path():
        options["output_dir"] = str(study.output_dir)
    if study.data is not None:
        options["data"] = str(study.data)
    whole = recipe.as_one_file([member.definition for member in recipe.members], options)
    if any(
        x.code or x.designs or (x.published and x.name not in study.shipped) for x in study.settings
    ):
        folders = [str(folder.resolve()) for member in recipe.members for folder in member.folders]
        whole["folders"] = list(dict.fromkeys(folders))
    return whole


def print_configuration(study: Study, in_full: bool) -> None:
    """Print YAML, with the plan in its comments. It calls none of the user's functions."""
    content = study.resolved() if in_full else _runnable(study)
    is_utf8 = (sys.stdout.encoding or "utf-8").lower().startswith("utf")
    print(as_yaml(content, in_ascii=not is_utf8), end="")  # escapes read back as they were
    lines = _cell_lines(study)
    if study.user_functions:
        lines.append("For the estimated time, which calls your functions, use --dry-run.")
    elif study.cells:
        try:
            lines.append(_time_sentence(study))
        except GhlsimError as error:  # the configuration is what helps to find the mistake
            lines.append(f"It cannot run: {on_one_line(str(error))}")
    for line in printable("\n".join(lines)).splitlines():
        print(f"# {line}")
