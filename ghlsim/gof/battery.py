"""Several tests on one fit, as a table."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.advice import joined
from ghlsim.errors import GofWarning, InfeasibleTestError
from ghlsim.glm.adapter import as_model
from ghlsim.glm.batch import Dispersion
from ghlsim.glm.model import FittedModel
from ghlsim.gof.api import Grouping
from ghlsim.gof.options import LABELS, NaiveOptions, checked_groups
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import run_test
from ghlsim.validation import one_of


def attempt(test: str, model: FittedModel, **options: Any) -> GofResult | str:
    """The test's result, or why it was skipped."""
    try:
        return run_test(test, model, **options)
    except InfeasibleTestError as error:
        return error.message


def run_battery(
    model: FittedModel,
    tests: Iterable[str] | None,
    *,
    groups: int,
    grouping: str,
    n_resamples: int,
    rng: Any,
) -> dict[str, GofResult | str]:
    tests = LABELS if tests is None else [tests] if isinstance(tests, str) else tests
    names = [one_of("test", test, LABELS) for test in tests]
    grouped = {"groups": checked_groups(groups), "grouping": NaiveOptions(grouping).grouping}
    options: Mapping[str, Mapping[str, Any]] = {
        "hosmer_lemeshow": {"groups": grouped["groups"]},
        "su_wei": {"n_resamples": n_resamples, "rng": rng},
        "stute_zhu": {},
    }
    return {test: attempt(test, model, **options.get(test, grouped)) for test in names}


def result_row(test: str, result: GofResult | str) -> dict[str, Any]:
    if isinstance(result, str):
        blank = dict.fromkeys(("statistic", "df", "pvalue"), np.nan)
        return {"test": test, **blank, "method": "skipped", "note": result}
    return {
        "test": test,
        "statistic": result.statistic,
        "df": np.nan if result.df is None else float(result.df),
        "pvalue": result.pvalue,
        "method": result.method,
        "note": joined(result.warnings),
    }


def gof_tests(
    fit: Any,
    *,
    tests: Iterable[str] | None = None,
    groups: int = 10,
    grouping: Grouping = "variance",
    n_resamples: int = 999,
    rng: int | np.random.Generator | None = None,
    dispersion: Dispersion = None,
) -> pd.DataFrame:
    """Run every test that applies, or those named in `tests`.

    The table has a row a test: test, statistic, df, pvalue, method and note. A test that does
    not apply has no numbers, and its note says why. A fit that no test can take is refused.
    """
    results = run_battery(
        as_model(fit, dispersion),
        tests,
        groups=groups,
        grouping=grouping,
        n_resamples=n_resamples,
        rng=rng,
    )
    computed = [result for result in results.values() if isinstance(result, GofResult)]
    for message in dict.fromkeys(message for result in computed for message in result.warnings):
        warnings.warn(message, GofWarning, stacklevel=2)
    return pd.DataFrame([result_row(test, result) for test, result in results.items()])
