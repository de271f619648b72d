"""What release 0.1.0 (commit 596ecaf) gave and wrote. Never regenerate stored/release1."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_numbers
from models import STORED, run, skip_unless_made_with_this_numpy
from pandas.testing import assert_frame_equal

import ghlsim

RELEASE = STORED / "release1"
RECORD = json.loads((RELEASE / "numbers.json").read_text())
FOLDER = Path("results/pinned")
TABLES = ("replicates", "rates", "comparisons", "omitted", "pvalues")


def assert_keeps(now, then, place="the record"):
    """A later release may add keys, but must keep those that there were."""
    if isinstance(then, list):
        assert len(now) == len(then), place
        now, then = dict(enumerate(now)), dict(enumerate(then))
    if isinstance(then, dict):
        for key, value in then.items():
            assert_keeps(now[key], value, f"{place}, {key}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-11), place
    else:
        assert now == then, place


@pytest.mark.parametrize("name", RECORD["fits"])
def test_public_calls(name):
    now = released_numbers.of_fit(name)
    if name == "wls":  # its default bandwidth was wrong, but can still be asked for
        old = ghlsim.stute_zhu_test(released_numbers.FITS[name](), bandwidth=0.5 / np.sqrt(235))
        for key in ("statistic", "pvalue"):
            now["gof_tests"][key]["stute_zhu"] = getattr(old, key)
    assert_keeps(now, RECORD["fits"][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORD["checks"])
def test_check_json(name):
    assert_keeps(released_numbers.of_check(name), RECORD["checks"][name])


def test_a_study():
    results = {key: value for key, value in RECORD["study"].items() if key != "design"}
    assert_keeps(released_numbers.of_study(), results)  # that digest is of format 1's storage


@pytest.fixture
def old_run():
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)
    return {name: pd.read_parquet(FOLDER / f"{name}.parquet") for name in TABLES}


@pytest.mark.slow
def test_its_folder_opens(old_run, cli):
    cli("report", FOLDER)
    table = pd.read_csv(FOLDER / "tables" / "pinned_rates.csv").query("G == 4").set_index("Test")
    rates = old_run["rates"].query("groups == 4 and test == 'ghl'")
    assert table.loc["GHL", rates["scenario"]].tolist() == pytest.approx(rates["rate"].tolist())


@pytest.mark.parametrize("scenario", ["drawn", "generated"])
def test_its_folder_replays(old_run, cli, scenario):
    assert "equal the stored" in cli("replay", FOLDER, "--scenario", scenario, "--replicate", 7)


@pytest.mark.slow
def test_its_folder_carries_on(old_run, cli):
    skip_unless_made_with_this_numpy(FOLDER)
    command = ["+setting=pinned.yaml", "n_jobs=1"]
    printed = cli(*command)
    assert "Simulated 0 new" in printed and "did not store its tests' warnings" in printed
    for name, table in old_run.items():
        assert_frame_equal(pd.read_parquet(FOLDER / f"{name}.parquet")[table.columns], table)
    assert "Simulated 10 new" in cli(*command, "replicates=15")
    cli(*command, "replicates=15", "output_dir=fresh")
    assert_frame_equal(
        pd.read_parquet(FOLDER / "replicates.parquet").drop(columns="warned"),
        pd.read_parquet("fresh/results/pinned/replicates.parquet").drop(columns="warned"),
        rtol=1e-6,
    )


def test_its_folder_grows(old_run, computed):
    skip_unless_made_with_this_numpy(FOLDER)
    text = Path("pinned.yaml").read_text().replace("tests: [", "tests: [link, ")
    Path("pinned.yaml").write_text(text.replace("groups: [4, 6]", "groups: [4, 5, 6]"))
    Path("own.py").write_text("# a comment\n" + Path("own.py").read_text())
    grown = run("pinned.yaml", replicates=10)
    assert grown.folder == FOLDER
    assert all(test == "link" or groups == 5 for _, _, test, groups, _ in computed)
    fresh = run("pinned.yaml", replicates=10, name="fresh")
    known = fresh.replicates["warned"].where(grown.replicates["warned"].notna())
    assert_frame_equal(grown.replicates, fresh.replicates.assign(warned=known), rtol=1e-6)


def test_its_stored_code_is_not_taken_for_an_edited_function(old_run, computed):
    skip_unless_made_with_this_numpy(FOLDER)
    Path("own.py").write_text(Path("own.py").read_text() + "\ndef pearson(replicate): return 0.5")
    edited = run("pinned.yaml", replicates=10)
    assert set(edited.replicates.query("test == 'pearson'")["pvalue"]) == {0.5}
    assert {test for scenario, _, test, _, _ in computed if scenario == "drawn"} == {"pearson"}


def test_a_corrected_result_replays_as_it_was_and_is_not_reused(old_run, cli):
    assert "equal the stored" in cli("replay", "results/units", "--replicate", 2)
    then = pd.read_parquet("results/units/replicates.parquet")
    now = ghlsim.run_study("units.yaml", n_jobs=1, report=False)
    assert now.folder != Path("results/units")
    assert not np.isclose(now.replicates["pvalue"], then["pvalue"]).any()
    assert "equal the stored" in cli("replay", now.folder, "--replicate", 2)
