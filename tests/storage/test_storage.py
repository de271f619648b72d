"""A run's folder: reusing it, and what a crash or a power cut can leave there."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from models import STORED, assert_identical, run, setting, skip_unless_made_with_this_numpy

import ghlsim
from ghlsim.support.files import write_file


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
    shutil.copytree(STORED / "format1", "old")
    cli("report", "old")
    table = pd.read_csv("old/tables/power_link_rates.csv").set_index("Test")
    rates = pd.read_parquet("old/rates.parquet").query("test == 'ghl'")
    assert table.loc["GHL", ["sqrt", "identity"]].tolist() == rates["rate"].tolist()


@pytest.mark.slow
def test_the_optional_parts_of_format_1_still_open(cli):
    shutil.copytree(STORED / "additions" / "run", "old")
    cli("report", "old")
    table = pd.read_csv("old/tables/additions_adjusted.csv").set_index("Test")
    rates = pd.read_parquet("old/rates.parquet").query("scenario == 'J=0.5'")
    assert table.loc[["GHL", "Drawn"], "J=0.5"].tolist() == rates["adjusted_rate"].tolist()
    assert pd.read_csv("old/tables/agreement_rates.csv")["Published"].tolist() == [0.05]
    cli("replay", "old", "--scenario", "J=0", "--replicate", 1, "--output", "again.csv")
    assert set(pd.read_csv("again.csv")["site"]) == {"a", "b"}


@pytest.mark.parametrize("content", [b"", b"\0" * 99, b'{"format_version": 1}', b"[]", None])
def test_a_damaged_manifest_costs_no_work(simulated, caplog, cli_error, content):
    before = run(setting())
    table, path = before.replicates, before.folder / "manifest.json"
    path.unlink()
    if content is not None:
        path.write_bytes(content)
        assert "damaged" in cli_error("report", before.folder)
    after = run(setting())
    assert (after.folder, simulated) == (before.folder, [range(30)])
    assert_identical(after.replicates, table)
    assert "damaged" in caplog.text and "another" not in caplog.text


def test_a_damaged_manifest_loses_no_other_design(simulated, caplog):
    old = run(setting(scenarios={"a": {}, "b": {}}))
    (old.folder / "manifest.json").write_text("")
    assert run(setting(mean=3)).folder != old.folder and "another design's chunks" in caplog.text
    edited = run(setting(scenarios={"a": {}, "b": {"mean": "exp(x)"}}))
    assert edited.folder == old.folder and len(simulated) == 2 + 1 + 1
    (kept,) = old.folder.glob("earlier/rates-*.parquet")
    assert_identical(pd.read_parquet(kept), old.rates)


def test_content_is_flushed_before_it_is_renamed(monkeypatch):
    seen = []
    monkeypatch.setattr(
        os, "fsync", lambda file: seen.append((os.fstat(file).st_ino, Path("a.txt").exists()))
    )
    write_file(Path("a.txt"), "text")
    assert seen[0] == (Path("a.txt").stat().st_ino, False)
    assert seen[1:] == [(Path().stat().st_ino, True)] * (os.name == "posix")


def test_a_table_that_is_open_elsewhere(cli, monkeypatch):
    command, replace = ["+setting=power_link", "replicates=5", "n=50", "n_jobs=1"], Path.replace

    def as_windows_does(source, target):
        if target.suffix == ".csv":
            raise PermissionError(13, "Access is denied", str(source))
        return replace(source, target)

    with monkeypatch.context() as patched, pytest.raises(ghlsim.GhlsimError) as caught:
        patched.setattr(Path, "replace", as_windows_does)
        ghlsim.run_study("power_link", replicates=5, n=50, n_jobs=1)
    assert "power_link_rates.csv: it is open in another program" in str(caught.value)
    assert "Simulated 0 new" in cli(*command)


def test_format_2_still_opens_replays_and_carries_on(cli, computed):
    """Never regenerate this folder."""
    shutil.copytree(STORED / "format2", ".", dirs_exist_ok=True)
    stored = ghlsim.load_run("results/sample")
    cli("report", stored.folder)
    assert "equal the stored" in cli("replay", stored.folder, "--replicate", 3)
    skip_unless_made_with_this_numpy(stored.folder)
    grown = run("sample.yaml", replicates=8)
    assert grown.folder == stored.folder
    assert {r for _, _, test, _, r in computed if test != "pearson"} == {6, 7}
    pd.testing.assert_frame_equal(
        grown.replicates.query("replicate < 6").reset_index(drop=True).drop(columns="warned"),
        stored.replicates,
        rtol=1e-6,
    )
