"""Ways of writing one model must give one result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from models import PAIRS, assert_same, glm, may_warn, simulate

import ghlsim

seeds, pairs = st.integers(0, 10_000), st.sampled_from(PAIRS)


def test_the_comparison_fails_without_results():
    y, X = simulate()
    saturated = glm(y, np.c_[X[:, 0], X[:, 1] > 0])
    with pytest.raises(AssertionError):
        assert_same(saturated, saturated)


@pytest.mark.slow
@given(pairs, seeds, st.booleans())
def test_row_order(pair, seed, ties):
    y, X = simulate(*pair, n=150, ties=ties, seed=seed)
    order = np.argsort(y)
    assert_same(glm(y, X, *pair), glm(y[order], X[order], *pair))


@pytest.mark.slow
@given(pairs, seeds, st.floats(-4, 4), st.floats(-100, 100))
def test_units_of_a_covariate(pair, seed, log_scale, shift):
    y, X = simulate(*pair, n=150, seed=seed)
    assert_same(
        glm(y, X, *pair), glm(y, (X + np.array([0, shift, 0])) * [1, 10**log_scale, 1], *pair)
    )


@pytest.mark.slow
@given(pairs, seeds)
@may_warn("look like sampling weights")
def test_frequency_weights_against_repeated_rows(pair, seed):
    y, X = simulate(*pair, n=150, seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(y))
    assert_same(
        glm(y, X, *pair, freq_weights=counts), glm(y.repeat(counts), X.repeat(counts, 0), *pair)
    )


@pytest.mark.slow
@given(st.sampled_from(["logit", "probit", "cloglog"]), seeds)
def test_trials_against_binary_rows(link, seed):
    y, X = simulate("binomial", link, 400, ties=True, seed=seed)
    patterns, which, trials = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    which = which.ravel()  # numpy 2.0.0 gives it two dimensions
    successes, binary = np.bincount(which, y), glm(y, X, "binomial", link)
    assert_same(binary, glm(np.c_[successes, trials - successes], patterns, "binomial", link))
    assert_same(binary, glm(successes / trials, patterns, "binomial", link, var_weights=trials))
    arrays = ghlsim.from_arrays(
        successes, patterns, binary.params, family="binomial", link=link, trials=trials
    )
    assert_same(binary, arrays)


@pytest.mark.parametrize(
    "power, twin", [(0, "gaussian"), (1, "poisson"), (2, "gamma"), (3, "inverse_gaussian")]
)
def test_tweedie_has_the_other_families_as_special_cases(power, twin):
    link = "identity" if power == 0 else "log"
    y, X = simulate(twin, link, 200)
    y = y - 5 * (power == 0)  # a normal mean may be negative
    fit = glm(y, X, twin, link, scale="X2")
    arrays = ghlsim.from_arrays(y, X, fit.params, family="tweedie", link=link, var_power=power)
    assert_same(arrays, fit)


def test_variance_weights_against_the_rows_that_were_averaged():
    y, X = simulate("gamma", "log", 400, ties=True)
    patterns, which, counts = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    which = which.ravel()  # numpy 2.0.0 gives it two dimensions
    averaged = glm(np.bincount(which, y) / counts, patterns, "gamma", "log", var_weights=counts)
    first, second = (
        ghlsim.ghl_test(fit, dispersion=0.2) for fit in (averaged, glm(y, X, "gamma", "log"))
    )
    assert (first.statistic, first.df) == (pytest.approx(second.statistic), second.df)


def test_the_scale_of_variance_weights():
    y, X = simulate("gaussian", "identity")
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    fits = glm(y, X, "gaussian", "identity", var_weights=weights), sm.WLS(y, X, 7 * weights).fit()
    assert_same(*fits, tests=["ghl", "naive_hl", "stute_zhu"])
    # Su-Wei's statistic is in the weights' units.
    assert len({ghlsim.su_wei_test(fit, rng=0).pvalue for fit in fits}) == 1


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_aliased_columns_and_the_place_of_the_intercept():
    y, X = simulate()
    assert_same(glm(y, X), glm(y, np.c_[X, X[:, 1] - 2 * X[:, 2], np.zeros(len(y))]))
    assert_same(glm(y, X), glm(y, X[:, [1, 2, 0]]))


def test_discrete_models_and_ols():
    y, X = simulate("binomial", "logit", 200)
    assert_same(sm.Logit(y, X).fit(disp=0), glm(y, X, "binomial", "logit"))
    offset = np.linspace(-0.3, 0.3, 200)
    assert_same(
        sm.Probit(y, X, offset=offset).fit(disp=0), glm(y, X, "binomial", "probit", offset=offset)
    )
    y, X = simulate("negative_binomial", "log", 200)
    assert_same(sm.OLS(y, X).fit(), glm(y, X, "gaussian", "identity"))
    shifts = {"offset": offset, "exposure": np.linspace(1, 3, 200)}
    poisson = glm(y, X, offset=offset + np.log(shifts["exposure"]))
    assert_same(sm.Poisson(y, X, **shifts).fit(disp=0), poisson)
    assert_same(ghlsim.from_arrays(y, X, poisson.params, family="poisson", **shifts), poisson)
    discrete = sm.NegativeBinomial(y, X, **shifts).fit(disp=0)
    family = sm.families.NegativeBinomial(alpha=discrete.params[-1])
    assert_same(discrete, sm.GLM(y, X, family=family, **shifts).fit())


def test_a_formula_with_missing_rows():
    y, X = simulate()
    data = pd.DataFrame({"y": y, "a": X[:, 1], "b": X[:, 2], "time": np.linspace(1, 2, len(y))})
    data.loc[[3, 9], "a"] = np.nan
    fit = smf.glm("y ~ a + b", data, family=sm.families.Poisson(), exposure=data["time"]).fit()
    kept = data["a"].notna().to_numpy()
    assert_same(fit, glm(y[kept], X[kept], exposure=data["time"].to_numpy()[kept]))


def test_dispersion_divides_the_statistic():
    y, X = simulate("negative_binomial", "log")
    plain = ghlsim.ghl_test(glm(y, X)).statistic
    for scale in ("X2", "dev", 2.5):
        quasi = glm(y, X, scale=scale)
        assert ghlsim.ghl_test(quasi).statistic == pytest.approx(plain / quasi.scale)
        assert ghlsim.ghl_test(quasi, dispersion=1).statistic == pytest.approx(plain)
    estimated = ghlsim.ghl_test(glm(y, X), dispersion="estimated")
    assert estimated.dispersion == pytest.approx(glm(y, X, scale="X2").scale)


def test_quasi_binomial_dispersion_counts_the_trials():
    rng = np.random.default_rng(0)
    X, successes = sm.add_constant(rng.normal(size=200)), rng.binomial(20, rng.beta(4, 4, 200))
    fit = glm(np.c_[successes, 20 - successes], X, "binomial", "logit", scale="X2")
    pearson = ((successes - 20 * fit.mu) ** 2 / (20 * fit.mu * (1 - fit.mu))).sum() / 198
    assert ghlsim.ghl_test(fit).dispersion == pytest.approx(pearson)


def test_no_intercept_frees_a_degree_of_freedom():
    y, X = simulate()
    assert (ghlsim.ghl_test(glm(y, X)).df, ghlsim.ghl_test(glm(y, X[:, 1:] + 2)).df) == (9, 10)
