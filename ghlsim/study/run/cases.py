"""Fitting and testing the cases of an application."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.data.frame.model_frame import fit_file
from ghlsim.data.frame.rows import Reading
from ghlsim.errors import GhlsimError, Option, in_flags, spell_out
from ghlsim.glm.user.model import FittedModel
from ghlsim.gof.explain.assessing import result_row, run_tests
from ghlsim.gof.methods import find_test
from ghlsim.study.model.settings import Application, Case


def _for_settings(note: str, test: str) -> str:
    """Write a note's advice to bootstrap as the keys of a case."""

    def as_key(option: Option) -> str:
        if option.name != "bootstrap":
            return option.as_keyword()
        return f"test_options: {{{test}: {{bootstrap: {option.value or 999}}}}} in the case"

    return spell_out(note, as_key)


def _fit_case(application: Application, case: Case, path: Path) -> tuple[FittedModel, Reading]:
    try:
        return fit_file(path, case.model)
    except GhlsimError as error:
        message = f"{application.name}, case {case.label}: {in_flags(error.message)}"
        if error.message.has_options:
            message += " Its flags are those of `ghlsim check`; here, fix the file."
        failure = GhlsimError(message)
        for note in getattr(error, "__notes__", []):
            failure.add_note(note)
        raise failure from None


def _test_case(
    application: Application, case: Case, model: FittedModel, seed: int
) -> Iterator[tuple[int | None, dict[str, Any]]]:
    """Yield a row for each test with its number of groups. Those that use none come last."""
    tests = []
    for name in application.tests:
        tests.append(case.with_options.get(name, (find_test(name)(), 0)))
    for groups in [*application.groups, None]:
        for test, draws in tests:
            uses_groups = test.fewest_groups > 0
            if uses_groups != (groups is not None):
                continue
            assessments = run_tests([test], model, groups=groups or 10, bootstrap=draws, rng=seed)
            row = result_row(test.name, assessments.by_name[test.name])
            row["note"] = _for_settings(row["note"], test.name)
            yield groups, row


def run_application(application: Application, path: Path, seed: int) -> pd.DataFrame:
    rows = []
    notes = []
    for case in application.cases:
        model, reading = _fit_case(application, case, path)
        notes += reading.notes
        for groups, result in _test_case(application, case, model, seed):
            place = {"setting": application.name, "case": case.label, "groups": groups}
            sizes = {"n": reading.used, "dropped": sum(reading.dropped.values())}
            rows.append(place | sizes | result)
    for note in dict.fromkeys(notes):
        logging.getLogger("ghlsim").warning(f"{path.name}: {in_flags(note)}")
    return pd.DataFrame(rows).astype({"groups": float})
