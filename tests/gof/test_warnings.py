"""Each warning names its cause, and following its advice clears it."""

import numpy as np
import pytest
import statsmodels.api as sm
from models import glm, simulate

import ghlsim
from ghlsim import GofWarning, ghl_test, naive_hl_test, stute_zhu_test, su_wei_test
from ghlsim.glm.resample.resamplers import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.scores.projection import Projection


def normals(n, columns):
    rng = np.random.default_rng(0)
    return rng, sm.add_constant(rng.normal(size=(n, columns)))


def logistic(n, slopes, intercept=0.0):
    rng, X = normals(n, slopes)
    chance = 1 / (1 + np.exp(-intercept - X[:, 1:].sum(axis=1) / np.sqrt(slopes)))
    return glm(rng.binomial(1, chance), X, "binomial", "logit")


def poisson(n, slopes):
    rng, X = normals(n, slopes)
    return glm(rng.poisson(np.exp(1 + X[:, 1:].sum(axis=1) / 10)), X)


def exposed():
    rng, X = normals(300, 2)
    exposure = rng.lognormal(2, 1.5, 300)
    y = rng.poisson(exposure * np.exp(X @ [0, 0.3, 0.2]) * rng.gamma(1 / 3, 3, 300))
    return sm.NegativeBinomial(y, X, exposure=exposure).fit(disp=0)


def table():
    X = np.c_[np.eye(4).repeat(4, axis=0), np.tile(np.eye(4), (4, 1))[:, 1:]]
    return glm(np.random.default_rng(0).poisson(33, 16), X)


CAUSES = [
    (ghl_test, exposed, "group totals are skewed"),
    (ghl_test, lambda: logistic(500, 50), "51 coefficients are many"),
    (ghl_test, lambda: logistic(16, 1), "events' worth of information, too little"),
    (ghl_test, lambda: sm.OLS(*simulate(n=30)).fit(), "27 residual degrees"),
    (naive_hl_test, lambda: poisson(100, 30), "do not allow for 31 coefficients"),
    (su_wei_test, table, "as in a small table"),
    (su_wei_test, exposed, "dominate"),
    (su_wei_test, lambda: poisson(100, 6), "observed rows"),
    (stute_zhu_test, lambda: poisson(100, 12), "100 distinct linear predictors for 13"),
]


@pytest.mark.parametrize("test, make, words", CAUSES, ids=[words for *_, words in CAUSES])
def test_a_doubt_points_to_the_bootstrap_which_settles_it(test, make, words):
    with pytest.warns(GofWarning) as caught:
        result = test(make())
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert words in " ".join(result.warnings)
    assert all(warning.endswith("Use bootstrap=999.") for warning in result.warnings)
    assert test(make(), bootstrap=99, rng=0).warnings == ()


def test_the_bootstrap_does_not_give_su_wei_power():
    for draws in (0, 19):
        with pytest.warns(GofWarning, match="next to no power.*bootstrap=999"):
            su_wei_test(poisson(200, 20), bootstrap=draws)


@pytest.mark.parametrize(
    "make", [lambda: logistic(100, 2), lambda: logistic(2000, 2, -4), lambda: poisson(100, 2)]
)
def test_easy_designs_get_no_warning(make):
    table = ghlsim.gof_tests(make(), rng=0).dropna(subset="pvalue")
    assert len(table) >= 4 and set(table["note"]) == {""}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "negative_binomial", "tweedie", "inverse_gaussian"])
def test_the_measures_agree_with_simulation(family):
    fit = glm(*simulate(family, n=40), family, scale=1.0, var_weights=np.tile([4.0, 9.0], 20))
    fits = as_model(fit).fits
    weights, measures = fit.model.var_weights, FitMeasures(fits)
    residuals = weights * (
        Resampler.of(fits).distribution.draw(Streams((0,), range(10**5))) - fit.mu
    )
    total, squares = residuals.sum(axis=1), (residuals**2).sum(axis=1)
    assert measures.skewness[0] == pytest.approx(np.mean(total**3) / total.var() ** 1.5, abs=0.04)
    assert measures.squares_error[0] == pytest.approx(squares.std() / squares.mean(), rel=0.1)
    leverage = fit.get_influence(observed=False).hat_matrix_diag
    np.testing.assert_allclose(Projection(fits).leverage[0], leverage, rtol=1e-6)
