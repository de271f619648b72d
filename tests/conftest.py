import json
import os
from pathlib import Path

import hypothesis
import matplotlib
import pytest

from ghlsim.cli.main import main
from ghlsim.study.run import runner

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")

# Data that cannot be redistributed; see docs/architecture.md.
DATA = Path(os.environ.get("GHLSIM_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def real_data():
    def path(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} cannot be shipped; set GHLSIM_DATA to the folder that has it")
        return DATA / name

    return path


@pytest.fixture
def cli(capsys):
    """Run a command that must succeed, and return what it printed."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == 0, printed.err
        return printed.out

    return run


@pytest.fixture
def cli_error(capsys):
    """Run a command that must fail with one line, and return that line and any notes."""

    def run(*arguments):
        assert main([str(argument) for argument in arguments]) == 2
        message = capsys.readouterr().err
        first, *notes = message.splitlines()
        assert first.startswith("error: ") and all(note.startswith("note: ") for note in notes)
        return message

    return run


@pytest.fixture
def simulated(monkeypatch):
    """The ranges of replicates that are computed in this process."""
    ranges, original = [], runner.simulate_chunk

    def recording(task):
        ranges.append(task.replicates)
        return original(task)

    monkeypatch.setattr(runner, "simulate_chunk", recording)
    return ranges


@pytest.fixture
def checked(cli):
    """Fit a Poisson model to a file, and return what `check --json` prints."""

    def run(path, formula, *flags):
        model = [path, formula, "--family", "poisson", "--tests", "dispersion", "--bootstrap", "0"]
        return json.loads(cli("check", *model, "--json", *flags))

    return run


@pytest.fixture
def refused(cli_error):
    def run(path, formula, *flags):
        return cli_error("check", path, formula, "--family", "poisson", *flags)

    return run


@pytest.fixture
def computed(monkeypatch):
    """Each result that is computed in this process: (scenario, n, test, groups, replicate)."""
    results, original = [], runner.simulate_chunk

    def recording(task):
        done = original(task)
        place = (task.cell.scenario.label, task.cell.scenario.n)
        results.extend((*place, *x, r) for x in task.results for r in task.replicates)
        return done

    monkeypatch.setattr(runner, "simulate_chunk", recording)
    return results
