"""A study omits what it cannot compute, and runs until every rate is as precise as was asked."""

import numpy as np
import pytest
from models import run, setting

from ghlsim.study.generate.samples import UNSEEN_LEVEL
from ghlsim.study.model import identities


@pytest.mark.parametrize("chances", [[0.02, 0.49, 0.49], [0.49, 0.49, 0.02]])
def test_a_new_row_of_a_level_that_was_not_fitted_has_no_prediction(chances):
    def make(n, rng):
        x = rng.normal(size=n)
        return {"x": x, "g": rng.choice(list("abc"), n, p=chances), "y": rng.poisson(9, n)}

    def is_unseen(n, rng):
        data = make(n, rng)
        return data | {"z": np.full(n, float(set(data["g"]) != set(data["g"][:40])))}

    study = {
        "n": 40,
        "validate": {"n": 60},
        "tests": {"z": lambda replicate: replicate.data["z"][0]},
    }
    study |= {"generator": is_unseen, "fit": {"terms": ["x"], "family": "poisson"}}
    expected = run(study, replicates=60).replicates["pvalue"] == 1
    study["fit"]["terms"] = ["x", "g"]
    status = run(study, replicates=60).replicates["status"]
    assert expected.any() and (status == np.where(expected, UNSEEN_LEVEL, "ok")).all()


def test_so_it_is_in_a_batch_but_a_repeated_term_is_no_such_level():
    covariates = {"x": {"dist": "normal"}, "g": {"dist": "bernoulli", "p": 0.02}}
    study = setting(covariates=covariates, validate={"n": 60}, tests=["ghl"])
    rare = run(study | {"fit": {"terms": ["x", "g"], "family": "poisson"}}, replicates=400)
    chance = 0.98**40 * (1 - 0.98**60)
    share = (rare.replicates["status"] == UNSEEN_LEVEL).mean()
    assert share == pytest.approx(chance, abs=3 * np.sqrt(chance * (1 - chance) / 400))
    assert run(study | {"fit": {"terms": ["x", "2 * x"], "family": "poisson"}}).omitted.empty


@pytest.mark.slow
def test_adjusted_rates_reach_the_target_too(caplog):
    study = setting(vary={"J": [0, 0.04]}, mean="exp(1.6 + 0.2 * x + J * x**2)", tests=["link"])
    study["null_scenario"] = "J=0"
    rates = run(study, target_mcse=0.015, replicates=300).rates
    assert 0.012 < rates["adjusted_mcse"].max() <= 0.015 and rates["mcse"].max() <= 0.015
    assert "stopped short" not in caplog.text
    run(study, target_mcse=0.015, replicates=300, max_replicates=1200)
    assert caplog.text.count("stopped short") == caplog.text.count("J=0, n = 40") == 1


@pytest.mark.parametrize("dist, is_corrected", [("bernoulli", True), ("normal", False)])
def test_only_a_validation_with_levels_is_computed_again(dist, is_corrected, monkeypatch):
    other = {"dist": dist} | ({"p": 0.5} if dist == "bernoulli" else {})
    study = setting(covariates={"x": {"dist": "normal"}, "g": other}, validate={"n": 60})
    with monkeypatch.context() as as_released:
        as_released.setattr(identities, "corrections_to_data", lambda scenario: [])
        before = run(study).folder
    assert (run(study).folder != before) == is_corrected


def test_omitted_replicates_do_not_count_towards_the_target():
    def mostly_fails(replicate):
        if replicate.rng.random() < 0.75:
            raise ValueError("no result")
        return 0.1 * replicate.rng.random()

    rates = run(setting(tests=[mostly_fails]), target_mcse=0.05, replicates=100).rates
    assert rates["mcse"][0] <= 0.05


def test_a_shorter_run_has_no_column_that_only_later_replicates_fill():
    def mine(replicate):
        pvalue = replicate.rng.random()
        return {"pvalue": pvalue} | ({"rare": 1} if pvalue < 0.1 else {})

    first = int(run(setting(tests=[mine])).replicates["rare"].notna().argmax())
    assert first > 0 and "rare" not in run(setting(tests=[mine]), replicates=first).replicates
