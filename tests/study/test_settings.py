"""The setting format: what it generates, and the mistakes that it catches."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from models import run, setting
from scipy import stats

from ghlsim import GhlsimError
from ghlsim.study.generate.samples import draw_sample
from ghlsim.study.model.expressions import Expression
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting, read_yaml


def sample(replicates=50, **changes):
    definition = setting(
        **{"n": 400, "mean": 4, "fit": {"terms": ["x"], "family": "gaussian"}} | changes
    )
    (cell,) = resolve_study(find_setting(definition), {}).cells
    return draw_sample(cell.scenario, cell.streams(range(replicates)), strict=True)


@pytest.mark.parametrize(
    "covariate, law",
    [
        ({"dist": "uniform", "low": -1, "high": "1/2"}, stats.uniform(-1, 1.5)),
        ({"dist": "normal", "mean": 2, "sd": 3}, stats.norm(2, 3)),
        ({"dist": "lognormal", "meanlog": 1, "sdlog": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ({"dist": "exponential", "rate": 4}, stats.expon(scale=0.25)),
        ({"dist": "t", "df": 3, "location": 1, "scale": 2}, stats.t(3, 1, 2)),
    ],
)
def test_continuous_covariates(covariate, law):
    assert (
        stats.kstest(sample(covariates={"x": covariate}).covariates["x"].ravel(), law.cdf).pvalue
        > 0.001
    )


def test_dependent_and_discrete_covariates():
    covariance = [[1, 0.6], [0.6, 4]]
    drawn = sample(
        covariates={
            "b": {"dist": "bernoulli", "p": 0.3},
            "g": {"dist": "categorical", "probabilities": [0.2, 0.3, 0.5]},
            "x": {"dist": "normal", "mean": ["2 * b", 1], "covariance": covariance},
            "z": {"dist": "normal", "size": 3, "correlation": -0.4},
        },
        fit={"terms": ["g", "x", "b * x[1]**2"], "family": "gaussian"},
    )
    b, g, x, z = (np.hstack(drawn.covariates[name]) for name in "bgxz")
    assert b.mean() == pytest.approx(0.3, abs=0.015)
    np.testing.assert_allclose(np.bincount(g[0].astype(int)) / g.size, [0.2, 0.3, 0.5], atol=0.015)
    np.testing.assert_allclose(np.cov(x[0] - 2 * b[0], x[1]), covariance, rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(z)[np.triu_indices(3, 1)], -0.4, atol=0.03)
    np.testing.assert_array_almost_equal_nulp(
        np.hstack(drawn.data.design)[1:], np.array([g[0] == 1, g[0] == 2, *x, b[0] * x[1] ** 2])
    )


def test_levels_in_turn():
    drawn = sample(n=12, covariates={"x": {"dist": "categorical", "levels": 3, "each": 2}})
    assert drawn.covariates["x"][7, 0].tolist() == [0, 0, 1, 1, 2, 2] * 2


def test_patterns_repeat_evenly():
    for x in sample(patterns=40).covariates["x"]:
        assert np.unique(x, return_counts=True)[1].tolist() == [10] * 40


@pytest.mark.parametrize(
    "mean, response, law",
    [
        (4, {"dist": "poisson"}, stats.poisson(4)),
        (900, {"dist": "poisson"}, stats.poisson(900)),
        (4, {"dist": "poisson", "zero_inflation": 0.2}, stats.poisson(4)),
        (
            4,
            {"dist": "negative_binomial", "alpha": 0.5, "zero_inflation": 0.1},
            stats.nbinom(2, 1 / 3),
        ),
        (4, {"dist": "negative_binomial", "alpha": 0}, stats.poisson(4)),
        (0.3, {"dist": "binomial"}, stats.bernoulli(0.3)),
        (0.3, {"dist": "binomial", "trials": 7}, stats.binom(7, 0.3)),
        (
            0.25,
            {"dist": "beta_binomial", "trials": 9, "correlation": 0.2},
            stats.betabinom(9, 1, 3),
        ),
        (4, {"dist": "normal", "sd": 2}, stats.norm(4, 2)),
        (4, {"dist": "gamma", "dispersion": 0.5}, stats.gamma(2, scale=2)),
        (4, {"dist": "inverse_gaussian", "dispersion": 0.1}, stats.invgauss(0.4, scale=10)),
    ],
)
def test_responses(mean, response, law):
    y, zeros = (
        np.sort(sample(mean=mean, response=response).y.ravel()),
        response.get("zero_inflation", 0),
    )
    distance = np.abs(
        np.searchsorted(y, y, "right") / y.size - zeros - (1 - zeros) * law.cdf(y)
    ).max()
    assert distance < stats.kstwo.isf(0.001, y.size)


def test_tweedie_responses():
    y = sample(response={"dist": "tweedie", "var_power": 1.5, "dispersion": 2}).y.ravel()
    # Two amounts are expected, each exponential with mean 2.
    amounts, points = np.arange(1, 40)[:, None], np.linspace(0, 25, 26)
    cdf = np.exp(-2) + (
        stats.poisson.pmf(amounts, 2) * stats.gamma.cdf(points, amounts, scale=2)
    ).sum(0)
    assert np.abs((y[:, None] <= points).mean(axis=0) - cdf).max() < stats.kstwo.isf(0.001, y.size)


arithmetic = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda part: (
        st.builds("({}{}{})".format, part, st.sampled_from(["+", "-", "*", "<", "==", "*-"]), part)
        | st.builds("abs({})**2".format, part)
        | st.builds("max({}, {})".format, part, part)
    ),
    max_leaves=8,
)


@given(arithmetic)
def test_expressions_agree_with_python(text):
    values = {"a": 1.5, "b": -3.0}
    assert Expression.parse(Node(text), values)(values) == pytest.approx(
        float(eval(text, {}, values))
    )


def covariate(**keys):
    return {"covariates": {"x": keys}}


@pytest.mark.parametrize(
    "changes, key, words",
    [
        ({"covariate": {}}, "covariate", "Did you mean 'covariates'"),
        (covariate(dist="unifrom"), "covariates.x.dist", "Did you mean 'uniform'"),
        (covariate(dist="normal", sdd=1), "covariates.x.sdd", "Did you mean 'sd'"),
        (covariate(dist="normal", sd=-1), "covariates.x.sd", "0 or more"),
        (covariate(dist="uniform", low=2, high=1), "covariates.x", "high − low"),
        (
            covariate(dist="normal", size=3, correlation=-0.6),
            "covariates.x.correlation",
            "positive definite",
        ),
        (
            covariate(dist="normal", covariance=[[1, 2], [2, 1]]),
            "covariates.x.covariance",
            "positive definite",
        ),
        (covariate(dist="normal", size=10**9), "covariates.x.size", "500"),
        (covariate(dist="normal", size=2), "mean", "vector"),
        ({"mean": "exp(xx)"}, "mean", "Did you mean 'x'"),
        ({"mean": "ex(x)"}, "mean", "Did you mean 'exp'"),
        ({"mean": "1 + x"}, "mean", "poisson response's mean"),
        ({"mean": "9**9**9**9"}, "mean", "can be inf"),
        ({"mean": "x[3]"}, "mean", "counts from 0"),
        ({"mean": "__import__('os')"}, "mean", "unknown function"),
        ({"mean": "x.real"}, "mean", "attributes"),
        ({"mean": "(lambda: 1)()"}, "mean", "only numbers"),
        ({"mean": "-" * 1900 + "1"}, "mean", "expression"),
        ({"response": {"dist": "gamma"}}, "response", "'dispersion' is missing"),
        ({"fit": {"terms": ["x"], "family": "binomial"}}, "fit", "number of trials"),
        ({"fit": {"terms": ["x"], "family": "poisson", "link": "logit"}}, "fit", "binomial family"),
        ({"fit": {"terms": ["log(x)"], "family": "poisson"}}, "fit.terms", "finite"),
        ({"scenarios": {"a": {"mean": "z"}}}, "scenarios.a.mean", "unknown variable"),
        ({"vary": {"J": [1, "2/2"]}}, "vary.J", "twice"),
        ({"vary": {name: list(range(99)) for name in "abcdef"}}, "vary", "2,000 cells"),
        ({"n": 10**12}, "n", "1,000,000"),
        ({"tests": ["hosmer_lemeshow"]}, "fit", "binomial"),
        (
            {"test_options": {"ghl": {"bootstrap": 0.5}}},
            "test_options.ghl.bootstrap",
            "whole number",
        ),
        ({"scenarios": {"a": {"n": 2}}}, "scenarios.a.n", "from 3"),
        (
            covariate(dist="categorical", levels=2, each=2, serial=0.5),
            "covariates.x.serial",
            "turn",
        ),
        ({"tests": ["absent.py:f"]}, "tests", "cannot find absent.py"),
        ({"test_options": {"ghl": {"grouping": "sise"}}}, "test_options.ghl", "'size'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_name_the_file_and_key_before_any_work(changes, key, words):
    Path("mine.yaml").write_text(yaml.safe_dump(setting(**changes), sort_keys=False))
    with pytest.raises(GhlsimError) as caught:
        run("mine.yaml")
    assert str(caught.value).startswith(f"mine.yaml: {key}: ") and words in str(caught.value)
    assert not Path("results").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_saved_on_windows(encoding):
    Path("a.yaml").write_bytes("description: Größe\r\nn: [010, 1e2]\r\nno: on\r\n".encode(encoding))
    assert read_yaml(Path("a.yaml")) == {"description": "Größe", "n": [10, 100], "no": "on"}


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(9))


@pytest.mark.parametrize(
    "text, words",
    [
        ("n: 1\nn: 2", "line 2: the key 'n' is given twice"),
        ("fit:\n\tterms: [x]", "not tabs"),
        ("terms: [x[0]]", "quotes"),
        ("n: !!python/name:os.system", "line 1"),
        ("", "expected 'key: value'"),
        ("a: &a [*a]", "nests too deeply"),
        (ALIASES, "50,000 values"),
    ],
    ids=lambda value: value[:12],
)
def test_broken_yaml(text, words):
    Path("a.yaml").write_text(text)
    with pytest.raises(GhlsimError, match=words):
        read_yaml(Path("a.yaml"))
