"""Fitting and testing the cases of an application."""

import logging
from pathlib import Path

import pandas as pd

from ghlsim.advice import Message, Option, in_flags, spell_out
from ghlsim.data.model_frame import fit_file
from ghlsim.errors import GhlsimError
from ghlsim.gof.explain.battery import result_row
from ghlsim.gof.methods import find_test
from ghlsim.gof.single import run_tests
from ghlsim.study.spec.application import Application


def _for_settings(note: Message, test: str) -> str:
    def as_key(option: Option) -> str:
        if option.name != "bootstrap":
            return option.as_keyword()
        return f"test_options: {{{test}: {{bootstrap: {option.value or 999}}}}} in the case"

    return spell_out(Message(note).parts, as_key)


def run_application(application: Application, path: Path, seed: int) -> pd.DataFrame:
    rows, notes = [], list[str]()
    for case in application.cases:
        try:
            model, reading = fit_file(path, case.model)
        except GhlsimError as error:
            hint = " Its flags are those of `ghlsim check`; here, mend the file."
            failure = GhlsimError(
                f"{application.name}, case {case.label}: {in_flags(error.message)}",
                hint if error.message.has_options else "",
            )
            failure.__notes__ = getattr(error, "__notes__", [])
            raise failure from None
        notes += reading.notes
        tests = [
            case.with_options.get(name) or (find_test(name)(), 0) for name in application.tests
        ]
        for groups in [*application.groups, None]:
            place = {"setting": application.name, "case": case.label, "groups": groups}
            sizes = {"n": reading.used, "dropped": sum(reading.dropped.values())}
            for test, draws in tests:
                if bool(test.fewest_groups) == bool(groups):
                    found = run_tests([test], model, groups=groups or 10, bootstrap=draws, rng=seed)
                    row = result_row(test.name, found.results[test.name])
                    rows.append(
                        place | sizes | row | {"note": _for_settings(row["note"], test.name)}
                    )
    for note in dict.fromkeys(notes):
        logging.getLogger("ghlsim").warning(f"{path.name}: {in_flags(note)}")
    return pd.DataFrame(rows).astype({"groups": float})
