"""Pearson's test, the deviance test, and the Hosmer-Lemeshow test on cuts of equal width."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import glm, simulate
from scipy import stats

import ghlsim

pytestmark = pytest.mark.filterwarnings("ignore::ghlsim.GofWarning")
RNG = np.random.default_rng(0)
X = sm.add_constant(RNG.normal(size=(60, 2)))
COUNTS = RNG.poisson(np.exp(X @ [3, 0.3, 0]))
SUCCESSES = RNG.binomial(30, 0.4, 60)
WEIGHTS = RNG.integers(1, 4, 60)
FITS = {
    "counts": sm.GLM(COUNTS, X, sm.families.Poisson()),
    "frequencies": sm.GLM(COUNTS, X, sm.families.Poisson(), freq_weights=WEIGHTS),
    "precisions": sm.GLM(COUNTS / WEIGHTS, X, sm.families.Poisson(), var_weights=WEIGHTS),
    "trials": sm.GLM(np.c_[SUCCESSES, 30 - SUCCESSES], X, sm.families.Binomial()),
    "alpha": sm.GLM(COUNTS, X, sm.families.NegativeBinomial(alpha=0.02)),
    "constant": sm.GLM(COUNTS, X[:, :1], sm.families.Poisson()),
}


@pytest.mark.parametrize("name", FITS)
def test_the_statistics_are_those_of_statsmodels(name):
    fit = FITS[name].fit()
    expected = {ghlsim.pearson_test: fit.pearson_chi2, ghlsim.deviance_test: fit.deviance}
    for test, statistic in expected.items():
        result = test(fit)
        assert result.statistic == pytest.approx(statistic)
        assert result.df == fit.df_resid
        assert result.pvalue == pytest.approx(stats.chi2.sf(statistic, fit.df_resid))


def test_a_dispersion_must_be_known_and_then_scales_them():
    fit = glm(*simulate("gamma", "log", n=80), "gamma", "log")
    with pytest.raises(ghlsim.InfeasibleTestError, match="Give a known dispersion"):
        ghlsim.deviance_test(fit)
    assert ghlsim.deviance_test(fit, dispersion=0.5).statistic == pytest.approx(2 * fit.deviance)
    assert ghlsim.pearson_test(fit, dispersion=0.5).statistic == pytest.approx(2 * fit.pearson_chi2)


def test_predictions_for_new_rows_lose_no_degrees_of_freedom():
    means = np.exp(X @ [3, 0.3, 0])
    result = ghlsim.pearson_test(
        ghlsim.from_predictions(COUNTS, means, family="poisson", held_out=True)
    )
    assert result.statistic == pytest.approx(((COUNTS - means) ** 2 / means).sum())
    assert result.df == 60


@pytest.mark.parametrize("test", [ghlsim.pearson_test, ghlsim.deviance_test])
def test_they_warn_for_binary_rows_and_small_counts_alone(test):
    assert not test(FITS["counts"].fit()).warnings
    assert "binary" in test(glm(COUNTS > 20, X, "binomial", "logit")).warnings[0]
    assert "small counts" in test(glm(COUNTS // 20, X)).warnings[0]


@pytest.mark.parametrize("groups", [8, 10, 20])
def test_cuts_of_equal_width_follow_the_formula(groups):
    y, design = simulate("binomial", "logit", n=300)
    fit = glm(y, design, "binomial", "logit")
    intervals = pd.cut(fit.mu, np.linspace(0, 1, groups + 1))
    rows = pd.DataFrame({"y": y, "mu": fit.mu}).groupby(intervals, observed=True)
    observed, expected = rows.sum().y, rows.sum().mu
    statistic = ((observed - expected) ** 2 / (expected * (1 - rows.mean().mu))).sum()
    result = ghlsim.hosmer_lemeshow_test(fit, cuts="width", groups=groups)
    assert result.statistic == pytest.approx(statistic)
    assert result.df == len(observed) - 2


def test_a_probability_on_a_cut_is_in_the_group_below():
    probabilities = np.repeat([0.1 + 0.2, 0.25, 0.31, 0.7, 0.9], 20)
    model = ghlsim.from_predictions(
        np.arange(100) % 2, probabilities, family="binomial", held_out=True
    )
    table = ghlsim.hosmer_lemeshow_test(model, cuts="width").table
    assert list(table["size"]) == [40, 20, 20, 20]
