"""Each statistic against a literal version of its formula."""

import numpy as np
import oracles
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import PAIRS, glm, may_warn, simulate
from scipy import stats

import ghlsim
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.methods.stute_zhu import upper_tail
from ghlsim.gof.methods.su_wei import SuWei, simulate_pvalues
from ghlsim.kernels.su_wei import DRAWS_PER_BLOCK
from ghlsim.kernels.variates import fill_normal

SEEDS = np.array([7], dtype=np.uint64)
shapes = pytest.mark.parametrize(
    "covariates, ties", [(k, t) for k in (1, 2, 3) for t in (False, True)]
)
families = pytest.mark.parametrize("family, link", PAIRS)


@families
@pytest.mark.parametrize("grouping", ["variance", "size"])
@pytest.mark.parametrize("ties", [False, True])
def test_grouped_tests(family, link, grouping, ties):
    fit = glm(*simulate(family, link, n=150, ties=ties), family, link)
    expected, result = (
        oracles.grouped(fit, 8, grouping),
        ghlsim.ghl_test(fit, groups=8, grouping=grouping),
    )
    assert (result.df, result.table["size"].tolist()) == (expected.df, expected.sizes)
    assert result.statistic == pytest.approx(expected.ghl, rel=1e-6)
    assert result.pvalue == pytest.approx(stats.chi2.sf(expected.ghl, expected.df), rel=1e-5)
    naive = ghlsim.naive_hl_test(fit, groups=8, grouping=grouping)
    assert naive.statistic == pytest.approx(expected.naive, rel=1e-6)
    if (family, grouping) == ("binomial", "size"):
        classic = ghlsim.hosmer_lemeshow_test(fit, groups=8)
        assert (classic.statistic, classic.df) == (pytest.approx(expected.classic), 6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("n, groups, ties", [(100, 50, False), (60, 10, True), (30, 25, True)])
@may_warn("could be formed", "dispersion is estimated")
def test_groups_where_they_can_run_short(seed, n, groups, ties):
    for family, link in PAIRS[0], PAIRS[5]:
        fit = glm(*simulate(family, link, n, 1, ties, seed), family, link)
        sizes = ghlsim.ghl_test(fit, groups=groups).table["size"].tolist()
        assert sizes == oracles.grouped(fit, groups, "variance").sizes


def test_trimming_drops_the_small_eigenvalue():
    fit = glm(*simulate("binomial", "probit", 300), "binomial", "probit")
    trimmed = ghlsim.ghl_test(fit, trim=0.01)
    assert (ghlsim.ghl_test(fit).df, trimmed.df) == (10, 9)
    assert trimmed.statistic == pytest.approx(oracles.grouped(fit, 10, "variance", 0.01).ghl)


def su_wei(fits, test, stop_early=False):
    return simulate_pvalues(fits, test, lambda purpose: SEEDS, stop_early)


def check_su_wei(fit, supremum):
    draws = 2 * DRAWS_PER_BLOCK
    found = su_wei(as_model(fit).fits, SuWei(draws, supremum))
    pattern = found.last_process.pattern_of_row
    normals = np.empty((2, pattern.max() + 1, DRAWS_PER_BLOCK))
    for block in range(2):
        fill_normal(normals[block].ravel(), SEEDS[0], block)
    # Tied rows share a draw; these multipliers give them the sum that it stands for.
    e = oracles.pieces(fit).e
    share = e / np.sqrt(np.bincount(pattern, e**2))[pattern]
    multipliers = np.hstack(normals)[pattern] * share[:, None]
    statistic, null = oracles.su_wei(fit, multipliers, supremum == "observed")
    assert found.outcome.statistic[0] == pytest.approx(statistic, rel=1e-7)
    np.testing.assert_allclose(found.last_null_suprema / np.sqrt(len(e)), null, rtol=1e-7)
    assert found.outcome.pvalue[0] == (1 + (null >= statistic).sum()) / (1 + draws)


@shapes
@pytest.mark.parametrize("supremum", ["grid", "observed"])
def test_su_wei(covariates, ties, supremum):
    check_su_wei(glm(*simulate(n=31, covariates=covariates, ties=ties)), supremum)


@families
def test_su_wei_in_every_family(family, link):
    check_su_wei(glm(*simulate(family, link, 50), family, link), "grid")


def test_su_wei_with_ties_has_the_law_of_a_draw_for_each_row():
    y, X = simulate(n=90, covariates=2, ties=True)
    fit = glm(y, X, offset=np.random.default_rng(1).choice([0, 0.5], 90))
    ours = su_wei(as_model(fit).fits, SuWei(5000)).last_null_suprema / np.sqrt(90)
    theirs = oracles.su_wei(fit, np.random.default_rng(2).normal(size=(90, 5000)))[1]
    assert stats.ks_2samp(ours, theirs).pvalue > 0.001


def test_stopping_early_keeps_the_decision():
    stopped = 0
    for seed in range(60):
        y, X = simulate(covariates=1, seed=seed)
        fits = as_model(glm(y + np.rint(2 * X[:, 1] ** 2), X)).fits
        full = su_wei(fits, SuWei())
        early = su_wei(fits, SuWei(), stop_early=True)
        observed = full.last_process.suprema(full.last_process.residuals)
        reached = 1 + np.flatnonzero(full.last_null_suprema >= observed)  # the draws' numbers
        assert (early.outcome.pvalue <= 0.05) == (full.outcome.pvalue <= 0.05)
        assert early.outcome.pvalue == (
            50 / reached[49] if len(reached) >= 50 else full.outcome.pvalue
        )
        stopped += len(early.last_null_suprema) < 999
    assert 0 < stopped < 60


@shapes
@pytest.mark.parametrize("normalisation", ["variance", "original"])
@may_warn("distinct linear predictors")
def test_stute_zhu(covariates, ties, normalisation):
    fit = glm(*simulate(covariates=covariates, ties=ties))
    result = ghlsim.stute_zhu_test(fit, percentile=0.7, normalisation=normalisation)
    expected = oracles.stute_zhu(fit, 0.7, original=normalisation == "original")
    assert result.statistic == pytest.approx(expected, rel=1e-6)


@families
@pytest.mark.parametrize("normalisation", ["variance", "original"])
def test_stute_zhu_in_every_family(family, link, normalisation):
    fit = glm(*simulate(family, link), family, link)
    bandwidth = np.ptp(oracles.pieces(fit).eta) / 30
    result = ghlsim.stute_zhu_test(
        fit, percentile=0.8, bandwidth=bandwidth, normalisation=normalisation
    )
    expected = oracles.stute_zhu(fit, 0.8, bandwidth, normalisation == "original")
    assert result.statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("unit", [0.01, 1, 1000])
def test_stute_zhu_does_not_depend_on_the_responses_unit(unit):
    data = sm.datasets.statecrime.load_pandas().data
    fit = smf.ols(f"I({unit} * murder) ~ poverty + hs_grad + single + urban", data).fit()
    with pytest.warns(ghlsim.GofWarning, match="51 distinct"):
        result = ghlsim.stute_zhu_test(fit)
    assert round(result.pvalue, 4) == 0.0652
    assert result.bandwidth == pytest.approx(0.5 * np.std(fit.fittedvalues) / np.sqrt(51))


@pytest.mark.parametrize(
    "family, link", [pair for pair in PAIRS if "ga" in pair[0] and pair[0] != "negative_binomial"]
)
def test_stute_zhu_is_free_of_units_under_any_link(family, link):
    y, X = simulate(family, link, 200)
    first, second = (ghlsim.stute_zhu_test(glm(unit * y, X, family, link)) for unit in (1, 30))
    assert first.pvalue == pytest.approx(second.pvalue, rel=1e-6)


def test_stute_zhu_takes_the_highest_percentile_that_works():
    fit = glm(*simulate(n=50, covariates=3))
    # Four coefficients need four rows from the quantile's own up; 0.95 leaves exactly those.
    assert ghlsim.stute_zhu_test(fit).percentile == 0.95
    with pytest.raises(ghlsim.InfeasibleTestError, match="lower percentile"):
        ghlsim.stute_zhu_test(fit, percentile=0.98)


def test_brownian_law():
    points = upper_tail(np.array([0, 1.196, 1.656, 2.787]))
    np.testing.assert_allclose(points, [1, 0.10, 0.05, 0.01], rtol=1e-3)
    below, above = upper_tail(np.array([6 - 1e-12, 6]))  # where the two formulas meet
    assert below == pytest.approx(above, rel=1e-9)
    # Far out, the first term Z² 4/π² of the series dominates, up to a factor √(4/π).
    x = np.array([100.0, 500.0])
    ratio = upper_tail(x) / (np.sqrt(4 / np.pi) * stats.chi2.sf(x * np.pi**2 / 4, 1))
    assert (np.abs(ratio - 1) < 0.1 / x).all()


def test_tiny_pvalues_keep_their_digits():
    y, X = simulate(n=2000, covariates=1)
    fit = glm(y + np.rint(6 * X[:, 1] ** 2), X)
    result = ghlsim.ghl_test(fit)
    assert 0 < result.pvalue < 1e-100
    assert np.log(result.pvalue) == pytest.approx(stats.chi2.logsf(result.statistic, 9))
    assert 0 < ghlsim.stute_zhu_test(fit).pvalue < 1e-20
