"""A user's process is left as it was."""

import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
from models import run, setting


@pytest.mark.slow
def test_dask_leaves_loggers_and_the_environment_alone(caplog):
    import distributed  # noqa: F401 (it sets its own loggers' levels)

    caplog.set_level(logging.INFO, "distributed.client")
    run(setting())  # the libraries set variables of their own when they are imported
    environment = dict(os.environ)
    run(setting(), backend="dask", n_jobs=1, seed=1)
    assert logging.getLogger("distributed.client").level == logging.INFO
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_dask_in_a_script_with_no_main_guard():
    Path("script.py").write_text(
        "import ghlsim\n"
        "options = dict(replicates=20, n=50, tests=['ghl'], n_jobs=1, report=False)\n"
        "print(len(ghlsim.run_study('power_link', backend='dask', **options).rates))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("2\n", "")
