"""Users' own tests and generators."""

from pathlib import Path

import numpy as np
import pytest
from models import run, setting
from pandas.testing import assert_frame_equal

from ghlsim import GhlsimError
from ghlsim.support.progress import Progress

CODE = """
import numpy as np
import ghlsim
from ghlsim.support.progress import Progress
from helper import SLOPE

def again(replicate):
    assert list(replicate.data) == ["y", "x"]
    assert np.allclose(np.exp(replicate.X @ replicate.coefficients), replicate.mu)
    return ghlsim.ghl_test(replicate.fit, groups=replicate.groups)

def moody(replicate):
    replicate.y[:] = 0
    if replicate.rng.random() < 0.3:
        raise RuntimeError("not today")
    return 1.0, np.random.random()

def broken(replicate):
    return 1 / 0

def decision(replicate):
    return True

def counts(n, rng, J):
    x = rng.normal(size=n)
    if x[0] > 1:
        raise ValueError("too far out")
    return {"x": x, "y": rng.poisson(J * np.exp(SLOPE * x))}
"""
GENERATED = {"n": 40, "vary": {"J": [3]}, "generator": "mine.py:counts", "fit": setting()["fit"]}


@pytest.fixture(autouse=True)
def user_files(in_own_folder):
    Path("mine.py").write_text(CODE)
    Path("helper.py").write_text("SLOPE = 0.3")


def test_functions_work_alike_in_workers_and_record_exceptions(cli):
    tests = ["mine:moody", "mine.py:again", "ghl"]
    here = run(GENERATED, tests=tests)
    workers = run(GENERATED, tests=tests, n_jobs=2, chunk_size=4, name="workers")
    assert_frame_equal(here.replicates, workers.replicates, check_exact=True)
    assert set(here.replicates["status"]) == {
        "ok",
        "error: RuntimeError: not today",
        "error: ValueError: too far out",
    }
    pvalues = here.replicates.pivot(index="replicate", columns="test", values="pvalue")
    np.testing.assert_allclose(pvalues["again"], pvalues["ghl"])
    Path("mine.py").unlink()
    assert "equal the stored" in cli(
        "replay", here.folder, "--replicate", pvalues.dropna().index[0]
    )


@pytest.mark.parametrize(
    "test, words", [("broken", "ZeroDivisionError"), ("decision", "must return a p-value")]
)
def test_a_function_that_always_fails_stops_the_run_early(test, words):
    with pytest.raises(GhlsimError, match=f"test {test} failed.*after 50.*{words}"):
        run(setting(), tests=["ghl", f"mine:{test}"], replicates=100_000)


def test_a_generator_without_a_fitted_column():
    with pytest.raises(GhlsimError, match=r"unknown variable 'xx'\. Did you mean 'x'"):
        run(GENERATED | {"fit": {"terms": ["xx"], "family": "poisson"}})


def test_editing_an_imported_neighbour_makes_a_new_design():
    before = run(GENERATED)
    Path("helper.py").write_text("SLOPE = 0.6")
    after = run(GENERATED)
    assert after.folder != before.folder
    assert not after.rates["mean_statistic"].equals(before.rates["mean_statistic"])


@pytest.mark.parametrize(
    "code, words",
    [
        ("def moody(:", "line 1"),
        ("import absent", "No module named 'absent'"),
        (CODE.replace("moody", "mood"), "Did you mean 'mood'"),
    ],
    ids=["syntax", "import", "name"],
)
def test_code_that_cannot_be_loaded(code, words):
    Path("mine.py").write_text(code)
    with pytest.raises(GhlsimError, match=words):
        run(setting(), tests="mine:moody")


def test_the_trial_replicates_are_part_of_one_progress_bar(monkeypatch):
    seen, advance = [], Progress.advance

    def recording(self, replicates):
        advance(self, replicates)
        seen.append((self.done, self.total))

    monkeypatch.setattr(Progress, "advance", recording)
    Path("half.py").write_text("def half(replicate):\n    return 0.5\n")
    run(setting(tests=["half.py:half"]), replicates=80)
    assert seen == [(50, 80), (80, 80)]
