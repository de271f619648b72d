"""Drawing from a fit, and refitting as it was fitted."""

import numpy as np
import pytest
import statsmodels.api as sm
from models import PAIRS, glm, simulate

import ghlsim
from ghlsim.glm.resample.resamplers import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.user.statsmodels_fits import as_model

WEIGHTS = np.tile([0.5, 1.0, 3.0], 20)
TRIALS = np.tile([5, 8, 20], 20)


def streams(count):
    return Streams(("test",), range(count))


def litters(scale=None, **data):
    X = simulate(n=60)[1]
    y = np.random.default_rng(0).binomial(TRIALS, 0.4 + 0.2 * X[:, 1])
    return glm(np.c_[y, TRIALS - y], X, "binomial", "logit", scale, **data)


def weighted(name, link="log", scale=None):
    return glm(*simulate(name, link, 60), name, link, scale, var_weights=WEIGHTS)


def tweedie(power):
    y, X = simulate("gamma", "log", 60)
    family = sm.families.Tweedie(var_power=power)
    return sm.GLM(y, X, family=family, var_weights=WEIGHTS).fit(tol=1e-12)


def proportions():
    y, X = simulate("gamma", "log", 60)
    return glm(y / (y + 5), X, "binomial", "logit", "X2")


LAWS = [
    ("normal", lambda: weighted("gaussian", "identity")),
    ("gamma", lambda: weighted("gamma")),
    ("inverse Gaussian", lambda: weighted("inverse_gaussian")),
    ("Poisson", lambda: weighted("poisson")),
    ("negative binomial", lambda: weighted("poisson", scale=3.0)),
    ("scaled Poisson", lambda: weighted("poisson", scale=0.4)),
    ("negative binomial", lambda: weighted("negative_binomial")),
    ("negative binomial", lambda: weighted("negative_binomial", scale=2.0)),
    ("scaled negative binomial", lambda: weighted("negative_binomial", scale=0.3)),
    ("binomial", litters),
    ("beta-binomial", lambda: litters(2.5)),
    ("scaled binomial", lambda: litters(0.7)),
    ("scaled beta-binomial", lambda: litters(var_weights=WEIGHTS)),
    ("beta", proportions),
    ("normal", lambda: tweedie(0)),
    ("scaled Poisson", lambda: tweedie(1)),
    ("compound Poisson-gamma", lambda: tweedie(1.3)),
    ("gamma", lambda: tweedie(2.5)),
    ("inverse Gaussian", lambda: tweedie(3)),
]


@pytest.mark.slow
@pytest.mark.parametrize("name, make", LAWS, ids=[name for name, _ in LAWS])
def test_draws_have_the_fits_mean_and_variance(name, make):
    fit = make()
    fits = as_model(fit).fits
    law, model = Resampler.of(fits).distribution, fit.model
    variance = fits.dispersion[0] * model.family.variance(fit.mu) / model.iweights / model.n_trials
    z = (law.draw(streams(20_000)) - fit.mu) / np.sqrt(variance)
    assert law.name == name
    for values, expected in [(z, 0), (z**2, 1)]:
        errors = (values.mean(axis=0) - expected) / values.std(axis=0) * np.sqrt(len(z))
        assert np.abs(errors).max() < 5 and abs(errors.mean()) < 4 / np.sqrt(60)


def test_a_variance_that_no_proportion_has():
    binary = glm(*simulate("binomial", "logit"), "binomial", "logit")
    with pytest.raises(ghlsim.InfeasibleTestError, match="more variance than"):
        Resampler.of(as_model(binary, dispersion=2).fits)
    assert (
        Resampler.of(as_model(binary, dispersion="estimated").fits).distribution.name == "binomial"
    )


@pytest.mark.parametrize("name, link", PAIRS)
@pytest.mark.parametrize("scale", [None, "X2", "dev"])
def test_a_draw_is_refitted_as_statsmodels_would(name, link, scale):
    y, X = simulate(name, link, 90)
    offset = np.linspace(0, 0.005, 90)
    draws = Resampler.of(as_model(glm(y, X, name, link, scale, offset=offset)).fits).refit(
        streams(3)
    )
    order = np.argsort(X[:, 1])
    expected = glm(draws.data.y[2], X[order], name, link, scale, offset=offset[order])
    np.testing.assert_allclose(draws.coefficients[2], expected.params, atol=1e-6)
    assert draws.dispersion[2] == pytest.approx(expected.scale)


def test_alpha_is_estimated_again_only_if_it_was():
    y, X = simulate("negative_binomial", "log", 200)
    draws = Resampler.of(as_model(sm.NegativeBinomial(y, X).fit(disp=0)).fits).refit(streams(3))
    expected = (
        sm.NegativeBinomial(draws.data.y[1], X[np.argsort(X[:, 1])])
        .fit(method="newton", disp=0)
        .params[-1]
    )
    assert draws.family.parameter_value[1, 0] == pytest.approx(expected)
    known = Resampler.of(as_model(glm(y, X, "negative_binomial")).fits).refit(streams(3))
    assert known.family.parameter_value == 0.3
