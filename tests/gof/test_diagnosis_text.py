"""No sentence of a diagnosis disagrees with its table."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from models import glm

import ghlsim
from ghlsim.gof.methods import find_test


def misfit(seed, kind, n, covariates):
    """A fit with a random mix of faults, some of them slight."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, covariates))
    curve, wave, noise, zeros = rng.uniform(size=4) * rng.integers(0, 2, 4)
    eta = 1 + 0.4 * x[:, 0] + 0.2 * curve * x[:, 0] ** 2 + 0.5 * wave * np.sin(5 * x[:, 0])
    mean = np.exp(eta + 0.6 * noise * rng.normal(size=n))
    X = sm.add_constant(x)
    if kind == "logistic":
        return glm(rng.binomial(1, mean / (3 + mean)), X, "binomial", "logit")
    if kind == "normal":
        return sm.OLS(np.log(mean) + rng.normal(size=n) * np.exp(zeros * x[:, 0]) / 2, X).fit()
    y = rng.poisson(mean) * (rng.uniform(size=n) > 0.3 * zeros)
    if kind == "poisson":
        return glm(y, X)
    return sm.NegativeBinomial(y, X).fit(disp=0, maxiter=200)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(["logistic", "normal", "poisson", "negative binomial"]),
    n=st.sampled_from([25, 60, 120]),
    covariates=st.integers(1, 3),
    draws=st.sampled_from([0, 39, 99]),
    alpha=st.sampled_from([0.05, 0.2, 0.5]),
)
def test_every_sentence_agrees_with_the_table(seed, kind, n, covariates, draws, alpha):
    with warnings.catch_warnings(action="ignore"):
        try:
            found = ghlsim.diagnose(misfit(seed, kind, n, covariates), alpha=alpha, bootstrap=draws)
        except ghlsim.InfeasibleTestError:
            assume(False)
    table = found.table.set_index(found.table["test"].map(lambda name: find_test(name).label))
    rejects = table["pvalue"] <= alpha
    advice = found.to_dict()["advice"]
    assert (advice.pop("rows", None) is None) == found.rows.empty

    assert ("model is rejected" in str(found)) == (found.pvalue <= alpha) == bool(advice)
    text = " ".join(str(found).split())
    assert len(found.remedies) <= 3 and text.count("too good") == bool(found.remedies)
    assert text.count("it passes") == sum((x.pvalue or 0) > alpha for x in found.remedies)
    assert all(remedy.gain > (0 if advice else 4) for remedy in found.remedies)
    if not advice:
        assert found.suspect is None and "would improve" not in " ".join(table["finding"])
        return
    assert rejects.any()
    assert not table["finding"][~rejects].str.contains("would improve|dispersed").any()
    assert not table["finding"][rejects].str.startswith("no ").any()

    if found.suspect == "rows":
        assert len(found.rows)
    elif "GHL rejects, and no directed test" in advice["suspect"]:
        assert rejects["GHL"] and rejects.sum() == 1
    else:
        assert rejects[find_test(found.suspect).label]
