import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from models import PAIRS, family_of, glm, simulate
from scipy import stats

from ghlsim.glm import fit as fitter
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.status import BAD_DATA, BOUNDARY, CONSTANT_MEAN, OK, SEPARATED
from ghlsim.kernels.overdispersion import best_alphas


def fit_batch(data, family, start=None, **estimation):
    return fitter.fit_batch(data, family, Estimation(**estimation), start)


def batch(samples):
    return GlmData(np.array([X.T for _, X in samples]), np.array([y for y, _ in samples]))


@pytest.mark.parametrize("family, link", PAIRS)
def test_matches_statsmodels(family, link):
    samples = [simulate(family, link, 120, 3, seed=seed) for seed in range(6)]
    fits = fit_batch(batch(samples), family_of(family, link))
    assert set(fits.status) == {OK}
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
        OK,
        SEPARATED,
        BAD_DATA,
        BAD_DATA,
        CONSTANT_MEAN,
        OK,
    ]
    for r in (0, 5):
        np.testing.assert_array_equal(fits.mu[r], fit_batch(data.take(np.array([r])), family).mu[0])


@pytest.mark.parametrize("link", ["sqrt", "identity"])
def test_a_maximum_on_the_boundary_is_reported(link):
    x = np.linspace(0, 1, 40)
    fits = fit_batch(
        batch([(np.where(x > 0.6, np.rint(20 * x), 0), sm.add_constant(x))]),
        family_of("poisson", link),
    )
    assert fits.status[0] == BOUNDARY


@pytest.mark.parametrize("stretch", [1, 40, 0.37])  # small counts, large ones, and not whole
def test_negative_binomial_alpha_matches_statsmodels(stretch):
    samples = [simulate("negative_binomial", "log", 300, seed=seed) for seed in range(4)]
    samples = [((y**2 if stretch < 1 else y) * stretch, X) for y, X in samples]
    fits = fit_batch(batch(samples), family_of("negative_binomial", "log"), parameter=True)
    for r, (y, X) in enumerate(samples):
        model = sm.NegativeBinomial(y, X)
        expected = model.fit(model.fit(disp=0).params, method="newton", disp=0).params
        ours = [*fits.coefficients[r], *fits.family.parameter_value[r]]
        np.testing.assert_allclose(ours, expected, rtol=1e-6)


@given(st.floats(-3, 1.5), st.floats(-1, 8), st.booleans(), st.integers(0, 999))
def test_alpha_maximises_the_likelihood(log_alpha, log_mean, weighted, seed):
    rng, alpha = np.random.default_rng(seed), 10**log_alpha
    mu = np.exp(log_mean + rng.normal(size=(1, 60)))
    w = rng.choice([1.0, 4.0] if weighted else [1.0], mu.shape)
    y = rng.poisson(mu * rng.gamma(w / alpha, alpha)) / w  # the average of w counts
    (best,) = best_alphas(y, mu, np.ones(y.shape), w, np.array([0.5]))
    grid = np.r_[best, np.geomspace(1e-6, 1e4, 200), np.clip([best * 0.99, best * 1.01], 1e-6, 1e4)]
    likelihoods = stats.nbinom.logpmf(y * w, w / grid[:, None], 1 / (1 + grid[:, None] * mu)).sum(
        -1
    )
    assert likelihoods[0] >= likelihoods.max() - 1e-6


def test_counts_without_overdispersion_get_the_smallest_alpha():
    y, X = simulate("binomial", "logit")
    fits = fit_batch(batch([(y + 3, X)]), family_of("negative_binomial", "log"), parameter=True)
    assert (fits.status[0], fits.family.parameters) == (OK, {"alpha": 1e-6})
