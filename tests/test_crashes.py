"""Real processes that are interrupted, killed or out of disk, here and on a Dask cluster."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
import yaml
from models import run, setting
from pandas.testing import assert_frame_equal

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# While the file "hold" exists, replicates after the first few wait: a run cannot outrace a test.
HELD = """
import os, time
calls = 0

def held(replicate):
    global calls
    calls += 1
    while calls > 20 and os.path.exists({hold!r}):
        open({hold!r} + f"-{{os.getpid()}}", "w").close()
        time.sleep(0.05)
    return replicate.rng.random()
"""
COMMAND = ["-m", "ghlsim", "+setting=slow.yaml", "replicates=120", "chunk_size=5", "n_jobs=2"]


@pytest.fixture
def start(in_own_folder):
    """Start Python processes, and end them and their children afterwards."""
    Path("held.py").write_text(HELD.format(hold=str(Path("hold").resolve())))
    Path("slow.yaml").write_text(yaml.safe_dump(setting(tests=["ghl", "held.py:held"])))
    Path("hold").touch()
    started = []

    def launch(*arguments, **options):
        with Path(f"log{len(started)}").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, *arguments],
                stdout=log,
                stderr=log,
                start_new_session=True,
                **options,
            )
        process.log = Path(log.name)
        started.append(process)
        return process

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def chunks():
    return {
        path: path.stat().st_mtime_ns for path in Path("results").glob("slow/chunks/*/*.parquet")
    }


def held_worker():
    wait_for(chunks)
    return int(wait_for(lambda: list(Path().glob("hold-*")))[0].name.split("-")[1])


def assert_equals_an_undisturbed_run():
    expected = run("slow.yaml", replicates=120, name="undisturbed").replicates
    assert_frame_equal(
        pd.read_parquet("results/slow/replicates.parquet"), expected, check_exact=True
    )


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    "mishap, code, words",
    [("ctrl-c", 130, "Interrupted"), ("kill", -9, ""), ("worker", 2, "worker process died")],
)
def test_the_same_command_carries_on(start, cli_error, mishap, code, words):
    process = start(*COMMAND)
    worker = held_worker()
    assert "another run is using" in cli_error(*COMMAND[2:])
    if mishap == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)
    else:
        os.kill(process.pid if mishap == "kill" else worker, signal.SIGKILL)
    assert process.wait(60) == code
    assert words in process.log.read_text() and "Traceback" not in process.log.read_text()
    wait_for(lambda: is_gone(worker))
    assert "unfinished" in cli_error("report", "results/slow")

    kept = chunks()
    Path("hold").unlink()
    assert start(*COMMAND).wait(180) == 0
    assert kept.items() < chunks().items()
    assert_equals_an_undisturbed_run()


def test_a_full_disk(start):
    import resource

    Path("hold").unlink()
    run("slow.yaml", name="warm")  # numba's cache could not be written under the limit

    def limit():  # chunks fit, but the table of all replicates does not
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    process = start(*COMMAND, "n_jobs=1", preexec_fn=limit)
    assert process.wait(180) == 2 and "disk" in process.log.read_text()
    kept = chunks()
    assert start(*COMMAND).wait(180) == 0
    assert kept == chunks()
    assert_equals_an_undisturbed_run()


@pytest.fixture
def cluster(start, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("workers")  # they see none of the study's files
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = start(
        "-m", "distributed.cli.dask_scheduler", *local, "--port", "0", "--scheduler-file", "at.json"
    )
    wait_for(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"))
    address = json.loads(Path("at.json").read_text())["address"]
    for _ in range(2):
        start(
            "-m",
            "distributed.cli.dask_worker",
            address,
            *local,
            "--nthreads",
            "1",
            "--no-nanny",
            cwd=elsewhere,
        )
    return scheduler, start(*COMMAND, "backend=dask", f"scheduler={address}")


def test_dask_survives_a_killed_worker(cluster):
    os.kill(held_worker(), signal.SIGKILL)
    Path("hold").unlink()
    assert cluster[1].wait(180) == 0, cluster[1].log.read_text()
    assert_equals_an_undisturbed_run()


def test_a_lost_scheduler_ends_the_run(cluster):
    scheduler, process = cluster
    held_worker()
    scheduler.kill()
    assert process.wait(90) == 2
    assert "carry on" in process.log.read_text() and "Traceback" not in process.log.read_text()


def test_dask_starts_a_local_cluster(start):
    Path("hold").unlink()
    process = start(*COMMAND, "backend=dask")
    assert process.wait(180) == 0 and "Traceback" not in process.log.read_text()
    assert_equals_an_undisturbed_run()


def test_an_unreachable_scheduler(cli_error):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"scheduler=tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert "cannot reach" in cli_error("+setting=power_link", "backend=dask", address)
    assert not Path("results").exists()
