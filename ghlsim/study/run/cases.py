"""Fitting and testing the cases of an application."""

from pathlib import Path

import pandas as pd

from ghlsim.advice import in_flags
from ghlsim.data.model_frame import fit_file
from ghlsim.errors import GhlsimError
from ghlsim.gof.battery import result_row
from ghlsim.gof.single import run_tests
from ghlsim.gof.tests import find_test
from ghlsim.study.spec.application import Application


def run_application(application: Application, path: Path, seed: int) -> pd.DataFrame:
    rows = []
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
        tests = [
            case.with_options.get(name) or (find_test(name)(), 0) for name in application.tests
        ]
        for groups in [*application.groups, None]:
            place = {"setting": application.name, "case": case.label, "groups": groups}
            sizes = {"n": reading.used, "dropped": sum(reading.dropped.values())}
            for test, draws in tests:
                if bool(test.fewest_groups) == bool(groups):
                    found = run_tests([test], model, groups=groups or 10, bootstrap=draws, rng=seed)
                    rows.append(place | sizes | result_row(test.name, found.results[test.name]))
    return pd.DataFrame(rows).astype({"groups": float})
