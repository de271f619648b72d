"""The shape and spread tests, against reference values and literal versions of their formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ghlsim
from ghlsim.glm.batch import find_curves

pytestmark = pytest.mark.filterwarnings("ignore::ghlsim.GofWarning")
LOG = sm.families.links.Log()


def sample(seed, n=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"a": rng.normal(size=n), "b": rng.integers(0, 25, n), "flag": rng.integers(0, 2, n)}
    )
    data["y"] = data.a + 0.3 * np.sin(data.b / 2) + rng.normal(size=n) * (1 + 0.3 * data.flag)
    data["count"] = rng.poisson(np.exp(1 + 0.3 * data.a))
    data["times"] = rng.integers(1, 4, n)
    return data


def cosines(x, count):
    u = (stats.rankdata(x) - 0.5) / len(x)
    return np.cos(np.pi * np.outer(u, np.arange(1, count + 1)))


def shape_by_f_tests(fit, covariates):
    pvalues = []
    for x in covariates:
        for count in (4, 8):
            wider = sm.OLS(fit.model.endog, np.c_[fit.model.exog, cosines(x, count)]).fit()
            pvalues.append(wider.compare_f_test(fit)[1])
    return min(1, min(pvalues) * len(pvalues))


def test_reference_values():
    election = sm.datasets.anes96.load_pandas().data
    votes = smf.logit("vote ~ age + educ + selfLR", election).fit(disp=0)
    assert ghlsim.shape_test(votes).pvalue == pytest.approx(0.68892, rel=1e-4)
    engel = sm.datasets.engel.load_pandas().data
    food = smf.glm("foodexp ~ np.log(income)", engel, family=sm.families.Gamma(LOG)).fit()
    assert ghlsim.shape_test(food).pvalue == pytest.approx(0.70687, rel=1e-4)
    assert ghlsim.spread_test(food).pvalue == pytest.approx(0.0087559, rel=1e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_least_squares_by_the_book(seed):
    data = sample(seed)
    fit = smf.ols("y ~ a + b + flag", data).fit()
    assert ghlsim.shape_test(fit).pvalue == pytest.approx(shape_by_f_tests(fit, [data.a, data.b]))
    correlations = [stats.pearsonr(fit.resid**2, data[x].rank())[0] for x in ("a", "b", "flag")]
    statistic = len(data) * np.max(np.square(correlations))
    spread = ghlsim.spread_test(fit)
    assert spread.statistic == pytest.approx(statistic)
    assert spread.pvalue == pytest.approx(min(1, 3 * stats.chi2.sf(statistic, 1)))


def test_a_poisson_score_is_that_of_statsmodels():
    data = sample(1)
    fit = smf.glm("count ~ a", data, family=sm.families.Poisson()).fit()
    pvalues = [fit.score_test(exog_extra=cosines(data.a, count))[1].item() for count in (4, 8)]
    assert ghlsim.shape_test(fit).pvalue == pytest.approx(min(1, 2 * min(pvalues)), rel=1e-5)


@pytest.mark.parametrize("terms", ["bs(a, df=4)", "a + I(a**2)", "Q('a') + np.abs(a)"])
def test_a_curve_is_tested_along_its_variable(terms):
    data = sample(2)
    data["y"] += np.sin(4 * data.a)
    data.loc[[3, 50], "y"] = np.nan
    data.index = data.index // 2  # labels that repeat cannot line the rows up
    fit = smf.ols(f"y ~ {terms}", data).fit()
    result = ghlsim.shape_test(fit)
    assert result.pvalue == pytest.approx(shape_by_f_tests(fit, [data.dropna().a]), rel=1e-4)
    assert "along a " in result.finding


def test_which_columns_make_a_curve():
    columns = ["Intercept", "C(d)[T.2]", "C(d)[T.3]", "bs(x, df=4)[0]", "I(x ** 2)", "x:z", "df"]
    curves = find_curves(columns, {"x", "z", "d", "df", "I"}, lambda name: np.ones(3))
    assert [(curve.name, curve.columns) for curve in curves] == [("x", (3, 4))]


@pytest.mark.parametrize("test", [ghlsim.shape_test, ghlsim.spread_test])
def test_frequency_weights_are_repeated_rows(test):
    data = sample(3)
    weighted = smf.glm("y ~ a + I(a**2) + b", data, freq_weights=data.times).fit()
    repeated = smf.glm("y ~ a + I(a**2) + b", data.loc[data.index.repeat(data.times)]).fit()
    assert test(weighted).statistic == pytest.approx(test(repeated).statistic)
    assert test(weighted).pvalue == pytest.approx(test(repeated).pvalue)


@pytest.mark.parametrize("test", [ghlsim.shape_test, ghlsim.spread_test])
def test_the_bootstrap_follows_a_curve_through_its_sorted_rows(test):
    result = test(smf.ols("y ~ bs(a, df=4)", sample(4, n=400)).fit(), bootstrap=999, rng=0)
    assert result.pvalue == pytest.approx(result.asymptotic_pvalue, abs=0.3)
    assert result.pvalue <= result.asymptotic_pvalue + 0.05  # Bonferroni's rule only errs upwards


def test_shape_needs_ten_values():
    with pytest.raises(ghlsim.InfeasibleTestError, match="ten values"):
        ghlsim.shape_test(smf.ols("y ~ flag + times", sample(5)).fit())


def test_the_combined_test_keeps_its_six_parts_unless_asked():
    fit = smf.ols("y ~ a + b + flag", sample(6)).fit()
    basic = ghlsim.combined_test(fit)
    every = ghlsim.combined_test(fit, parts="all")
    assert list(basic.table.test) == ["ghl", "link", "terms", "variance"]
    assert list(every.table.test) == ["ghl", "link", "terms", "shape", "variance", "spread"]
    assert ghlsim.diagnose(fit, bootstrap=0).pvalue == every.pvalue
    assert ghlsim.diagnose(fit, bootstrap=0, parts="basic").pvalue == basic.pvalue
    with pytest.raises(ghlsim.GhlsimError, match="basic"):
        ghlsim.diagnose(fit, parts="some")
