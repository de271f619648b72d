"""Running studies: reproducibility, summaries and reuse."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from models import glm, run, setting
from pandas.testing import assert_frame_equal
from scipy import stats

import ghlsim
from ghlsim.study.run import runner
from ghlsim.study.spec.cell import COMPUTATION_VERSION
from ghlsim.study.spec.setting_files import available

MIXED = setting(
    scenarios={
        "log": {},
        "twin": {},
        "sqrt": {
            "mean": "(0.6 + 0.17 * x)**2",
            "fit": {"terms": ["x"], "family": "poisson", "link": "sqrt"},
        },
        "wide": {
            "covariates": {"x": {"dist": "normal", "size": 2, "correlation": 0.5}},
            "mean": "exp(1 + sum(x) / 4)",
            "response": {"dist": "negative_binomial", "alpha": 0.2},
        },
    }
)


def assert_identical(first, second):
    assert_frame_equal(
        first.reset_index(drop=True), second.reset_index(drop=True), check_exact=True
    )


@pytest.fixture
def simulated(monkeypatch):
    """The ranges of replicates that are computed in this process."""
    ranges, original = [], runner.simulate_chunk

    def recording(cell, replicates, version):
        ranges.append(replicates)
        return original(cell, replicates, version)

    monkeypatch.setattr(runner, "simulate_chunk", recording)
    return ranges


@pytest.mark.parametrize("name", sorted(set(available()) - {"alcohol", "paper"}))
def test_every_setting_runs(name):
    rates = run(name, replicates=8).rates
    assert (rates["replicates"] + rates["omitted"] == 8).all()
    assert (rates["replicates"] > 0).all()


def test_results_depend_on_nothing_but_seed_scenario_n_and_index():
    whole = run(MIXED).replicates
    assert set(whole["status"]) > {"ok"}
    for k, options in enumerate([{"chunk_size": 1}, {"chunk_size": 7, "n_jobs": 2}]):
        assert_identical(run(MIXED, name=f"run{k}", **options).replicates, whole)
    part = run(MIXED, tests=["su_wei"], replicates=11, n=[50, 40]).replicates
    assert_identical(part.query("n == 40"), whole.query("test == 'su_wei' and replicate < 11"))
    log, twin = (whole.query("scenario == @s")["statistic"] for s in ("log", "twin"))
    assert not set(log) & set(twin)
    assert not set(log) & set(run(MIXED, seed=1).replicates["statistic"])


def test_changed_numbers_need_a_new_computation_version():
    """A tripwire, not a reference: stored chunks must not mix with those of changed code."""
    totals = run(MIXED).replicates.groupby("test")["pvalue"].sum().round(5).to_dict()
    recorded = {"ghl": 44.61002, "naive_hl": 44.83839, "stute_zhu": 52.42676, "su_wei": 44.6042}
    assert (COMPUTATION_VERSION, totals) == (1, pytest.approx(recorded, rel=1e-6))


def test_overdispersion_agrees_with_an_independent_implementation():
    definition = yaml.safe_load(available()["power_overdispersion"].read_text()) | {
        "vary": {"J": [0.25]}
    }
    rates = run(definition, n=100, replicates=2500).rates.set_index("test")
    theirs = pd.Series({"naive_hl": 0.58, "ghl": 0.60, "su_wei": 0.04, "stute_zhu": 0.21})
    assert ((rates["rate"] - theirs).abs() < 3 * np.sqrt(2) * rates["mcse"]).all()


def test_summaries_follow_from_the_replicates():
    result = run(MIXED, replicates=120, alpha=0.2, groups=[4, 6])
    keys = ["scenario", "groups", "test"]
    pvalues = result.replicates.set_index([*keys, "replicate"])["pvalue"].sort_index()
    for row in result.rates.itertuples():
        p = pvalues[row.scenario, row.groups, row.test].dropna()
        assert (row.replicates, row.omitted, row.rejections) == (
            len(p),
            120 - len(p),
            (p <= 0.2).sum(),
        )
        interval = stats.binomtest(row.rejections, len(p)).proportion_ci(method="wilson")
        assert (row.ci_low, row.ci_high) == pytest.approx(interval)
        assert row.mcse == pytest.approx((p <= 0.2).std(ddof=0) / np.sqrt(len(p)))
    for row in result.comparisons.itertuples():
        a, b = (pvalues[row.scenario, row.groups, test] for test in (row.test_a, row.test_b))
        assert (row.only_a, row.only_b) == (
            ((a <= 0.2) & (b > 0.2)).sum(),
            ((b <= 0.2) & (a > 0.2)).sum(),
        )
        assert row.pvalue == pytest.approx(
            stats.binomtest(row.only_a, row.only_a + row.only_b).pvalue
        )
        assert (row.threshold, row.significant) == (0.2 / 24, row.pvalue < 0.2 / 24)
    assert result.omitted["replicates"].sum() == result.rates["omitted"].sum() > 0
    assert "fit on the link's boundary" in set(result.omitted["reason"])


def test_one_percentile_serves_a_cell():
    result = run("null_distribution", n=100, tests="stute_zhu", replicates=60)
    rates = result.rates.set_index("scenario")
    assert rates.loc["2", ["percentile", "omitted"]].tolist() == [0.99, 0]
    assert rates.loc["4", "percentile"] == 0.7 and rates.loc["4", "omitted"] > 5
    assert (result.replicates.groupby("scenario")["percentile"].nunique() == 1).all()


def test_short_groups_are_counted():
    rates = run(setting(patterns=8), tests="ghl", groups=[4, 10]).rates
    assert rates["short_groups"].tolist() == [0, 30]


def test_only_new_replicates_are_computed(simulated):
    run(setting(), replicates=20)
    more = run(setting(), replicates=50).replicates
    assert len(run(setting(), replicates=10, alpha=0.1).replicates) == 4 * 10
    assert_identical(run(setting(), replicates=50).replicates, more)
    assert simulated == [range(20), range(20, 50)]
    assert_identical(run(setting(), replicates=50, name="fresh").replicates, more)


@pytest.mark.parametrize("damage", ["cut", "flip", "swap"])
def test_a_damaged_chunk_is_recomputed(simulated, caplog, damage):
    before = run(setting(), chunk_size=10).replicates
    first, second, _ = sorted(Path("results").rglob("chunks/*/*.parquet"))
    content = second.read_bytes()
    flipped = content[:99] + bytes([content[99] ^ 1]) + content[100:]
    second.write_bytes({"cut": content[:50], "flip": flipped, "swap": first.read_bytes()}[damage])
    assert_identical(run(setting()).replicates, before)
    assert simulated[3:] == [range(10, 20)] and "damaged" in caplog.text


def test_an_edited_setting_neither_mixes_nor_destroys(simulated):
    old = run(setting())
    files = {path: path.read_bytes() for path in old.folder.rglob("*.parquet")}
    new = run(setting(mean="exp(1 + 0.3 * x)"))
    assert new.folder != old.folder and len(simulated) == 2
    assert files == {path: path.read_bytes() for path in old.folder.rglob("*.parquet")}
    assert run(setting(description="Only words")).folder == old.folder and len(simulated) == 2


def test_a_newer_format_is_refused(cli_error):
    path = run(setting()).folder / "manifest.json"
    path.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ghlsim.GhlsimError, match="format version 99"):
        run(setting())
    assert "Upgrade" in cli_error("report", path.parent)


def test_format_1_still_opens(cli):
    """Never regenerate this folder: a new format gets its own."""
    shutil.copytree(Path(__file__).parent / "stored" / "format1", "old")
    cli("report", "old")
    table = pd.read_csv("old/tables/power_link_rates.csv").set_index("Test")
    rates = pd.read_parquet("old/rates.parquet").query("test == 'ghl'")
    assert table.loc["GHL", ["sqrt", "identity"]].tolist() == rates["rate"].tolist()


def test_target_precision(caplog):
    study = setting(vary={"J": [0, 0.2]}, response={"dist": "negative_binomial", "alpha": "J"})
    rates = run(study, tests="ghl", target_mcse=0.015).rates
    assert (rates["mcse"] <= 0.015).all()
    assert 30 < rates["replicates"][0] < rates["replicates"][1] < 1500
    never = run(setting(), tests="ghl", alpha=1e-12, target_mcse=0.01).rates
    assert never["rate"][0] == 0 and never["replicates"][0] >= 190
    assert run(study, tests="ghl", target_mcse=1e-4, max_replicates=70).rates[
        "replicates"
    ].tolist() == [70, 70]
    assert "stopped short" in caplog.text


def test_replay_gives_the_data_behind_the_stored_results(cli, cli_error):
    result = run("power_link", n=60)
    printed = cli(
        "replay", result.folder, "--scenario", "sqrt", "--replicate", 17, "--output", "one.csv"
    )
    assert "equal the stored" in printed
    data = pd.read_csv("one.csv")
    stored = result.replicates.query("scenario == 'sqrt' and replicate == 17").set_index("test")
    fit = glm(data["y"], np.c_[np.ones(60), data["x"]])
    assert ghlsim.ghl_test(fit).statistic == pytest.approx(stored.loc["ghl", "statistic"])
    assert ghlsim.su_wei_test(fit).statistic == pytest.approx(stored.loc["su_wei", "statistic"])
    assert "0 to 29" in cli_error("replay", result.folder, "--scenario", "sqrt", "--replicate", 30)
    result.replicates.assign(pvalue=0.5).to_parquet(result.folder / "replicates.parquet")
    assert "differ" in cli_error("replay", result.folder, "--scenario", "sqrt", "--replicate", 17)


def test_a_study_in_which_nothing_works_says_why():
    with pytest.raises(ghlsim.GhlsimError, match=r"every replicate failed.*saturated"):
        run(setting(covariates={"x": {"dist": "bernoulli"}}), replicates=60)
