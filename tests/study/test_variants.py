"""Named variants of tests, users' options, and size-adjusted power."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import run, setting
from scipy.stats import norm

import ghlsim
from ghlsim.study.summaries.rates import adjusted_rate


@pytest.fixture(autouse=True)
def own_test(in_own_folder):
    Path("own.py").write_text("def constant(replicate, value=0.5):\n    return value\n")


def pvalues(result, test, **place):
    rows = result.replicates
    for column, value in {"test": test, **place}.items():
        rows = rows[rows[column] == value]
    return rows["pvalue"].to_numpy()


def test_a_variant_is_its_test_with_those_options(cli):
    options = {"by_size": {"grouping": "size"}, "ghl_boot": {"bootstrap": 39}}
    variants = {name: {"test": "ghl", **own} for name, own in options.items()}
    together = run(setting(tests=["ghl", *variants], test_options=variants))
    for name, own in {"ghl": {}, **options}.items():
        alone = run(setting(tests=["ghl"], test_options={"ghl": own}))
        np.testing.assert_array_equal(pvalues(together, name), pvalues(alone, "ghl"))
    assert len({tuple(pvalues(together, name)) for name in ["ghl", *options]}) == 3
    assert "by_size" in cli("replay", together.folder, "--replicate", 2)


@pytest.mark.slow
def test_a_users_test_takes_options_and_a_label(simulated):
    options = {"constant": {"value": 0.25}, "low": {"test": "own.py:constant", "value": 0.01}}
    study = setting(tests=["own.py:constant", "low"], test_options=options)
    first = run(study)
    assert (set(pvalues(first, "constant")), set(pvalues(first, "low"))) == ({0.25}, {0.01})
    options["low"]["label"] = "Always <rejects>"
    labelled = run(study, report=True)
    assert len(simulated) == 1 and "Always &lt;rejects&gt;" in labelled.report.read_text("utf-8")
    options["low"]["value"] = 0.02
    assert set(pvalues(run(study), "low")) == {0.02}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"test_options": {"ghl_boot": {"bootstrap": 9}}}, "test: ghl"),
        ({"test_options": {"su_wei": {"test": "ghl"}}}, "name of its own"),
        ({"test_options": {"a": {"test": "gh"}}}, "ghl"),
        ({"test_options": {"a": {"test": "ghl", "grouping": "sizes"}}}, "size"),
        ({"test_options": {"a": {"test": "own.py:constant", "valu": 1}}}, "valu"),
        ({"test_options": {"su_wei": {"label": "GHL"}}}, "two tests have the label"),
        ({"test_options": {"ghl": {"label": ""}}}, "label"),
        ({"vary": {"J": [0, 1]}, "null_scenario": "J=2"}, "J=0"),
        ({"scenarios": {"a": {"null_hypothesis": "perhaps"}}}, "true"),
        ({"scenarios": {"a": {}, "b": {"n": 50, "null_scenario": "a"}}}, "n = 50"),
    ],
)
def test_bad_values(changes, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        run(setting(**changes))
    assert not Path("results").exists()


def test_adjusted_rates_use_the_null_at_the_same_n_and_groups():
    study = setting(vary={"J": [0, 0.05]}, mean="exp(1.6 + 0.2 * x + J * x**2)")
    options = {"n": [40, 80], "groups": [4, 10], "tests": "ghl", "replicates": 200}
    result = run(study | {"null_scenario": "J=0"}, **options)
    for row in result.rates.itertuples():
        null, own = (
            pvalues(result, "ghl", scenario=label, n=row.n, groups=row.groups)
            for label in ("J=0", row.scenario)
        )
        assert row.critical_pvalue == np.sort(null)[9]
        assert row.adjusted_rate == (own <= row.critical_pvalue).mean()
    (entry,) = result.manifest["settings"]
    assert [x["null_hypothesis"] for x in entry["scenarios"]] == [True, False]
    assert "adjusted_rate" not in run(study, **options).rates


def test_a_partial_label_finds_each_scenarios_own_null():
    study = setting(vary={"J": [0, 1], "m": [1, 2]}, null_scenario="J=0", tests=["ghl"])
    (entry,) = run(study).manifest["settings"]
    assert [x["null_scenario"] for x in entry["scenarios"]] == ["J=0,m=1", "J=0,m=2"] * 2


@given(st.integers(1, 50), st.integers(20, 300), st.integers(0, 99))
def test_ties_do_not_change_the_size(values, size, seed):
    null = np.random.default_rng(seed).integers(1, values + 1, size) / values
    assert adjusted_rate(null.copy(), null, 0.05).adjusted_rate == pytest.approx(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.5, 1.6, 3])
def test_the_error_allows_for_the_critical_value(shift):
    """A z-test that rejects too often, whose adjusted power is known."""
    rng, truth = np.random.default_rng(0), norm.sf(norm.isf(0.05) - shift)
    found = [
        adjusted_rate(*norm.sf(rng.normal([[shift + 0.4], [0.4]], 1, (2, 1000))), 0.05)
        for _ in range(400)
    ]
    rates, errors, low, high, _ = np.array([dataclasses.astuple(x) for x in found]).T
    assert errors.mean() == pytest.approx(rates.std(), rel=0.12)
    assert rates.std() > 1.3 * np.sqrt(truth * (1 - truth) / 1000)
    assert ((low < truth) & (truth < high)).mean() == pytest.approx(0.95, abs=0.035)


def test_a_collection_gives_its_test_options_to_its_settings():
    Path("both.yaml").write_text("include: [power_link]\ntest_options: {ghl: {grouping: size}}")
    Path("one.yaml").write_text("defaults: [power_link]\ntest_options: {ghl: {grouping: size}}")
    together, alone, usual = (
        run(study, n=50, tests="ghl", name=name).replicates["pvalue"].tolist()
        for name, study in [("a", "both.yaml"), ("b", "one.yaml"), ("c", "power_link")]
    )
    assert together == alone != usual
