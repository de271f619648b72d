"""The data, fits, studies and comparisons that several test files share."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal

import ghlsim
from ghlsim.glm.families import named_family

ROOT = Path(__file__).resolve().parent.parent
STORED = ROOT / "tests" / "stored"
WITHOUT_FLOCK = """
import fcntl, sys
def flock(*arguments):
    raise OSError({}, "no locks here")
fcntl.flock = flock
"""
TABLES = ("replicates", "rates", "comparisons", "omitted", "pvalues")
PAIRS = [
    ("gaussian", "identity"),
    *[("binomial", link) for link in ("logit", "probit", "cauchit", "cloglog")],
    ("poisson", "log"),
    ("poisson", "sqrt"),
    ("gamma", "log"),
    ("inverse_gaussian", "log"),
    ("negative_binomial", "log"),
    ("tweedie", "log"),
    ("gamma", "inverse"),  # these two decrease
    ("inverse_gaussian", "inverse_squared"),
]
PARAMETERS = {"negative_binomial": {"alpha": 0.3}, "tweedie": {"var_power": 1.5}}


def family_of(name, link):
    return named_family(name, link, **PARAMETERS.get(name, {}))


def simulate(name="poisson", link="log", n=80, covariates=2, ties=False, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, covariates))
    X = sm.add_constant((3 * x).round() / 3 if ties else x)
    signal = X[:, 1:] @ np.array([1.0, -0.6, 0.37])[:covariates] / 2
    function = family_of(name, link).functions.link
    low, high = function(np.array([0.25, 0.75] if name == "binomial" else [3.0, 8.0]))
    mu = function.inverse((low + high) / 2 + (high - low) / 2 * signal)
    y = {
        "gaussian": lambda: rng.normal(mu),
        "binomial": lambda: rng.binomial(1, mu),
        "poisson": lambda: rng.poisson(mu),
        "gamma": lambda: rng.gamma(5, mu / 5),
        "inverse_gaussian": lambda: rng.wald(mu, 40),
        "negative_binomial": lambda: rng.poisson(mu * rng.gamma(1 / 0.3, 0.3, n)),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * mu**0.5), mu**0.5 / 2),
    }[name]()
    return y.astype(float), X


def glm(y, X, name="poisson", link="log", scale=None, **data):
    with warnings.catch_warnings(action="ignore"):  # about links that leave the range
        model = sm.GLM(y, X, family=family_of(name, link).functions, **data)
        return model.fit(tol_criterion="params", atol=1e-11, rtol=1e-11, maxiter=500, scale=scale)


def setting(**changes):
    """A small study, as a dict."""
    return {
        "n": 40,
        "covariates": {"x": {"dist": "uniform", "low": -3, "high": 3}},
        "mean": "exp(1.6 + 0.2 * x)",
        "response": {"dist": "poisson"},
        "fit": {"terms": ["x"], "family": "poisson"},
    } | changes


def run(study, **options):
    """Run a small study. One with a name is kept apart, so that it reuses nothing of the others."""
    from ghlsim import run_study

    usual = {"replicates": 30, "n_jobs": 1, "report": False, "output_dir": options.get("name", ".")}
    return run_study(study, **usual | options)


def assert_identical(first, second):
    assert_frame_equal(
        first.reset_index(drop=True), second.reset_index(drop=True), check_exact=True
    )


def may_warn(*patterns):
    """Let a test's own awkward data give these warnings. Any other still fails it."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(patterns)}):ghlsim.GofWarning")


def notes_but_for_weights(table):
    """Only the weighted form of a model can be suspected of sampling weights."""
    suspicion = r"The weights are taken to count observations.*?robust=True\."
    return table["note"].str.replace(suspicion, "", regex=True).str.strip().tolist()


def assert_same(first, second, tests=None, **options):
    """Every test that suits the family must have a result, and the same warnings."""
    for grouping in ("variance", "size"):
        with warnings.catch_warnings(action="ignore", category=ghlsim.GofWarning):  # see `note`
            a, b = (
                ghlsim.gof_tests(
                    fit, tests=tests, groups=6, grouping=grouping, n_resamples=99, rng=1, **options
                ).set_index("test")
                for fit in (first, second)
            )
        suits = ~a["note"].str.contains("is for binary responses")
        a, b, numbers = a[suits], b[suits], ["statistic", "pvalue"]
        assert notes_but_for_weights(a) == notes_but_for_weights(b)
        np.testing.assert_allclose(a[numbers], b[numbers], rtol=1e-5, equal_nan=False)
        assert a["df"].fillna(0).tolist() == b["df"].fillna(0).tolist()


def assert_same_tables(ours, fresh):
    for name in TABLES:
        assert_identical(getattr(ours, name), getattr(fresh, name))


def skip_unless_made_with_this_numpy(folder):
    made_with = json.loads((folder / "manifest.json").read_text())["versions"]["numpy"]
    if made_with.split(".")[:2] != np.__version__.split(".")[:2]:
        pytest.skip(f"its chunks are only reused under numpy {made_with}")
