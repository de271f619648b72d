"""Refusals, warnings and the presentation of results."""

import dataclasses
import pickle
import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import glm, may_warn, simulate

import ghlsim
from ghlsim import GofWarning, InfeasibleTestError

TESTS = [ghlsim.ghl_test, ghlsim.naive_hl_test, ghlsim.su_wei_test, ghlsim.stute_zhu_test]
y, X = simulate(n=100)
binary, clusters = (y > 4).astype(float), np.arange(100) // 5
level = np.arange(100) % 4
factor = sm.add_constant(np.eye(4)[level][:, 1:])
poisson = sm.families.Poisson()

UNTESTABLE = {
    "lasso": ("penalised", lambda: sm.GLM(y, X, family=poisson).fit_regularized(alpha=0.1)),
    "ridge": ("penalised", lambda: sm.OLS(y, X).fit_regularized(alpha=0.1, L1_wt=0)),
    "refit": ("penalised", lambda: sm.OLS(y, X).fit_regularized(alpha=0.1, refit=True)),
    "l1": ("penalised", lambda: sm.Logit(binary, X).fit_regularized(alpha=1, disp=0)),
    "mixed": ("mixed", lambda: sm.MixedLM(y, X, clusters).fit()),
    "inflated": ("no zero inflation", lambda: sm.ZeroInflatedPoisson(y, X).fit(disp=0)),
    "nb1": ("nb2", lambda: sm.NegativeBinomial(y**2, X, loglike_method="nb1").fit(disp=0)),
    "robust": ("RLM is not supported", lambda: sm.RLM(y, X).fit()),
    "constrained": ("constrained", lambda: sm.GLM(y, X, family=poisson).fit_constrained("x1 = 0")),
    "unfitted": (r"\.fit\(\)", lambda: sm.GLM(y, X, family=poisson)),
    "stopped": ("did not converge", lambda: sm.GLM(y, X, family=poisson).fit(maxiter=1)),
    "stopped discrete": ("did not converge", lambda: sm.Logit(binary, X).fit(maxiter=1, disp=0)),
    "loose": (
        "not the maximum",
        lambda: sm.GLM(y, X, family=poisson).fit(tol=1e4, start_params=[2.5, 0, 0]),
    ),
    "separated": (
        "separat",
        lambda: sm.GLM(1.0 * (X[:, 1] > 0), X, family=sm.families.Binomial()).fit(),
    ),
    "separated discrete": ("separat", lambda: sm.Probit(1.0 * (X[:, 1] > 0), X).fit(disp=0)),
    "all ones in a level": (
        "separat",
        lambda: sm.GLM(
            np.maximum(binary, level == 1), np.c_[X, level == 1], family=sm.families.Binomial()
        ).fit(),
    ),
    "all zeros in a level": (
        "separat",
        lambda: sm.GLM(y * (level != 1), np.c_[X, level == 1], family=poisson).fit(),
    ),
    "intercept only": ("constant fitted mean", lambda: glm(y, X[:, :1])),
    "one factor": ("saturated", lambda: glm(y, factor)),
    "one factor, probit": ("saturated", lambda: glm(binary, factor, "binomial", "probit")),
    "no df": ("no residual degrees", lambda: sm.OLS(y[:3], X[:3]).fit()),
    "exact": ("residuals are zero", lambda: sm.OLS(X @ [1, 2, 3], X).fit()),
    "sampling weights": ("whole numbers", lambda: glm(y, X, freq_weights=np.full(100, 1.5))),
    "proportions": ("numbers of trials", lambda: glm(y / 30, X, "binomial", "logit")),
}


@pytest.mark.parametrize("case", UNTESTABLE)
def test_refusals_name_the_cause(case):
    cause, make = UNTESTABLE[case]
    with warnings.catch_warnings(action="ignore"):
        fit = make()
    for test in TESTS:
        with pytest.raises(InfeasibleTestError, match=cause):
            test(fit)


@may_warn("could be formed", "skewed")
def test_probabilities_that_round_to_one_are_not_separation():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 6, 500)
    outcome = 1.0 * (rng.random(500) < -np.expm1(-np.exp(x)))
    fit = glm(outcome, sm.add_constant(x), "binomial", "cloglog")
    assert (fit.mu == 1).sum() > 50
    assert (ghlsim.gof_tests(fit, rng=0)["pvalue"].dropna() > 0.001).sum() >= 4


@pytest.mark.parametrize(
    "test, option",
    [
        (ghlsim.ghl_test, {"groups": 1}),
        (ghlsim.ghl_test, {"groups": 2.5}),
        (ghlsim.ghl_test, {"grouping": "sizes"}),
        (ghlsim.ghl_test, {"trim": 0}),
        (ghlsim.ghl_test, {"dispersion": -1}),
        (ghlsim.naive_hl_test, {"groups": 2}),
        (ghlsim.su_wei_test, {"n_resamples": 0}),
        (ghlsim.su_wei_test, {"rng": "seed"}),
        (ghlsim.stute_zhu_test, {"percentile": 90}),
        (ghlsim.stute_zhu_test, {"bandwidth": float("nan")}),
    ],
)
def test_bad_options(test, option):
    with pytest.raises(ghlsim.GhlsimError, match=next(iter(option))):
        test(glm(y, X), **option)


def test_arrays_must_be_the_maximum_of_the_stated_model():
    coefficients = glm(y, X).params
    with pytest.raises(InfeasibleTestError, match="not the maximum"):
        ghlsim.from_arrays(y, X, coefficients, family="poisson", link="sqrt")
    with pytest.raises(ghlsim.GhlsimError, match="99 values, but X has 100"):
        ghlsim.from_arrays(y[1:], X, coefficients, family="poisson")


def test_few_distinct_values():
    fit = glm(y, sm.add_constant(level))
    with pytest.warns(GofWarning, match="Only 4 of the 10 groups"):
        result = ghlsim.ghl_test(fit)
    assert (result.groups, result.df) == (4, 2)
    with pytest.warns(GofWarning, match="distinct linear predictors"):
        ghlsim.stute_zhu_test(fit)


def test_other_warnings():
    clustered = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": clusters})
    for fit, words in [
        (clustered, "robust"),
        (glm(y + 0.5, X), "not whole"),
        (sm.OLS(y[:20], X[:20]).fit(), "17 residual"),
    ]:
        with pytest.warns(GofWarning, match=words):
            ghlsim.ghl_test(fit)


def test_su_wei_falls_back_and_says_so():
    wide = np.c_[X, np.random.default_rng(0).normal(size=(100, 4))]
    with pytest.warns(GofWarning, match="observed rows"):
        assert ghlsim.su_wei_test(glm(y, wide)).supremum == "observed"
    with pytest.raises(InfeasibleTestError, match="out of reach"):
        ghlsim.su_wei_test(glm(y, wide), supremum="grid")


def test_size_limits_become_reasons_to_skip():
    table = ghlsim.gof_tests(sm.OLS(*simulate(n=100_001)).fit()).set_index("test")
    assert table["pvalue"].notna().tolist() == [True, True, False, False, False]
    assert table.loc[["su_wei", "stute_zhu"], "note"].str.contains("100,000 rows").all()
    assert "binary" in table.loc["hosmer_lemeshow", "note"]


def test_no_square_array_is_allocated():
    fit = glm(*simulate(n=10_000))
    ghlsim.gof_tests(glm(y, X))  # compiling allocates too
    tracemalloc.start()
    ghlsim.gof_tests(fit, n_resamples=9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2  # bytes


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("covariates", [1, 2])
def test_results_print_plot_and_stay_frozen(test, covariates):
    result = test(glm(y, X[:, : covariates + 1]))
    assert f"{result.pvalue:.4g}" in str(result) and "Null hypothesis" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).pvalue == result.pvalue
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0
    drawn = {line.get_label(): line.get_ydata() for line in result.plot().lines}
    plt.close("all")
    if test is ghlsim.su_wei_test:
        assert np.abs(drawn["Observed"]).max() == pytest.approx(result.statistic)
    elif test is ghlsim.stute_zhu_test:
        np.testing.assert_array_equal(drawn["Observed"], result.table["process"])
    else:
        assert drawn["Observed"] @ result.table["size"] == pytest.approx(y.sum())


def test_a_column_name_is_not_read_as_mathematics():
    data = pd.DataFrame({"y": y, "$a^$": X[:, 1]})
    ax = ghlsim.su_wei_test(smf.ols("y ~ Q('$a^$')", data).fit()).plot()
    ax.figure.canvas.draw()
    assert "$a^$" in ax.get_xlabel()
    plt.close("all")


def test_only_an_intercept_gets_the_usual_test_of_dispersion(checked):
    counts = np.random.default_rng(0).poisson(4, 80)
    fit = sm.GLM(counts, np.ones(80), family=poisson).fit()
    index = ((counts - counts.mean()) ** 2).sum() / counts.mean()  # Fisher's, on 79 df
    result = ghlsim.dispersion_test(fit, bootstrap=999, rng=0)
    assert result.statistic == pytest.approx((index - 79) / np.sqrt(2 * 80))
    assert result.pvalue == pytest.approx(result.asymptotic_pvalue, abs=0.08)
    result.plot()
    pd.DataFrame({"y": counts}).to_csv("a.csv", index=False)
    assert checked("a.csv", "y ~ 1")["tests"][0]["statistic"] == pytest.approx(result.statistic)
    for other in (ghlsim.ghl_test, ghlsim.link_test, ghlsim.diagnose):
        with pytest.raises(ghlsim.InfeasibleTestError, match="Add a covariate"):
            other(fit)
