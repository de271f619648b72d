"""Simulated data and statsmodels fits that several test files share."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal

from ghlsim.glm.families import named_family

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
