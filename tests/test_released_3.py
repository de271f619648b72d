"""What release 0.3.0 (commit 60f6183) gave and wrote. Never regenerate stored/release3."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import released_numbers_3
from test_released import TABLES, assert_keeps, skip_unless_made_with_this_numpy
from test_released_2 import assert_has_tables

import ghlsim

RELEASE = Path(__file__).parent / "stored" / "release3"
RECORD = json.loads((RELEASE / "numbers.json").read_text())
RUNS = ["pinned", "generated", "litters", "solved"]


def test_public_names_and_arguments():
    assert set(RECORD["names"]) <= set(ghlsim.__all__)
    assert_keeps(released_numbers_3.signatures(), RECORD["signatures"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["models"])
def test_public_calls(name):
    assert_keeps(released_numbers_3.of_model(name), RECORD["models"][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["checks"])
def test_check_json(name):
    assert_keeps(released_numbers_3.of_check(name), RECORD["checks"][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["searches"])
def test_searches(name):
    assert_keeps(released_numbers_3.of_search(name), RECORD["searches"][name])


def tables_of(name):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)
    return {table: pd.read_parquet(f"results/{name}/{table}.parquet") for table in TABLES}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_its_folders_open_and_replay(name, cli):
    last = tables_of(name)["rates"].iloc[-1]
    cli("report", f"results/{name}")
    place = ["--scenario", last["scenario"], "--replicate", 7]
    assert "equal the stored" in cli("replay", f"results/{name}", *place)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_its_folders_carry_on(name, computed):
    then = tables_of(name)
    folder = Path("results", name)
    skip_unless_made_with_this_numpy(folder)
    assert ghlsim.run_study(f"{name}.yaml", n_jobs=1, report=False).folder == folder
    assert_has_tables(folder, then)
    assert computed == []
