"""The numbers in a result's table, plot and finding, against statsmodels and scipy."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from models import glm, may_warn, simulate
from scipy import stats

import ghlsim
from ghlsim.gof.explain.words import round_number

pytestmark = may_warn("Use bootstrap")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_groups_variance_and_band_include_the_dispersion():
    fit = glm(*simulate("gamma", n=200), "gamma")
    result = ghlsim.ghl_test(fit, grouping="size")
    variance = pd.Series(fit.scale * fit.mu**2).groupby(pd.qcut(fit.mu, 10)).sum().to_numpy()
    np.testing.assert_allclose(result.table["variance"], variance, rtol=1e-6)
    lower_edge = result.plot().collections[0].get_paths()[0].vertices[1:11]
    margin = stats.norm.ppf(0.975) * np.sqrt(variance) / 20
    np.testing.assert_allclose(lower_edge[:, 0] - lower_edge[:, 1], margin, rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_worst_group_is_the_one_with_the_largest_standardised_residual(seed):
    fit = glm(*simulate("gamma", n=200, seed=seed), "gamma")
    result = ghlsim.ghl_test(fit, groups=25, grouping="size")
    table = result.table
    worst = (table["residual"].abs() / np.sqrt(table["variance"])).idxmax()
    assert f"has a mean of {table['observed'][worst] / 8:.3g}," in result.finding


def test_the_bins_of_residuals_are_standardised():
    fits = [glm(*simulate("gamma", n=400, seed=seed), "gamma") for seed in range(30)]
    residuals = pd.concat([ghlsim.link_test(fit).table["residual"] for fit in fits])
    assert 0.8 < residuals.std() < 1.05  # a little under 1, as the coefficients are estimated


def test_the_link_tests_finding_is_about_what_a_refit_gives():
    _, X = simulate(n=4000)
    y = np.random.default_rng(0).poisson(np.exp(1 + X[:, 1] + 0.15 * X[:, 1] ** 2))
    fit = glm(y, X)
    curved = glm(y, np.c_[X, np.log(fit.mu) ** 2])
    change = 100 * np.abs(curved.mu - fit.mu).sum() / fit.mu.sum()
    shown = ghlsim.link_test(fit).finding.split(" by ")[1].split("%")[0]
    assert float(shown) == pytest.approx(change, rel=0.05)


def test_the_ratios_of_variances():
    fit = glm(*simulate("gamma", n=300), "gaussian", "identity")
    low, _, high = (
        pd.Series(fit.resid_pearson**2 / fit.scale).groupby(pd.qcut(fit.mu, 3)).mean().tolist()
    )
    finding = ghlsim.variance_test(fit).finding
    assert f"{low:.2f} times" in finding and f"{high:.2f} at the highest" in finding
    counts = glm(*simulate(n=40))
    ratio = counts.pearson_chi2 / counts.df_resid
    assert f"{ratio:.2f} times" in ghlsim.dispersion_test(counts).finding


def test_the_expected_counts():
    fit = glm(*simulate("negative_binomial", n=200), "negative_binomial")
    result = ghlsim.zeros_test(fit)
    law = stats.nbinom(1 / 0.3, 1 / (1 + 0.3 * fit.mu))
    expected = [law.pmf(count).sum() for count in result.table["count"]]
    np.testing.assert_allclose(result.table["expected"], expected, rtol=1e-6)
    assert f"where {round_number(expected[0])} are expected" in result.finding


def test_su_weis_critical_value_is_passed_by_a_twentieth_of_the_draws():
    for seed in range(40):
        result = ghlsim.su_wei_test(glm(*simulate(covariates=1, seed=seed)), rng=0)
        ax = result.plot()
        (bound,) = [line.get_ydata()[0] for line in ax.lines if "critical" in line.get_label()]
        plt.close("all")
        if abs(result.pvalue - 0.05) > 0.003:
            assert (result.statistic > bound) == (result.pvalue < 0.05)
