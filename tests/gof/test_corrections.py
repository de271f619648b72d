"""The test of zeros with alpha estimated, Osius-Rojek's centre, and the bootstrap's other draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from models import glm, may_warn, run, setting, simulate
from scipy import special, stats

import ghlsim
from ghlsim.glm.resample.resamplers import Resampler
from ghlsim.glm.resample.special_draws import (
    with_own_residuals,
    with_shrunk_predictor,
    with_weighted_dispersion,
)
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.methods.zeros import information_on_size

pytestmark = may_warn("Use bootstrap")
ESTIMATED_ALPHA = {"terms": ["x"], "family": "negative_binomial", "alpha": "estimated"}


@given(st.floats(-3, 2.5), st.floats(-3, 1))
def test_the_information_is_the_variance_of_the_score(log_mean, log_alpha):
    mu, size = 10**log_mean, 10**-log_alpha
    law = stats.nbinom(size, size / (size + mu))
    y = np.arange(law.isf(1e-15) + 5)
    harmonic = np.r_[0, np.cumsum(1 / (size + y[:-1]))]  # ψ(y + size) − ψ(size)
    score = harmonic - np.log1p(mu / size) + (mu - y) / (mu + size)
    ours = information_on_size(np.array([mu / (mu + size)]), np.array([size]))
    assert ours[0] == pytest.approx(law.pmf(y) @ score**2, rel=1e-4)


def test_zeros_follows_the_delta_method_in_all_the_parameters():
    y, X = simulate("negative_binomial", n=300)
    fit = sm.NegativeBinomial(y, X).fit(disp=0, method="newton")

    def chances(parameters):
        alpha, mu = parameters[-1], np.exp(X @ parameters[:-1])
        return stats.nbinom.pmf(np.arange(200)[:, None], 1 / alpha, 1 / (1 + alpha * mu))

    p, steps = chances(fit.params), 1e-5 * np.eye(4)
    slopes = np.array([chances(fit.params + h) - chances(fit.params - h) for h in steps]) / 2e-5
    information = np.einsum("aki,bki->ab", slopes / p, slopes)
    gradient = slopes[:, 0].sum(axis=1)
    variance = p[0] @ (1 - p[0]) - gradient @ np.linalg.solve(information, gradient)
    expected = ((y == 0).sum() - p[0].sum()) / np.sqrt(variance)
    assert ghlsim.zeros_test(fit).statistic == pytest.approx(expected, rel=1e-4)


def test_the_crabs_have_too_many_zeros(real_data):
    crabs = pd.read_csv(real_data("HorseshoeCrabs.csv"))
    fit = smf.negativebinomial("Sat ~ Width", crabs).fit(disp=0)
    assert ghlsim.zeros_test(fit).statistic == pytest.approx(5.004, abs=1e-3)
    assert ghlsim.diagnose(fit).suspect == "zeros"


@pytest.mark.slow
def test_zeros_has_its_level_and_its_power_with_alpha_estimated():
    study = setting(
        n=300,
        vary={"J": [0, 0.25]},
        mean="exp(1.1 + 0.1 * x)",
        response={"dist": "negative_binomial", "alpha": 0.3, "zero_inflation": "J"},
        fit=ESTIMATED_ALPHA,
    )
    rates = run(study, tests=["zeros", "combined"], replicates=1000).rates
    rates = rates.set_index(["scenario", "test"])["rate"]
    assert rates["J=0"].between(0.03, 0.07).all() and (rates["J=0.25"] > 0.7).all()


@pytest.mark.slow
def test_osius_rojek_holds_its_level_on_binary_rows_unless_it_is_the_textbooks():
    study = setting(
        n=500,
        covariates={"x": {"dist": "normal", "size": 3}},
        mean="expit(0.25 * sum(x))",
        response={"dist": "binomial"},
        fit={"terms": ["x"], "family": "binomial"},
        test_options={"textbook": {"test": "osius_rojek", "centre": "textbook"}},
    )
    corrected, textbook = run(study, tests=["osius_rojek", "textbook"], replicates=1000).rates.rate
    assert 0.03 < corrected < 0.07 and textbook > 0.8


def test_a_wrong_centre_is_refused():
    with pytest.raises(ghlsim.GhlsimError, match="textbook"):
        ghlsim.osius_rojek_test(glm(*simulate("binomial", "logit"), "binomial", "logit"), centre=0)


def skewed_least_squares(n=200):
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.lognormal(size=(n, 2)))
    return X.sum(axis=1) + rng.lognormal(size=n), X


def test_least_squares_draws_its_own_residuals_and_says_so():
    y, X = skewed_least_squares()
    weights = np.tile([1.0, 4.0], 100)
    fit = sm.WLS(y, X, weights=weights).fit()
    leverage = sm.OLS(fit.model.wendog, fit.model.wexog).fit().get_influence().hat_matrix_diag
    pool = fit.wresid / np.sqrt(1 - leverage)
    resampler = with_own_residuals(Resampler.of(as_model(fit).fits))
    errors = resampler.distribution.draw(Streams((0,), range(300))) - fit.fittedvalues
    values, counts = np.unique((errors * np.sqrt(weights)).round(7), return_counts=True)
    assert np.abs(values[:, None] - (pool - pool.mean())).min(axis=1).max() < 1e-6
    assert np.average(values**2, weights=counts) == pytest.approx(pool.var(), rel=0.1)

    result = ghlsim.ghl_test(fit, bootstrap=99, rng=0)
    assert result.bootstrap_distribution == "residuals"
    assert "own residuals, which are not normal" in " ".join(str(result).split())


def test_weak_covariates_are_drawn_from_without_the_noise_in_their_fit():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(200, 10)))
    fit = sm.OLS(0.5 * X[:, 1] + rng.lognormal(size=200), X).fit()
    means = with_own_residuals(Resampler.of(as_model(fit).fits)).distribution.mean
    assert means.mean() == pytest.approx(fit.fittedvalues.mean())
    assert 200 * means.var() == pytest.approx(fit.ess - 10 * fit.scale)


@may_warn("look like sampling weights")
def test_those_draws_do_not_depend_on_the_order_of_rows_or_on_frequencies():
    y, X = skewed_least_squares(100)
    counts = np.arange(100) % 3 + 1
    rows = np.random.default_rng(0).permutation(np.arange(100).repeat(counts))
    compact = glm(y, X, "gaussian", "identity", freq_weights=counts)
    first, second = (
        ghlsim.variance_test(fit, bootstrap=99, rng=0)
        for fit in (compact, sm.OLS(y[rows], X[rows]).fit())
    )
    assert first.bootstrap_distribution == "residuals" and first.pvalue == second.pvalue


@may_warn("look like sampling weights")
def test_normal_errors_and_very_many_observations_keep_normal_draws():
    names = [
        with_own_residuals(Resampler.of(as_model(sm.OLS(*data).fit()).fits)).distribution.name
        for data in (simulate("gaussian", "identity", seed=seed) for seed in range(100))
    ]
    assert names.count("normal") >= 97
    many = glm(*skewed_least_squares(), "gaussian", "identity", freq_weights=np.full(200, 10**6))
    assert ghlsim.ghl_test(many, bootstrap=19).bootstrap_distribution == "normal"


def logistic(n, slopes, intercept=True, offset=None):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, slopes))
    y = rng.binomial(1, special.expit(X.sum(axis=1) / np.sqrt(slopes) - 0.5))
    return glm(y, sm.add_constant(X) if intercept else X, "binomial", "logit", offset=offset)


@pytest.mark.parametrize("offset", [np.zeros(200), np.linspace(-1, 1, 200)])
@pytest.mark.parametrize("intercept", [True, False])
def test_refits_of_a_wide_models_draws_are_as_spread_out_as_its_own(intercept, offset):
    fit = logistic(200, 35, intercept, offset)
    plain = Resampler.of(as_model(fit).fits)
    shrunk = with_shrunk_predictor(plain)
    own = fit.model.exog @ fit.params

    def spread(resampler):
        draws = resampler.refit(Streams((0,), range(100)))
        return (
            np.median(
                (draws.eta - (0 if draws.data.offset is None else draws.data.offset)).std(axis=1)
            )
            / own.std()
        )

    assert spread(plain) > 1.3 and spread(shrunk) == pytest.approx(1, abs=0.15)
    drawn_from = special.logit(shrunk.distribution.mean) - offset
    assert np.corrcoef(drawn_from, own)[0, 1] == pytest.approx(1)
    if intercept:
        assert shrunk.distribution.mean.mean() == pytest.approx(fit.model.endog.mean())
    else:
        assert np.ptp(drawn_from / own) < 1e-4


def test_only_a_wide_model_is_shrunk_and_it_says_so():
    for slopes, is_shrunk in [(12, False), (35, True)]:
        text = " ".join(str(ghlsim.ghl_test(logistic(200, slopes), bootstrap=19, rng=0)).split())
        assert ("predictor shrunk by" in text) == is_shrunk


def quasi_poisson(seed, exposure_spread, log_mean=0):
    rng = np.random.default_rng(seed)
    X = sm.add_constant(rng.normal(size=150))
    offset = log_mean + exposure_spread * rng.normal(size=150)
    y = rng.poisson(rng.gamma(np.exp(offset + 0.3 * X[:, 1]) / 7, 7))  # its variance is 8 μ
    return as_model(glm(y, X, scale="X2", offset=offset)).fits


def test_sparse_counts_are_drawn_with_a_more_precise_dispersion():
    fits = [quasi_poisson(seed, exposure_spread=1.5) for seed in range(100)]
    pearson = np.log([fit.dispersion[0] / 8 for fit in fits])
    drawn_with = [with_weighted_dispersion(Resampler.of(fit)) for fit in fits]
    weighted = np.log([resampler.fit.dispersion[0] / 8 for resampler in drawn_with])
    assert np.mean(weighted**2) < 0.7 * np.mean(pearson**2)
    assert "weighted estimate of the dispersion" in drawn_with[0].source

    even = Resampler.of(quasi_poisson(0, exposure_spread=0, log_mean=2))
    assert with_weighted_dispersion(even) is even
