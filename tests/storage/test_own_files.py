"""A run replaces only what it wrote, loses no result, and leaves nothing of another's behind."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from models import (
    STORED,
    WITHOUT_FLOCK,
    assert_same_tables,
    run,
    setting,
    skip_unless_made_with_this_numpy,
)

import ghlsim
from ghlsim.report import build
from ghlsim.storage.folder import locked
from ghlsim.support import files

STUDY = setting(vary={"J": [0, 0.2]}, mean="exp(1.6 + 0.2 * x + J * x**2)", tests=["ghl"])


def earlier_runs(folder):
    return [ghlsim.load_run(path.parent) for path in folder.glob("earlier/*/manifest.json")]


def report_files(result):
    paths = [result.report, *result.folder.glob("tables/*"), *result.figure_folder.glob("[!.]*")]
    return {path.name for path in paths if path.exists()}


def delete_chunks(folder):
    shutil.rmtree(folder / "chunks")


def delete_last_chunk(folder):
    max(folder.glob("chunks/*/*.parquet")).unlink()


def forget_what_was_published(folder):
    (folder / ".published.json").write_text("[")


@pytest.mark.parametrize("mishap", [delete_chunks, delete_last_chunk, forget_what_was_published])
def test_tables_that_cannot_be_rebuilt_are_kept(mishap, caplog):
    long = run(STUDY, replicates=40, chunk_size=20)
    mishap(long.folder)
    run(STUDY, replicates=10)
    (kept,) = earlier_runs(long.folder)
    assert_same_tables(kept, long)
    assert f"kept in {kept.folder}" in caplog.text


def test_so_are_those_of_another_numpy(monkeypatch):
    before = run(STUDY, replicates=40)
    monkeypatch.setattr("numpy.__version__", "99.0.0")
    run(STUDY, replicates=10)
    assert_same_tables(*earlier_runs(before.folder), before)


def test_tables_that_can_be_rebuilt_or_are_the_same_are_not():
    folder = run(STUDY).folder
    run(STUDY, replicates=10, alpha=0.1)
    run(STUDY | {"tests": ["ghl", "link"]})
    delete_chunks(folder)
    run(STUDY | {"tests": ["ghl", "link"]}, chunk_size=7)
    assert not (folder / "earlier").exists()


@pytest.mark.slow
def test_a_users_files_are_never_lost(caplog):
    first = run(STUDY, report=True)
    names = ["tables/study_rates_final.tex", "tables/agreement_mine.csv", "block_mine.parquet"]
    theirs = [*(first.folder / name for name in names), first.folder / ".notes.partial"]
    theirs.append(first.figure_folder / "study_rates_final.png")
    in_the_way = [
        first.folder / "tables/study_rates.tex",
        first.folder / "tables/study_adjusted.md",
    ]
    for path in theirs + in_the_way:
        path.write_text(f"my {path.name}")
    run(STUDY | {"null_scenario": "J=0"}, replicates=40, report=True)
    assert all(path.read_text() == f"my {path.name}" for path in theirs)
    kept = {path.read_text() for path in first.folder.glob("earlier/files/*")}
    assert kept == {f"my {path.name}" for path in in_the_way}
    assert "study_rates.tex to" in caplog.text


@pytest.mark.slow
def test_no_report_describes_other_results(monkeypatch):
    plain = report_files(run(STUDY, report=True, name="plain"))
    assert report_files(run(STUDY | {"null_scenario": "J=0"}, report=True)) > plain
    assert report_files(run(STUDY, report=True)) == plain
    assert report_files(run(STUDY)) == plain  # the results are the same
    assert report_files(run(STUDY, replicates=40)) == set()

    def stopped(picture):
        raise KeyboardInterrupt

    run(STUDY, report=True)
    monkeypatch.setattr(build, "_render", stopped)
    with pytest.raises(KeyboardInterrupt):
        run(STUDY, replicates=40, report=True)
    assert report_files(ghlsim.load_run("results/study")) == set()


@pytest.mark.slow
def test_nor_does_that_of_a_release_that_kept_no_record():
    shutil.copytree(STORED / "release3", ".", dirs_exist_ok=True)
    skip_unless_made_with_this_numpy(Path("results/generated"))
    old = report_files(ghlsim.load_run("results/generated"))
    Path("results/generated/tables/generated_rates_final.tex").touch()
    new = run("generated.yaml", replicates=3)
    assert report_files(new) == {"generated_rates_final.tex"}
    assert len(list(new.folder.glob("earlier/files/*"))) == len(old) > 5


def test_a_replay_goes_with_its_run(cli):
    folder = run(STUDY).folder
    cli("replay", folder, "--scenario", "J=0", "--replicate", 20)
    delete_chunks(folder)
    run(STUDY, replicates=10)
    assert [path.parts[2] for path in folder.rglob("*.csv")] == ["earlier"]


def test_a_record_cannot_name_a_file_outside_its_folder():
    folder = run(STUDY).folder
    Path("thesis").touch()
    (folder / ".written.json").write_text(json.dumps({"../../thesis": "", str(Path.cwd()): ""}))
    run(STUDY, replicates=40)
    assert Path("thesis").exists()


@pytest.mark.parametrize("method", ["iterdir", "read_bytes", "is_dir"])
def test_another_runs_unreadable_chunks_get_a_note(method, monkeypatch, caplog):
    other = run(STUDY, name="other", output_dir=".")
    original = getattr(Path, method)

    def refusing(path):  # a mode would not stop the superuser
        if path.is_relative_to(other.folder / "chunks"):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return original(path)

    monkeypatch.setattr(Path, method, refusing)
    assert_same_tables(run(STUDY), other)
    assert caplog.text.count("Nothing is reused from results/other") == 1


@pytest.mark.slow
def test_a_table_that_cannot_be_removed(monkeypatch):
    run(STUDY, report=True)
    unlink = Path.unlink

    def as_windows_does(path, missing_ok=False):
        if path.name == "study_rates.csv":
            raise PermissionError(errno.EACCES, "The file is being used", str(path))
        unlink(path, missing_ok)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "unlink", as_windows_does)
        with pytest.raises(ghlsim.GhlsimError, match=r"Close study_rates\.csv"):
            run(STUDY, replicates=40)
    assert report_files(run(STUDY, replicates=40)) == set()


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def without_flock(request, monkeypatch):
    code = WITHOUT_FLOCK.format(request.param)
    monkeypatch.setattr(fcntl, "flock", fcntl.flock)  # so that it is put back
    exec(code, {})
    return code


def test_a_disk_without_locks(without_flock):
    folder = Path("results/study")
    folder.mkdir(parents=True)
    (folder / ".lock").touch()
    with locked(folder), pytest.raises(ghlsim.GhlsimError, match="another run is using"):
        run(STUDY)
    dies = "import os, pathlib\nfrom ghlsim.support.files import lock\n"
    dies += "with lock(pathlib.Path('results/study/.lock'), wait=0):\n    os._exit(0)"
    subprocess.run([sys.executable, "-c", without_flock + dies], check=True)
    assert len(list(folder.glob(".lock-claims/*"))) == 1
    assert run(STUDY).folder == folder


def test_another_machines_claim_lapses_in_silence(without_flock):
    claim = Path(".lock-claims/0@1@elsewhere")
    claim.parent.mkdir()
    claim.touch()
    with pytest.raises(TimeoutError), files.lock(Path(".lock"), wait=0):
        pass
    os.utime(claim, (0, time.time() - files.LONGEST_SILENCE - 5))
    with files.lock(Path(".lock"), wait=0):
        assert not claim.exists()


@pytest.mark.slow
def test_claims_keep_processes_apart():
    script = WITHOUT_FLOCK.format(errno.ENOSYS)
    script += """
import pathlib, time
from ghlsim.support.files import lock
for _ in range(20):
    with lock(pathlib.Path("lock"), wait=100):
        count = int(open("count").read())
        time.sleep(0.005)
        pathlib.Path("count").write_text(str(count + 1))
"""
    Path("count").write_text("0")
    processes = [subprocess.Popen([sys.executable, "-c", script]) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert Path("count").read_text() == "60"


def test_a_stored_table_that_the_user_has_edited_is_kept():
    first = run(STUDY)
    first.rates.assign(mine=1).to_parquet(first.folder / "rates.parquet")
    run(STUDY, replicates=40)
    assert "mine" in earlier_runs(first.folder)[0].rates


@pytest.mark.slow
def test_the_blocks_of_a_longer_run_do_not_outlive_it():
    options = {"n": 100, "tests": "ghl", "name": "link"}
    blocks = run("power_link", replicates=2600, **options).folder / "block_rates.parquet"
    assert blocks.exists()
    run("power_link", replicates=10, **options)
    assert not blocks.exists()
