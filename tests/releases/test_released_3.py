"""What release 0.3.0 (commit 60f6183) gave and wrote. Never regenerate stored/release3."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_numbers_3
from models import STORED, skip_unless_made_with_this_numpy
from test_released import TABLES, assert_keeps
from test_released_2 import assert_has_tables

import ghlsim
from ghlsim.gof.scores.clusters import ClusterScores

RELEASE = STORED / "release3"
RECORD = json.loads((RELEASE / "numbers.json").read_text())
RUNS = ["pinned", "generated", "litters", "solved"]


def test_public_names_and_arguments():
    assert set(RECORD["names"]) <= set(ghlsim.__all__)
    assert_keeps(released_numbers_3.signatures(), RECORD["signatures"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["models"])
def test_public_calls(name, monkeypatch):
    then = copy.deepcopy(RECORD["models"][name])
    if name in ("skewed", "held out"):  # signs have since been corrected, and in nothing else
        monkeypatch.setattr(ClusterScores, "has_floor", False)
    if name == "held out":  # and so have its intervals
        del then["diagnose"]["calibration"]
    assert_keeps(released_numbers_3.of_model(name), then)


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
    words = "score bootstrap now allows for" if name == "litters" else "equal the stored"
    assert words in cli("replay", f"results/{name}", *place)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pinned", "generated", "solved"])
def test_its_folders_carry_on(name, computed):
    then = tables_of(name)
    folder = Path("results", name)
    skip_unless_made_with_this_numpy(folder)
    assert ghlsim.run_study(f"{name}.yaml", n_jobs=1, report=False).folder == folder
    assert_has_tables(folder, then)
    assert computed == []


@pytest.mark.slow
def test_only_its_corrected_tests_are_computed_again(computed):
    then = tables_of("litters")
    folder = Path("results", "litters")
    skip_unless_made_with_this_numpy(folder)
    now = ghlsim.run_study("litters.yaml", n_jobs=1, report=False)
    assert now.folder != folder
    assert_has_tables(folder, then)
    assert {result[2] for result in computed} == {"ghl", "link"}
    is_rare = then["replicates"]["scenario"] == "rare"
    has_changed = ~np.isclose(now.replicates["statistic"], then["replicates"]["statistic"])
    assert has_changed[is_rare].any()
