"""The public tests. Each takes a statsmodels result, or that of `ghlsim.from_arrays`.

`dispersion` is a known value or "estimated" (Pearson's); by default it is the fit's own.
A test that cannot be computed raises `InfeasibleTestError`.
"""

import warnings
from typing import Any, Literal

import numpy as np

from ghlsim.errors import GofWarning
from ghlsim.glm.adapter import as_model
from ghlsim.glm.batch import Dispersion
from ghlsim.gof.options import DEFAULT_TRIM
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import run_test

Grouping = Literal["variance", "size"]


def _run(test: str, fit: Any, dispersion: Dispersion, **options: Any) -> GofResult:
    result = run_test(test, as_model(fit, dispersion), **options)
    for message in result.warnings:
        warnings.warn(message, GofWarning, stacklevel=3)
    return result


def ghl_test(
    fit: Any,
    *,
    groups: int = 10,
    grouping: Grouping = "variance",
    trim: float = DEFAULT_TRIM,
    dispersion: Dispersion = None,
) -> GofResult:
    """The generalized Hosmer-Lemeshow test of Surjanovic, Lockhart and Loughin (arXiv:2007.11049).

    Rows are grouped by fitted mean, into `groups` of about equal variance or size. Eigenvalues
    of the groups' covariance under `trim` times the largest count as zero; raising `trim` gives
    the trimmed test.

    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.glm("TVnews ~ age", data, family=sm.families.Poisson()).fit()
    >>> result = ghlsim.ghl_test(fit)
    >>> round(result.statistic, 3), result.df, round(result.pvalue, 4)
    (17.498, 9, 0.0415)
    """
    return _run("ghl", fit, dispersion, groups=groups, grouping=grouping, trim=trim)


def naive_hl_test(
    fit: Any, *, groups: int = 10, grouping: Grouping = "variance", dispersion: Dispersion = None
) -> GofResult:
    """Pearson's statistic over GHL's groups, on G − 2 degrees of freedom.

    It ignores that the coefficients were estimated, and rejects too rarely in large models.
    It is here for comparison: prefer `ghl_test`.
    """
    return _run("naive_hl", fit, dispersion, groups=groups, grouping=grouping)


def hosmer_lemeshow_test(fit: Any, *, groups: int = 10, dispersion: Dispersion = None) -> GofResult:
    """The classic test of Hosmer and Lemeshow (1980) for binary responses, with ties kept whole."""
    return _run("hosmer_lemeshow", fit, dispersion, groups=groups)


def su_wei_test(
    fit: Any,
    *,
    n_resamples: int = 999,
    rng: int | np.random.Generator | None = None,
    supremum: Literal["auto", "grid", "observed"] = "auto",
    dispersion: Dispersion = None,
) -> GofResult:
    """The test of Su and Wei (1991): the largest sum of residuals below any covariate values.

    The p-value comes from `n_resamples` null draws, so give `rng` to make it repeatable. The
    supremum is over the whole grid of covariate values or, where that is out of reach or
    `supremum="observed"`, over the observed rows. It tests the mean, and misses overdispersion.
    """
    return _run("su_wei", fit, dispersion, n_resamples=n_resamples, rng=rng, supremum=supremum)


def stute_zhu_test(
    fit: Any,
    *,
    percentile: float | None = None,
    bandwidth: float | None = None,
    normalisation: Literal["variance", "original"] = "variance",
    dispersion: Dispersion = None,
) -> GofResult:
    """The test of Stute and Zhu (2002), on the martingale transform of the residual process.

    It uses the rows up to `percentile` (a share, such as 0.9) of the linear predictor: by
    default the highest from 0.99 down to 0.7 at which the transform exists. `bandwidth` is the
    Gaussian kernel's standard deviation, by default 0.5/√n. The "original" normalisation is by
    the squared residuals instead of the model's variance, and so ignores overdispersion.
    """
    options = {"percentile": percentile, "bandwidth": bandwidth, "normalisation": normalisation}
    return _run("stute_zhu", fit, dispersion, **options)
