"""Fits that are written unusually get the right number, or an error whose remedy gives it."""

import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import assert_same, glm, simulate
from scipy import sparse

import ghlsim
from ghlsim import GhlsimError

y, X = simulate(n=120)
TRIALS = np.arange(120) % 17 + 13
SUCCESSES = np.random.default_rng(0).binomial(TRIALS, 0.4 + 0.2 * X[:, 1])
COUNTS = np.c_[SUCCESSES, TRIALS - SUCCESSES]
BINARY = 1.0 * (y > 4)


def quietly(work):
    with warnings.catch_warnings(action="ignore"):
        return work()


@pytest.mark.parametrize(
    "scale, options", [(None, {}), ("X2", {}), (None, {"dispersion": "estimated"})]
)
@pytest.mark.parametrize("family, link", [("binomial", "logit"), ("poisson", "log")])
def test_denominators_given_as_frequency_weights(family, link, scale, options):
    odd, right = (
        glm(SUCCESSES / TRIALS, X, family, link, scale, **{kind: TRIALS})
        for kind in ("freq_weights", "var_weights")
    )
    assert_same(odd, right, **options)


def test_rounded_proportions_as_frequency_weights():
    rounded = (SUCCESSES / TRIALS).round(3)
    with pytest.raises(GhlsimError, match=r"as var_weights=.*dispersion='estimated'"):
        ghlsim.ghl_test(glm(rounded, X, "binomial", "logit", freq_weights=TRIALS))
    with pytest.warns(ghlsim.GofWarning, match="far too small: give it as var_weights"):
        ghlsim.ghl_test(glm(rounded, X, "binomial", "logit", "X2", freq_weights=TRIALS))
    remedied = ghlsim.ghl_test(
        glm(rounded, X, "binomial", "logit", var_weights=TRIALS), dispersion="estimated"
    )
    right = ghlsim.ghl_test(glm(COUNTS, X, "binomial", "logit", "X2"))
    assert remedied.statistic == pytest.approx(right.statistic, rel=0.02)


@pytest.mark.parametrize(
    "family", [sm.families.Binomial, sm.families.Poisson, sm.families.Gaussian]
)
def test_a_replaced_variance_is_used(family):
    own = family()
    own.variance = lambda mu: mu**2 * (1 - mu) ** 2
    fit = sm.GLM((SUCCESSES + 0.5) / (TRIALS + 1), X, family=own).fit(
        scale="X2", tol_criterion="params", tol=1e-12
    )
    result, literal = ghlsim.ghl_test(fit, grouping="size"), oracles.grouped(fit, 10, "size")
    assert (result.statistic, result.df) == (pytest.approx(literal.ghl, rel=1e-5), literal.df)
    assert ghlsim.variance_test(fit).statistic == pytest.approx(
        oracles.directed(fit)["variance"]()[0], rel=1e-3
    )
    assert "own variance function" in " ".join(str(ghlsim.diagnose(fit)).split())


@pytest.mark.parametrize("scale", [1.0, 4.0])
def test_least_squares_with_a_fixed_scale(scale):
    weights = np.linspace(0.1, 0.3, 120)
    fit = sm.WLS(y, X, weights).fit(cov_type="fixed scale", cov_kwds={"scale": scale})
    assert_same(fit, glm(y, X, "gaussian", "identity", scale, var_weights=weights))


@pytest.mark.parametrize(
    "model, keyword",
    [
        (sm.Logit, "freq_weights"),
        (sm.Poisson, "var_weights"),
        (sm.OLS, "offset"),
        (sm.Probit, "exposure"),
    ],
)
def test_keywords_that_statsmodels_ignores(model, keyword):
    options = {} if model is sm.OLS else {"disp": 0}
    odd = quietly(lambda: model(BINARY, X, **{keyword: TRIALS}).fit(**options))
    assert_same(odd, model(BINARY, X).fit(**options))


@pytest.mark.parametrize(
    "values, event", [(y > 4, "y = False"), (np.where(y > 4, "yes", "no"), "y = no")]
)
def test_the_result_names_the_event(values, event):
    fit = smf.glm(
        "y ~ x", pd.DataFrame({"y": values, "x": X[:, 1]}), family=sm.families.Binomial()
    ).fit()
    assert f"the event is {event}" in ghlsim.ghl_test(fit).model


@pytest.mark.parametrize("extra", [X[:, 1:].sum(axis=1)[:, None], np.eye(3)[np.arange(120) % 3]])
def test_redundant_columns(extra):
    design = np.c_[X, extra]
    right = glm(y, design[:, :-1])
    model = sm.GLM(y, design, sm.families.Poisson())
    # With a redundant column, the default solver can wander off the maximum again.
    at_maximum = quietly(lambda: model.fit(tol=0, maxiter=12, wls_method="pinv"))
    assert at_maximum.llf == pytest.approx(right.llf)
    at_maximum._results.converged = False
    assert_same(at_maximum, right)
    with pytest.raises(GhlsimError, match=f"x{design.shape[1] - 1} only repeats the other columns"):
        ghlsim.ghl_test(quietly(lambda: sm.GLM(y, design, sm.families.Poisson()).fit(maxiter=1)))


@pytest.mark.parametrize("rare, columns", [("c", "g[T.c]"), ("a", "g[T.b], g[T.d]")])
def test_a_rare_level_without_events_is_named(rare, columns):
    data = pd.DataFrame({"y": BINARY, "x": X[:, 1], "g": ["b", "d"] * 60})
    data.loc[[5, 8], ["y", "g"]] = 0, rare
    with pytest.raises(GhlsimError) as caught:
        ghlsim.ghl_test(quietly(lambda: smf.logit("y ~ x + g", data).fit(disp=0)))
    assert f"rows 5, 8, set apart by {columns}." in str(caught.value)
    assert ghlsim.ghl_test(smf.logit("y ~ x + g", data.drop([5, 8])).fit(disp=0)).df == 9


def test_single_precision():
    assert_same(
        glm(COUNTS.astype("float32"), X, "binomial", "logit"), glm(COUNTS, X, "binomial", "logit")
    )
    rates = y * 7 / TRIALS
    assert_same(
        glm(rates.astype("float32"), X, var_weights=TRIALS.astype("float32")),
        glm(rates, X, var_weights=TRIALS),
    )


def test_two_responses_and_a_shared_family():
    with pytest.raises(GhlsimError, match="several responses"):
        ghlsim.ghl_test(sm.OLS(np.c_[y, y**2], X).fit())
    family = sm.families.Binomial()
    first = sm.GLM(COUNTS, X, family).fit(scale="dev")
    sm.GLM(COUNTS[:50], X[:50], family).fit()
    assert_same(first, glm(COUNTS, X, "binomial", "logit", "dev"))


def test_a_fit_that_is_not_what_its_model_says_is_refused():
    changed = glm(y, X)
    changed._results._cache["mu"] = changed.mu * 1.01
    with pytest.raises(GhlsimError, match="fitted means are not"):
        ghlsim.ghl_test(changed)
    reweighted = sm.WLS(y, X, np.ones(120)).fit()
    assert reweighted.ssr
    reweighted.model.weights = np.full(120, 2.0)
    with pytest.raises(GhlsimError, match="variances or weights are not"):
        ghlsim.ghl_test(reweighted)


def test_from_arrays_takes_what_people_have():
    fit, frame = glm(y, X), pd.DataFrame(X, columns=["const", "a", "b"])
    labelled = pd.Series(fit.params, ["(Intercept)", "a", "b"])
    for design, coefficients in [
        (sparse.csc_matrix(X), fit.params),
        (frame, labelled[::-1]),
        (frame, labelled[::-1].to_dict()),
    ]:
        assert_same(ghlsim.from_arrays(y, design, coefficients, family="poisson"), fit)
    for words, (response, design) in {
        "column of ones": (y, X[:, 1:]),
        "y has missing": (pd.Series([pd.NA, *y[1:]], dtype="Float64"), X),
        "X has missing": (
            y,
            frame.astype("Float64").where(frame.index.to_series() != 3, pd.NA, axis=0),
        ),
    }.items():
        with pytest.raises(GhlsimError, match=words):
            ghlsim.from_arrays(response, design, fit.params, family="poisson")
