"""Several tests on one fit, as a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.advice import joined
from ghlsim.glm.adapter import as_model
from ghlsim.glm.batch import Dispersion
from ghlsim.gof.definition import GofTest
from ghlsim.gof.options import Grouping, checked_grouping
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import issue_warnings, run_tests
from ghlsim.gof.tests import USUAL, find_test


def chosen_tests(names: Iterable[str] | None, **options: Any) -> list[GofTest]:
    """The tests named, or the usual ones, each with those of the options that are its own."""
    names = USUAL if names is None else [names] if isinstance(names, str) else names
    return [find_test(name).taking(**options) for name in names]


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
    chosen = chosen_tests(tests, grouping=checked_grouping(grouping), n_resamples=n_resamples)
    results = run_tests(chosen, as_model(fit, dispersion), groups=groups, rng=rng)
    issue_warnings(results.values(), stacklevel=2)
    return pd.DataFrame([result_row(test, result) for test, result in results.items()])
