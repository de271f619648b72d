"""Several tests on one fit, as a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.advice import as_paragraph
from ghlsim.glm.adapters.statsmodels_fits import as_model
from ghlsim.glm.families import Dispersion
from ghlsim.gof.assessment import Assessment
from ghlsim.gof.definition import GofTest, kernels_of
from ghlsim.gof.methods import USUAL, find_test
from ghlsim.gof.options import Cuts, Grouping, checked_bootstrap, checked_cuts, checked_grouping
from ghlsim.gof.single import issue_warnings, run_tests, takes_a_fit
from ghlsim.kernels.ahead import compiling_ahead


def chosen_tests(names: Iterable[str] | None, **options: Any) -> list[GofTest]:
    """Make the tests named, or the usual ones, each with those of the options that are its own."""
    if names is None:
        names = USUAL
    elif isinstance(names, str):
        names = [names]
    return [find_test(name).taking(**options) for name in names]


def result_row(test: str, found: Assessment | str, bootstrapped: bool = False) -> dict[str, Any]:
    """Make a row of the table of `gof_tests`, from a result or the reason that there is none."""
    row: dict[str, Any] = {"test": test, "statistic": np.nan, "df": np.nan, "pvalue": np.nan}
    if bootstrapped:
        row.update(asymptotic_pvalue=np.nan, bootstrap=np.nan)
    if isinstance(found, str):
        row.update(method="skipped", note=found)
        return row

    row.update(statistic=found.statistic, pvalue=found.pvalue)
    if found.df is not None:
        row["df"] = float(found.df)
    if bootstrapped:
        row.update(asymptotic_pvalue=found.asymptotic_pvalue, bootstrap=float(found.draws))
    method = found.explanation.method
    if found.bootstrap is not None:
        method += f"; bootstrap of {found.bootstrap.method}"
    row.update(method=method, note=as_paragraph(found.warnings))
    return row


@takes_a_fit
def gof_tests(
    fit: Any,
    *,
    tests: Iterable[str] | None = None,
    groups: int = 10,
    grouping: Grouping = "variance",
    cuts: Cuts = "size",
    n_resamples: int = 999,
    bootstrap: int = 0,
    rng: int | np.random.Generator | None = None,
    dispersion: Dispersion = None,
    clusters: Any = None,
    robust: bool = False,
) -> pd.DataFrame:
    """Run several tests on one fit.

    Parameters
    ----------
    fit, groups, grouping, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`. All the tests share the bootstrap's draws.
    tests : list of str, optional
        Names such as "ghl" or "link". By default, the five omnibus tests.
    cuts : str
        As in `hosmer_lemeshow_test`.
    n_resamples : int
        As in `su_wei_test`.

    Returns
    -------
    pandas.DataFrame
        A row for each test: `test`, `statistic`, `df`, `pvalue`, `method` and `note`. A test that
        does not apply has no numbers, and its note says why. With a bootstrap there are also
        `asymptotic_pvalue`, and `bootstrap`, the draws that were used.

    References
    ----------
    Surjanovic, N., Lockhart, R. and Loughin, T. M. A generalized Hosmer-Lemeshow goodness-of-fit
    test for a family of generalized linear models. arXiv:2007.11049.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> ghlsim.gof_tests(fit, tests=["ghl", "link"])[["test", "df", "pvalue"]].round(3)
       test   df  pvalue
    0   ghl  9.0   0.041
    1  link  1.0   0.002
    """
    chosen = chosen_tests(
        tests, grouping=checked_grouping(grouping), cuts=checked_cuts(cuts), n_resamples=n_resamples
    )
    draws = checked_bootstrap(bootstrap)
    with compiling_ahead(kernels_of(chosen)):
        model = as_model(fit, dispersion, clusters=clusters, robust=robust)
        assessments = run_tests(chosen, model, groups=groups, bootstrap=draws, rng=rng)
    issue_warnings(assessments.warnings)
    bootstrapped = draws > 0 and model.fits.data.clusters is None
    rows = [result_row(name, found, bootstrapped) for name, found in assessments.by_name.items()]
    return pd.DataFrame(rows)
