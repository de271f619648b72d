"""Su-Wei's draws in single precision give the counts of double precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import glm, simulate

from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.methods.su_wei import first_process
from ghlsim.kernels import su_wei
from ghlsim.kernels.variates import fill_normal

SEED = np.uint64(5)


def test_rough_normals_are_the_same_stream():
    rough, exact = np.empty(400_000, np.float32), np.empty(400_000)
    su_wei.fill_rough_normal(rough, SEED, 3)
    fill_normal(exact, SEED, 3)
    np.testing.assert_allclose(rough, exact, rtol=0, atol=5e-5)


def process(family="poisson", link="log", unit=1, supremum="auto", **shape):
    y, X = simulate(family, link, **shape)
    return first_process(as_model(glm(y * unit, X, family, link)).fits, supremum)


@given(st.integers(1, 3), st.booleans(), st.sampled_from(["auto", "observed"]), st.integers(0, 99))
def test_a_draw_next_to_the_observed_value_is_counted_exactly(covariates, ties, supremum, seed):
    found = process(n=40, covariates=covariates, ties=ties, supremum=supremum, seed=seed)
    exact = found.null_suprema(SEED, 150)
    for observed in (exact[seed], np.nextafter(exact[seed], np.inf)):
        screened = found.screened_null_suprema(SEED, 150, observed, enough=151)
        np.testing.assert_array_equal(screened >= observed, exact >= observed)


@pytest.mark.parametrize(
    "model",
    [
        {"n": 50_000, "covariates": 1},
        {"n": 300, "family": "binomial", "link": "cloglog"},
        {"n": 12, "covariates": 3},
        {"family": "gamma", "unit": 1e-6},
        {"family": "gamma", "unit": 1e30},
    ],
)
def test_the_error_is_well_inside_the_margin(model):
    found = process(**model)
    unit = su_wei.in_single_precision(found.spread, found.score, found.effect)[0]
    rough = found.screened_null_suprema(SEED, 128, observed=np.inf, enough=129)
    error = np.abs(rough - found.null_suprema(SEED, 128)).max()
    assert 0 < error < su_wei.NEAR / 10 * unit
