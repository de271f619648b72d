"""What release 0.2.0 (commit 1607a39) gave and wrote. Never regenerate stored/release2."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_numbers_2
from models import STORED, skip_unless_made_with_this_numpy
from pandas.testing import assert_frame_equal
from test_released import TABLES, assert_keeps

import ghlsim
from ghlsim.glm.resample import special_draws
from ghlsim.gof.methods import zeros

RELEASE = STORED / "release2"
RECORD = json.loads((RELEASE / "numbers.json").read_text())
FOLDER = Path("results/pinned")


def test_public_names_and_arguments():
    assert set(RECORD["names"]) <= set(ghlsim.__all__)
    assert_keeps(released_numbers_2.signatures(), RECORD["signatures"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["models"])
def test_public_calls(name, monkeypatch):
    """The exceptions are those of docs/corrections.md."""
    if name == "wls":  # Engel's residuals are not normal, but normal draws are as they were
        monkeypatch.setattr(special_draws, "MOST_JARQUE_BERA", np.inf)
    if name == "nb2":  # its alpha is estimated
        monkeypatch.setattr(zeros, "variance_absorbed_by_alpha", lambda fits, chances: 0)
    now = released_numbers_2.of_model(name)
    with warnings.catch_warnings(action="ignore"):
        model = released_numbers_2.MODELS[name]()
        now["osius_rojek"] = released_numbers_2.of_test("osius_rojek", model, centre="textbook")
    assert_keeps(now, RECORD["models"][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["checks"])
def test_check_json(name):
    assert_keeps(released_numbers_2.of_check(name), RECORD["checks"][name])


@pytest.fixture
def old_run():
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)
    return {name: pd.read_parquet(FOLDER / f"{name}.parquet") for name in TABLES}


def assert_has_tables(folder, tables):
    """A later release may add columns."""
    for name, table in tables.items():
        now = pd.read_parquet(folder / f"{name}.parquet")
        assert_frame_equal(now[table.columns], table, rtol=1e-6)


@pytest.mark.slow
def test_its_folder_opens(old_run, cli):
    cli("report", FOLDER)
    table = pd.read_csv(FOLDER / "tables" / "pinned_rates.csv").query("G == 4").set_index("Test")
    rates = old_run["rates"].query("groups == 4 and test == 'ghl'")
    assert table.loc["GHL", rates["scenario"]].tolist() == pytest.approx(rates["rate"].tolist())
    for name in ("pinned_adjusted", "pinned_bootstrap", "agreement_rates"):
        assert (FOLDER / "tables" / f"{name}.csv").exists()


@pytest.mark.parametrize("scenario", ["resampled,J=0.5", "generated"])
def test_its_folder_replays(old_run, cli, scenario):
    assert "equal the stored" in cli("replay", FOLDER, "--scenario", scenario, "--replicate", 7)


def test_a_replay_says_which_correction_changed_a_result(old_run, cli, cli_error):
    command = ["replay", FOLDER, "--scenario", "drawn", "--replicate", 7]
    stored = old_run["replicates"].query("replicate == 7 and test == 'zeros'")["pvalue"].iloc[0]
    printed = cli(*command)
    assert f"zeros had the p-value {stored:.6g}, but the test of zeros now allows for" in printed
    assert "ghl had" not in printed

    # No correction explains another result of GHL.
    table = old_run["replicates"]
    table.loc[table["test"] == "ghl", "pvalue"] /= 2
    table.to_parquet(FOLDER / "replicates.parquet")
    assert "differ from the stored ones" in cli_error(*command)


@pytest.mark.slow
def test_its_setting_gives_its_results_but_for_the_corrected_tests(old_run, cli):
    printed = cli("+setting=pinned.yaml", "n_jobs=1")
    assert_has_tables(FOLDER, old_run)
    (folder,) = Path("results").glob("pinned-*")
    assert str(folder) in printed
    for name in ("replicates", "rates"):
        then = old_run[name].drop(columns="warned")  # another numpy computes it for every test
        now = pd.read_parquet(folder / f"{name}.parquet")[then.columns]
        kept = ~then["test"].isin(["link", "terms", "zeros", "combined"])
        assert_frame_equal(now[kept], then[kept], rtol=1e-6)


@pytest.mark.slow
def test_its_folder_without_corrected_tests_carries_on(old_run, computed):
    folder = Path("results/uncorrected")
    skip_unless_made_with_this_numpy(folder)
    chunks = set(folder.glob("chunks/**/*.parquet"))
    tests = ["ghl", "ghl_boot", "su_wei", "stute_zhu", "own.py:pearson"]
    options = {"tests": tests, "groups": 4, "n_jobs": 1, "report": False}

    assert ghlsim.run_study(
        "pinned.yaml", replicates=10, name=folder.name, **options
    ).folder.samefile(folder)
    assert computed == [] and chunks < set(folder.glob("chunks/**/*.parquet"))
    ghlsim.run_study("pinned.yaml", replicates=15, name=folder.name, **options)
    fresh = ghlsim.run_study("pinned.yaml", replicates=15, output_dir="fresh", **options)
    tables = {"replicates": fresh.replicates, "rates": fresh.rates}
    assert_has_tables(folder, {name: x.drop(columns="warned") for name, x in tables.items()})


def test_only_the_corrected_tests_of_its_folder_are_computed_again(old_run, computed):
    skip_unless_made_with_this_numpy(FOLDER)
    ghlsim.run_study("pinned.yaml", n_jobs=1, report=False)
    assert {result[2] for result in computed} == {"link", "terms", "zeros", "combined"}
