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

from ghlsim import GhlsimError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# While the file "hold" exists, replicates after the first few wait: a run cannot outrace a test.
HELD = """
import os, time
calls = 0

def held(replicate):
    global calls
    calls += 1
    with open({ran!r}, "a") as record:
        print(os.getpid(), file=record)
    while calls > 20 and os.path.exists({hold!r}):
        open({hold!r} + f"-{{os.getpid()}}", "w").close()
        time.sleep(0.05)
    return replicate.rng.random()
"""
COMMAND = ["-m", "ghlsim", "+setting=slow.yaml", "replicates=120", "chunk_size=5", "n_jobs=2"]


@pytest.fixture
def start(in_own_folder):
    """Start Python processes, and end them and their children afterwards."""
    Path("held.py").write_text(
        HELD.format(hold=str(Path("hold").resolve()), ran=str(Path("ran").resolve()))
    )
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "mishap, code, words",
    [
        ("ctrl-c", 130, "The test held has spent"),
        ("kill", -9, ""),
        ("worker", 2, "worker process died"),
    ],
)
def test_the_same_command_carries_on(start, cli, cli_error, mishap, code, words):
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
    cli(*COMMAND[2:], "n_jobs=1")  # which spares three more processes their imports
    assert kept.items() < chunks().items()
    assert_equals_an_undisturbed_run()


@pytest.mark.slow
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


LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def scheduler(start, tmp_path_factory):
    process = start(
        "-m", "distributed.cli.dask_scheduler", *LOCAL, "--port", "0", "--scheduler-file", "at.json"
    )
    wait_for(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"))
    process.address = json.loads(Path("at.json").read_text())["address"]
    worker = ["-m", "distributed.cli.dask_worker", process.address, *LOCAL, "--nthreads", "1"]
    elsewhere = tmp_path_factory.mktemp("workers")  # they see none of the study's files
    process.add_worker = lambda: start(*worker, "--no-nanny", cwd=elsewhere)
    process.run_study = lambda: start(*COMMAND, "backend=dask", f"scheduler={process.address}")
    return process


@pytest.fixture
def cluster(scheduler):
    scheduler.add_worker()
    scheduler.add_worker()
    return scheduler, scheduler.run_study()


@pytest.mark.slow
def test_work_runs_on_the_workers_of_a_cluster_that_grows_from_none(scheduler):
    def held():
        return {int(path.name.split("-")[1]) for path in Path().glob("hold-*")}

    process = scheduler.run_study()
    wait_for(lambda: "no workers" in process.log.read_text())
    first = scheduler.add_worker()
    assert wait_for(held) == {first.pid}
    second = scheduler.add_worker()
    wait_for(lambda: str(second.pid) in Path("ran").read_text().split())
    Path("hold").unlink()
    assert process.wait(180) == 0, process.log.read_text()
    assert set(Path("ran").read_text().split()) == {str(first.pid), str(second.pid)}
    assert_equals_an_undisturbed_run()


@pytest.mark.slow
def test_work_runs_on_a_lone_worker(start):
    Path("hold").unlink()
    process = start(*COMMAND, "backend=dask", "n_jobs=1")
    assert process.wait(180) == 0 and "Traceback" not in process.log.read_text()
    (worker,) = set(Path("ran").read_text().split())
    assert int(worker) != process.pid
    assert_equals_an_undisturbed_run()


@pytest.mark.slow
def test_a_cluster_that_never_gets_a_worker(scheduler, monkeypatch):
    monkeypatch.setattr("ghlsim.study.run.workers.WORKER_WAIT_SECONDS", 0)
    with pytest.raises(GhlsimError, match="no worker joined"):
        run("slow.yaml", backend="dask", scheduler=scheduler.address)


@pytest.mark.slow
def test_a_worker_ends_with_its_parent_where_getppid_never_changes(start):
    parent = start("-c", "import time; time.sleep(600)")
    code = (
        f"import os, time; os.getppid = lambda: {parent.pid}\n"
        f"from ghlsim.study.run.workers import start_worker; start_worker({parent.pid}, '')\n"
        "print('started', flush=True); time.sleep(600)"
    )
    worker = start("-c", code)
    wait_for(lambda: "started" in worker.log.read_text())
    assert worker.poll() is None
    parent.kill()
    assert worker.wait(60) == 1


@pytest.mark.slow
def test_dask_survives_a_killed_worker(cluster):
    os.kill(held_worker(), signal.SIGKILL)
    Path("hold").unlink()
    assert cluster[1].wait(180) == 0, cluster[1].log.read_text()
    assert_equals_an_undisturbed_run()


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run(cluster):
    scheduler, process = cluster
    held_worker()
    scheduler.kill()
    assert process.wait(90) == 2
    assert "carry on" in process.log.read_text() and "Traceback" not in process.log.read_text(), (
        process.log.read_text()
    )


@pytest.mark.slow
def test_an_unreachable_scheduler(cli_error):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"scheduler=tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert "cannot reach" in cli_error("+setting=power_link", "backend=dask", address)
    assert not Path("results").exists()


@pytest.mark.slow
def test_a_local_dask_worker_that_is_slow_to_close_can_be_killed():
    from ghlsim.study.run.workers import connected

    with connected(None, local_workers=1) as client:
        process = client.cluster.workers[0].process.process
        worker = psutil.Process(process.pid)

        async def kill():
            await process.kill()

        client.sync(kill)
        worker.wait(60)
        assert not worker.is_running()
