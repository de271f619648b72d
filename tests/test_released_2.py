"""What release 0.2.0 (commit 1607a39) gave and wrote. Never regenerate stored/release2."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_numbers_2
from pandas.testing import assert_frame_equal
from test_released import TABLES, assert_keeps

import ghlsim

RELEASE = Path(__file__).parent / "stored" / "release2"
RECORD = json.loads((RELEASE / "numbers.json").read_text())
FOLDER = Path("results/pinned")


def test_public_names_and_arguments():
    assert set(RECORD["names"]) <= set(ghlsim.__all__)
    assert_keeps(released_numbers_2.signatures(), RECORD["signatures"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["models"])
def test_public_calls(name):
    assert_keeps(released_numbers_2.of_model(name), RECORD["models"][name])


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


@pytest.mark.parametrize("scenario", ["resampled,J=0.5", "generated", "drawn"])
def test_its_folder_replays(old_run, cli, scenario):
    assert "equal the stored" in cli("replay", FOLDER, "--scenario", scenario, "--replicate", 7)


@pytest.mark.slow
def test_its_setting_gives_its_tables(old_run):
    run = ghlsim.run_study("pinned.yaml", name="fresh", n_jobs=1, report=False)
    assert_has_tables(run.folder, old_run)


@pytest.mark.slow
def test_its_folder_carries_on(old_run, cli):
    made_with = json.loads((FOLDER / "manifest.json").read_text())["versions"]["numpy"]
    if made_with.split(".")[:2] != np.__version__.split(".")[:2]:
        pytest.skip(f"its chunks are only reused under numpy {made_with}")
    command = ["+setting=pinned.yaml", "n_jobs=1"]
    assert "Simulated 0 new" in cli(*command)
    assert_has_tables(FOLDER, old_run)
    assert "Simulated 20 new" in cli(*command, "replicates=25")
    fresh = ghlsim.run_study("pinned.yaml", replicates=25, name="fresh", n_jobs=1, report=False)
    assert_has_tables(FOLDER, {"replicates": fresh.replicates, "rates": fresh.rates})
