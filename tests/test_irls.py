import numpy as np
import pytest
import statsmodels.api as sm
from models import PAIRS, family_of, glm, simulate

from ghlsim.glm import status as why
from ghlsim.glm.batch import GlmData, take
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.negative_binomial import fit_with_alpha


def batch(samples):
    return GlmData(np.array([X.T for _, X in samples]), np.array([y for y, _ in samples]))


@pytest.mark.parametrize("family, link", PAIRS)
def test_matches_statsmodels(family, link):
    samples = [simulate(family, link, 120, 3, seed=seed) for seed in range(6)]
    fits = fit_batch(batch(samples), family_of(family, link))
    assert set(fits.status) == {why.OK}
    for r, sample in enumerate(samples):
        expected = glm(*sample, family, link)
        assert (np.abs(fits.coefficients[r] - expected.params) < 1e-6 * expected.bse).all()
        assert fits.dispersion[r] == pytest.approx(expected.scale)


def test_matches_statsmodels_on_a_wide_and_long_design():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(5000, 22)) + rng.normal(size=(5000, 1)) * 3)
    y = rng.poisson(np.exp(X.mean(axis=1) / 5)).astype(float)
    fits = fit_batch(batch([(y, X)]), family_of("poisson", "log"))
    np.testing.assert_allclose(fits.coefficients[0], glm(y, X).params, atol=1e-9)


@pytest.mark.parametrize("family, link, start", [("poisson", "log", -8), ("binomial", "logit", 6)])
def test_halves_steps_that_overshoot(family, link, start):
    y, X = simulate(family, link)
    # From here, a full step overflows the one mean and sends the other to its far end.
    fits = fit_batch(
        batch([(y, X)]), family_of(family, link), start=np.full((1, len(y)), float(start))
    )
    np.testing.assert_allclose(fits.coefficients[0], glm(y, X, family, link).params, atol=1e-7)


def test_a_bad_replicate_is_reported_and_affects_no_other():
    samples = [simulate("binomial", "logit", seed=seed) for seed in range(6)]
    samples[1] = ((samples[1][1][:, 1] > 0).astype(float), samples[1][1])
    samples[2][1][3, 1] = np.nan
    samples[3][0][0] = 2
    samples[4][1][:, 1:] = 0
    data, family = batch(samples), family_of("binomial", "logit")
    fits = fit_batch(data, family)
    assert list(fits.status) == [
        why.OK,
        why.SEPARATED,
        why.BAD_DATA,
        why.BAD_DATA,
        why.CONSTANT_MEAN,
        why.OK,
    ]
    for r in (0, 5):
        np.testing.assert_array_equal(
            fits.mu[r], fit_batch(take(data, np.array([r])), family).mu[0]
        )


@pytest.mark.parametrize("link", ["sqrt", "identity"])
def test_a_maximum_on_the_boundary_is_reported(link):
    x = np.linspace(0, 1, 40)
    fits = fit_batch(
        batch([(np.where(x > 0.6, np.rint(20 * x), 0), sm.add_constant(x))]),
        family_of("poisson", link),
    )
    assert fits.status[0] == why.BOUNDARY


def test_negative_binomial_alpha_matches_statsmodels():
    y, X = simulate("negative_binomial", "log", 300)
    fits, family = fit_with_alpha(batch([(y, X)]), family_of("negative_binomial", "log"))
    expected = sm.NegativeBinomial(y, X).fit(method="newton", disp=0).params
    np.testing.assert_allclose([*fits.coefficients[0], family.functions.alpha], expected, rtol=1e-6)
