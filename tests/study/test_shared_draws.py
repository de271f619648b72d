"""Draws that rows share, validation on new rows, and several levels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import assert_identical, run, setting
from scipy import stats

import ghlsim
from ghlsim.study.generate.samples import draw_sample
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting

DISTRIBUTIONS = {
    "normal": ({"mean": 1, "sd": 2}, stats.norm(1, 2)),
    "uniform": ({}, stats.uniform()),
    "lognormal": ({}, stats.lognorm(1)),
    "exponential": ({"rate": 2}, stats.expon(scale=0.5)),
    "t": ({"df": 4}, stats.t(4)),
    "chi2": ({"df": 3}, stats.chi2(3)),
    "gamma": ({"shape": 2, "rate": 4}, stats.gamma(2, scale=0.25)),
    "beta": ({"a": 2, "b": 5}, stats.beta(2, 5)),
    "poisson": ({"mean": 30}, stats.poisson(30)),
    "bernoulli": ({"p": 0.3}, stats.bernoulli(0.3)),
    "categorical": ({"probabilities": [0.7, 0.3]}, stats.bernoulli(0.3)),
}


def sample(covariates=None, replicates=2000, **changes):
    study = setting(**changes)
    study["covariates"] |= covariates or {}
    (cell,) = resolve_study(find_setting(study), {}).cells
    return draw_sample(cell.scenario, cell.streams(range(replicates)), strict=True)


def assert_follows(values, law):
    points = law.ppf([0.1, 0.5, 0.9])
    shares = (values[:, None] <= points).mean(axis=0)
    np.testing.assert_allclose(shares, law.cdf(points), atol=4 * 0.5 / len(values) ** 0.5)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_each_and_serial_keep_the_distribution(name):
    keys, law = DISTRIBUTIONS[name]
    drawn = {"dist": name, **keys}
    shared = {"u": drawn | {"each": 6}, "v": drawn | {"serial": 0.6}, "w": drawn | {"each": "n"}}
    u, v, w = (sample(shared).covariates[key][:, 0] for key in "uvw")
    np.testing.assert_array_equal(u, u[:, np.arange(40) // 6 * 6])
    assert (w == w[:, :1]).all() and abs(np.corrcoef(u[:, 5], u[:, 6])[0, 1]) < 0.1
    for values in (u[:, 39], v[:, 0], v[:, 39], w[:, 0]):
        assert_follows(values, law)
    assert stats.spearmanr(v[:, 10], v[:, 11]).statistic > 0.3


def test_serial_is_an_ar1_series():
    series = sample({"u": {"dist": "normal", "serial": -0.6}}).covariates["u"][:, 0]
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    np.testing.assert_allclose(np.cov(series[:, :5].T), (-0.6) ** lags, atol=0.12)


def test_t_errors_and_no_spread():
    drawn = sample({"e": {"dist": "normal", "sd": 0}}, response={"dist": "t", "df": 5, "sd": 2})
    assert (drawn.covariates["e"] == 0).all()
    assert_follows((drawn.y - drawn.true_mean).ravel(), stats.t(5, scale=2 * (3 / 5) ** 0.5))


CLUSTERED = setting(
    covariates={
        "x": {"dist": "normal", "serial": 0.5},
        "slope": {"dist": "uniform", "each": "n"},
        "litter": {"dist": "normal", "sd": 0.1, "each": 7},
    },
    mean="exp(1 + slope * x / 2 + litter)",
    validate={"n": 60},
    tests=["ghl", "naive_hl", "link", "stute_zhu"],
)


@pytest.mark.parametrize(
    "response, family, own",
    [
        ({"dist": "poisson"}, "poisson", {}),
        ({"dist": "gamma", "dispersion": 0.2}, "gamma", {"link": "log"}),
    ],
)
def test_validation_tests_the_predictions_for_new_rows(cli, response, family, own):
    study = CLUSTERED | {"response": response, "fit": {"terms": ["x"], "family": family, **own}}
    result = run(study, replicates=6)
    assert_identical(
        run(study, replicates=6, chunk_size=1, name="singly").replicates, result.replicates
    )
    assert "equal the stored" in cli("replay", result.folder, "--replicate", 2, "--output", "a.csv")
    data = pd.read_csv("a.csv")
    old, new = (data[data["validation"] == k] for k in (0, 1))
    assert (len(old), len(new), data["slope"].nunique()) == (40, 60, 1)
    assert not set(old["litter"]) & set(new["litter"])

    link = sm.families.links.Log()
    theirs = sm.families.Poisson(link) if family == "poisson" else sm.families.Gamma(link)
    fit = sm.GLM.from_formula("y ~ x", old, family=theirs).fit(tol=1e-12)
    model = ghlsim.from_predictions(new["y"], fit.predict(new), family=family, held_out=True)
    expected = ghlsim.gof_tests(model, tests=["ghl", "naive_hl", "link"], bootstrap=0)
    stored = result.replicates.query("replicate == 2 and test != 'stute_zhu'")
    np.testing.assert_allclose(stored["pvalue"], expected["pvalue"], rtol=1e-5)


def test_validation_with_an_estimated_alpha_a_generator_and_a_users_test():
    def counts(n, rng):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + x / 2)))}

    def check(replicate):
        assert len(replicate.data) == 70
        np.testing.assert_allclose(np.exp(replicate.X @ replicate.coefficients), replicate.mu)
        return ghlsim.ghl_test(replicate.fit)

    fit = {"terms": ["x"], "family": "negative_binomial", "alpha": "estimated"}
    study = {"n": 50, "generator": counts, "fit": fit, "validate": {"n": 70}}
    table = run(study, tests=["ghl", check], replicates=8).replicates
    pvalues = table.pivot(index="replicate", columns="test", values="pvalue")
    np.testing.assert_allclose(pvalues["check"], pvalues["ghl"], equal_nan=False)


def test_true_predictions_have_the_right_size_and_all_their_degrees_of_freedom():
    fit = {"predictions": "expit(a * x)", "family": "binomial"}
    study = setting(n=300, mean="expit(x / 2)", response={"dist": "bernoulli"}, fit=fit)
    rates = run(study | {"vary": {"a": [0.5, 1]}}, replicates=1000).rates.set_index("test")
    assert "su_wei" not in rates.index
    right, wrong = rates.loc["ghl"].itertuples()
    assert right.mean_df == 10 and abs(right.rate - 0.05) < 3 * 0.007 and wrong.rate > 0.9


def test_a_list_of_levels_gives_each_ones_own_rates(cli, computed):
    study = setting(vary={"J": [0, 0.1]}, mean="exp(1 + J * x**2)", null_scenario="J=0")
    options = {"tests": ["ghl", "link"], "replicates": 120}
    together = run(study, alpha=[0.01, 0.05, 0.1], report=True, **options)
    table = pd.read_csv(together.folder / "tables" / "study_rates.csv")
    assert table["α"].tolist() == [0.01, 0.01, 0.05, 0.05, 0.1, 0.1]
    computed.clear()
    for alpha in (0.01, 0.1):
        alone = run(study, alpha=alpha, **options)
        assert_identical(together.rates.query("alpha == @alpha"), alone.rates)
        pairs = together.comparisons.query("alpha == @alpha").drop(columns="alpha")
        assert_identical(pairs, alone.comparisons)
    assert computed == []


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"covariates": {"x": {"dist": "normal", "each": 0}}}, "each must be a whole number"),
        ({"covariates": {"x": {"dist": "normal", "serial": 1}}}, "between -1 and 1"),
        ({"covariates": {"x": {"dist": "normal", "sd": -1}}}, "0 or more"),
        (
            {
                "covariates": {
                    "z": {"dist": "uniform"},
                    "x": {"dist": "normal", "sd": "z", "each": 2},
                }
            },
            "within the rows of one draw",
        ),
        ({"response": {"dist": "t", "df": 2}}, "above 2"),
        ({"validate": 100}, r"validate: \{n: 1000\}"),
        ({"validate": {"n": 5}}, "10 groups need more than n = 5"),
        ({"validate": {"n": 50}, "tests": ["terms"]}, "cannot test predictions"),
        ({"fit": {"predictions": "x", "family": "poisson"}}, "above 0"),
        ({"fit": {"predictions": "5", "terms": ["x"], "family": "poisson"}}, "not fitted"),
        ({"alpha": [0.05, 0.05]}, "twice"),
        ({"alpha": [0.05, 5]}, "between 0 and 1"),
    ],
)
def test_bad_values(changes, words, tmp_path):
    with pytest.raises(ghlsim.GhlsimError, match=words):
        run(setting(**changes))
    assert not (tmp_path / "results").exists()
