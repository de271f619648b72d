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
            raise GhlsimError(
                f"{application.name}, case {case.label}: {in_flags(error.message)}",
                hint if error.message.has_options else "",
            ) from None
        tests = [case.with_options.get(name) or find_test(name)() for name in application.tests]
        grouped = [test for test in tests if test.fewest_groups]
        runs = {g: run_tests(grouped, model, groups=g, rng=seed) for g in application.groups}
        others = run_tests([test for test in tests if test not in grouped], model, rng=seed)
        for groups, results in [*runs.items(), (None, others)]:
            place = {"setting": application.name, "case": case.label, "groups": groups}
            sizes = {"n": reading.used, "dropped": sum(reading.dropped.values())}
            rows += [place | sizes | result_row(*named) for named in results.results.items()]
    return pd.DataFrame(rows).astype({"groups": float})
