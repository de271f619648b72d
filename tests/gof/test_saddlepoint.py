"""The p-values of skewed scores, against exact tails and a literal saddlepoint."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from models import assert_identical, family_of, glm, may_warn, run, setting, simulate
from scipy import optimize, special, stats

import ghlsim
from ghlsim.gof.scores import saddlepoint

pytestmark = may_warn("Use bootstrap")
TILTED = ["binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian"]
DISPERSIONS = {"gamma": 0.8, "inverse_gaussian": 0.3}


def skewed_fit(family, weights=1.0, scale=None, n=400):
    """Two rare flags, which occur together in three rows with large responses."""
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(n), np.arange(n) < 40, (np.arange(n) + 3) % n >= n - 37]
    X[:3, 2] = 1
    weights = np.broadcast_to(weights, n).astype(float)
    if family == "binomial":
        y = rng.binomial(weights.astype(int), 0.03)
        y[:2] = np.ceil(weights[:2] * 0.6)
        return glm(np.c_[y, weights - y], X, family, "logit", scale)
    if family in DISPERSIONS:
        y = rng.gamma(weights / 0.8, 0.8 / weights)
        y[:3] = 4.5
    else:
        y = rng.poisson(0.1 * weights) / weights
        y[:3] = 1
    return glm(y, X, family, "log", scale, var_weights=weights)


def product_score(fit):
    """Return the a of Σ a (y − μ), which has variance 1, and its observed value."""
    X, mu, family = fit.model.exog, fit.mu, fit.model.family
    v = fit.scale * family.variance(mu) / (fit.model.var_weights * fit.model.n_trials)
    scale = family.link.inverse_deriv(family.link(mu)) / np.sqrt(v)
    left = sm.OLS(X[:, 1] * X[:, 2] * scale, X * scale[:, None]).fit().resid
    a = left / np.linalg.norm(left) / np.sqrt(v)
    return a, abs(a @ (fit.model.endog - mu)), v


def literal_tail(K, s):
    def one_side(K):
        grid = np.linspace(0.01, 60, 3000)
        start = grid[np.nanargmin([K(x) - x * s for x in grid])]
        t = optimize.fminbound(lambda t: K(t) - t * s, start - 0.02, start + 0.02, xtol=1e-9)
        w = np.sqrt(2 * (t * s - K(t)))
        curvature = (K(t + 1e-4) - 2 * K(t) + K(t - 1e-4)) / 1e-8
        return stats.norm.sf(w + np.log(t * np.sqrt(curvature) / w) / w)

    with np.errstate(all="ignore"):
        return one_side(K) + one_side(lambda t: K(-t))


def cumulant_function(family, mu, phi):
    """log E exp(u y) for one observation, from the textbook distributions."""
    return {
        "binomial": lambda u: np.log(1 - mu + mu * np.exp(u)),
        "poisson": lambda u: mu * np.expm1(u),
        "negative_binomial": lambda u: -np.log(1 - 0.3 * mu * np.expm1(u)) / 0.3,
        "gamma": lambda u: -np.log(1 - phi * mu * u) / phi,
        "inverse_gaussian": lambda u: (1 - np.sqrt(1 - 2 * phi * mu**2 * u)) / (phi * mu),
    }[family]


@pytest.mark.parametrize("weights", [1, np.tile([1, 2], 200)], ids=["plain", "weighted"])
@pytest.mark.parametrize("family", TILTED)
def test_each_family_gives_the_literal_saddlepoint(family, weights):
    fit = skewed_fit(family, weights, scale=DISPERSIONS.get(family))
    a, s, _ = product_score(fit)
    one = cumulant_function(family, fit.mu, fit.scale)
    expected = literal_tail(lambda t: (weights * one(a * t / weights) - a * t * fit.mu).sum(), s)
    result = ghlsim.terms_test(fit)
    assert result.statistic == pytest.approx(s**2) and "saddlepoint" in result.method
    assert result.pvalue == pytest.approx(expected, rel=1e-3)
    assert result.pvalue > 1.5 * stats.chi2.sf(s**2, 1)


@pytest.mark.parametrize("family, scale", [("gamma", None), ("poisson", "X2")])
def test_an_estimated_dispersion_takes_the_residuals_own_distribution(family, scale):
    fit = skewed_fit(family, scale=scale)
    a, s, v = product_score(fit)
    residuals = stats.zscore(fit.resid_pearson)

    def K(t):
        values, counts = np.unique((a * np.sqrt(v)).round(9), return_counts=True)
        return counts @ special.logsumexp(t * values[:, None] * residuals, b=1 / 400, axis=1)

    assert ghlsim.terms_test(fit).pvalue == pytest.approx(literal_tail(K, s), rel=0.03)


def test_it_is_near_the_simulated_tail_where_the_normal_one_is_not():
    fit = skewed_fit("gamma", scale=0.8)
    a, s, _ = product_score(fit)
    rng = np.random.default_rng(0)
    scores = 0
    for value, mu in np.unique(np.c_[a, fit.mu].round(9), axis=0):
        rows = np.isclose(a, value).sum()
        scores += value * (rng.gamma(rows / 0.8, 0.8 * mu, 10**6) - rows * mu)
    tail = np.mean(np.abs(scores) >= s)
    assert ghlsim.terms_test(fit).pvalue == pytest.approx(tail, rel=0.1)
    assert stats.chi2.sf(s**2, 1) < tail / 5


@pytest.mark.parametrize("scale", [None, "X2"])
def test_frequencies_give_the_result_of_their_rows(scale):
    fit = skewed_fit("poisson", scale=scale)
    rows, counts = np.unique(np.c_[fit.model.endog, fit.model.exog], axis=0, return_counts=True)
    compact = glm(rows[:, 0], rows[:, 1:], scale=scale, freq_weights=counts)
    assert ghlsim.terms_test(compact).pvalue == pytest.approx(ghlsim.terms_test(fit).pvalue)


@given(st.sampled_from([*TILTED, "gaussian"]), st.floats(0.05, 0.9), st.floats(-3, 0.3))
def test_a_tilted_mean_grows_by_the_variance(name, mu, shift):
    family = family_of(name, "log")
    below, at, above = family.tilted_mean(np.full(3, mu), shift + np.array([-1e-5, 0, 1e-5]))
    assert (above - below) / 2e-5 == pytest.approx(family.variance(np.array([at]))[0], rel=1e-5)
    assert family.tilted_mean(np.array([mu]), np.zeros(1))[0] == pytest.approx(mu)


def test_a_real_term_wins_over_a_larger_skewed_score():
    flags = skewed_fit("poisson")
    x = np.random.default_rng(1).uniform(-1, 1, 400)
    y = flags.model.endog.copy()
    y[:3] = 2
    y[np.argsort(-np.abs(x))[:60:3]] += 1
    fit = glm(y, np.c_[flags.model.exog, x])
    assert "x3²" in ghlsim.terms_test(fit).finding
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(saddlepoint, "MOST_NORMAL_TAIL_ERROR", np.inf)
        assert "x1 × x2" in ghlsim.terms_test(fit).finding


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_ordinary_fits_keep_the_normal_tail(family):
    for seed in range(20):
        result = ghlsim.terms_test(glm(*simulate(family, n=200, seed=seed), family))
        assert result.pvalue == pytest.approx(min(1, 3 * stats.chi2.sf(result.statistic, 1)))
        assert "saddlepoint" not in result.method


def test_link_and_terms_agree_where_they_are_one_test():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-1, 1, 198), -5, 5]
    errors = np.r_[rng.exponential(size=198), 4, 4]
    fit = sm.OLS(x + errors, sm.add_constant(x)).fit()
    link = ghlsim.link_test(fit)
    assert "saddlepoint" in link.method
    assert link.pvalue == pytest.approx(ghlsim.terms_test(fit).pvalue)


RARE_FLAGS = setting(
    n=1500,
    covariates={"x": {"dist": "bernoulli", "p": 0.08, "size": 10}},
    mean="0.06 * exp(0.3 * x[0] - 0.3 * x[1])",
    tests=["terms", "combined"],
)


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [1, "estimated"])
def test_rare_flags_no_longer_get_correct_models_rejected(dispersion, monkeypatch):
    study = RARE_FLAGS | {"fit": {"terms": ["x"], "family": "poisson", "dispersion": dispersion}}
    assert (run(study, replicates=400).rates["rate"] < 0.08).all()
    assert_identical(
        run(study, replicates=20, name="together").replicates,
        run(study, replicates=20, chunk_size=1, name="singly").replicates,
    )
    monkeypatch.setattr(saddlepoint, "MOST_NORMAL_TAIL_ERROR", np.inf)
    assert run(study, replicates=400, name="normal").rates["rate"][0] > 0.1
