"""Named levels, derived factors, correlations, solved parameters and fixed covariates."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import run, setting
from scipy import integrate, special, stats

import ghlsim
from ghlsim.study.run.simulate import samples
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting

SITE = {"dist": "categorical", "levels": ["north", "south", "west"]}


def cells_of(study, **options):
    return resolve_study(find_setting(study | {"tests": "ghl"}), options).cells


def frames(cell, replicates):
    ((_, sample),) = samples(cell, replicates)
    return [sample.frame(k) for k in range(len(replicates))]


def drawn(covariates, n=200_000, **keys):
    first = next(iter(covariates))
    study = setting(n=n, covariates=covariates, mean="3")
    study["fit"] = study["fit"] | {"terms": [first]}
    return frames(cells_of(study | keys)[0], range(1))[0]


def seen_by_a_test(study):
    def look(replicate):
        seen = {name: getattr(replicate, name) for name in ("data", "X", "true_mean")}
        pd.to_pickle(seen, "seen.pickle")
        return 0.5

    run(study, tests=look, replicates=1)
    return SimpleNamespace(**pd.read_pickle("seen.pickle"))


@pytest.mark.parametrize("effects", [{"west": -0.2, "north": 0, "south": 0.4}, [0, 0.4, -0.2]])
def test_each_level_has_its_effect(effects):
    study = setting(covariates={"site": SITE}, parameters={"w": effects}, mean="exp(w[site])")
    study["fit"] = study["fit"] | {"terms": ["site"]}
    replicate = seen_by_a_test(study)
    by_site = pd.Series(np.log(replicate.true_mean)).groupby(replicate.data["site"].astype(str))
    assert by_site.mean().to_dict() == pytest.approx({"north": 0, "south": 0.4, "west": -0.2})
    assert replicate.X.shape == (40, 3)


def test_a_derived_covariate_can_be_a_factor():
    age = {"dist": "uniform", "low": 20, "high": 80}
    study = setting(covariates={"age": age, "band": "C((age > 40) + (age > 60))"}, mean="3")
    study["fit"] = study["fit"] | {"terms": ["band"]}
    replicate = seen_by_a_test(study)
    age = replicate.data["age"]
    assert np.array_equal(replicate.X[:, 1:], np.c_[age.between(40, 60), age > 60])


MARGINS = {
    "bernoulli": ({"p": 0.3}, stats.bernoulli(0.3)),
    "normal": ({"mean": 50, "sd": 10}, stats.norm(50, 10)),
    "uniform": ({}, stats.uniform()),
    "gamma": ({"shape": 2}, stats.gamma(2)),
    "poisson": ({"mean": 1.5}, stats.poisson(1.5)),
}


@settings(max_examples=15)
@given(st.sampled_from(list(MARGINS)), st.sampled_from(list(MARGINS)), st.floats(-0.4, 0.6))
def test_values_have_the_correlation_that_is_asked_and_keep_their_laws(first, second, wanted):
    laws = {"a": first, "b": second}
    covariates = {name: {"dist": law, **MARGINS[law][0]} for name, law in laws.items()}
    data = drawn(covariates, correlations=[["a", "b", wanted]])
    assert data["a"].corr(data["b"]) == pytest.approx(wanted, abs=0.01)  # over 4 standard errors
    for name, law in laws.items():
        exact = MARGINS[law][1]
        assert data[name].mean() == pytest.approx(exact.mean(), abs=0.01 * exact.std())
        assert data[name].std() == pytest.approx(exact.std(), rel=0.012)


def test_a_vector_of_binaries_has_its_correlation():
    data = drawn({"flags": {"dist": "bernoulli", "p": 0.3, "size": 4, "correlation": 0.4}})
    matrix = data.filter(like="flags").corr().to_numpy()
    assert matrix[np.triu_indices(4, 1)] == pytest.approx(0.4, abs=0.01)


def test_an_impossible_correlation_is_refused_with_its_bounds():
    p, q = 0.1, 0.6
    binaries = {"a": {"dist": "bernoulli", "p": p}, "b": {"dist": "bernoulli", "p": q}}
    highest = np.sqrt(p * (1 - q) / (q * (1 - p)))
    lowest = -np.sqrt(p * q / ((1 - p) * (1 - q)))
    with pytest.raises(ghlsim.GhlsimError, match=f"correlations.*{lowest:.3f} and {highest:.3f}"):
        drawn(binaries, correlations=[["a", "b", 0.5]])
    normals = {name: {"dist": "normal"} for name in "abc"}
    with pytest.raises(ghlsim.GhlsimError, match=r"correlations.*not all together"):
        drawn(normals, correlations=[["a", "b", 0.9], ["a", "c", 0.9], ["b", "c", -0.9]])


def events(equals):
    return setting(
        vary={"b": [0.5, 2]},
        parameters={"b0": {"average": "mean", "equals": equals}},
        covariates={"x": {"dist": "normal"}},
        mean="expit(b0 + b * x)",
        response={"dist": "bernoulli"},
        fit={"terms": ["x"], "family": "binomial"},
    )


def test_a_parameter_is_solved_in_each_scenario_whatever_the_seed():
    for cell, other in zip(cells_of(events(0.1)), cells_of(events(0.1), seed=5), strict=True):
        b0, b = (cell.scenario.parameters[name] for name in ("b0", "b"))
        share, _ = integrate.quad(lambda x: special.expit(b0 + b * x) * stats.norm.pdf(x), -9, 9)  # noqa: B023
        assert share == pytest.approx(0.1, abs=0.002)
        assert other.scenario.parameters["b0"] == b0


def test_a_target_that_no_value_reaches_is_refused():
    with pytest.raises(ghlsim.GhlsimError, match=r"parameters\.b0: no value .* from 0 to 1"):
        cells_of(events(1.5))


def test_fixed_covariates_are_the_same_in_every_replicate_and_batch():
    (cell,) = cells_of(setting(fixed_covariates=True))
    first, second = frames(cell, range(2))
    (later,) = frames(cell, range(70, 71))
    assert first["x"].equals(second["x"]) and first["x"].equals(later["x"])
    assert not first["y"].equals(second["y"])
    first, second = frames(cells_of(setting())[0], range(2))
    assert not first["x"].equals(second["x"])
