"""An edit to anything that a user's function depends on is noticed, and no other is."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from models import assert_identical, run, setting
from scipy import stats

import ghlsim
from ghlsim.study.plugins.user_code import find_function, from_callable


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def pvalues(result):
    return set(result.replicates["pvalue"])


PACKAGE = {
    "conf/mypkg/__init__.py": "from .core import level",
    "conf/mypkg/core.py": "from . import deep\ndef level():\n    return deep.LEVEL",
    "conf/mypkg/deep.py": "LEVEL = 0.25",
}
USES = {
    "attribute": "import mypkg.core\ndef test(r):\n    return mypkg.core.level()",
    "name": "from mypkg import level\ndef test(r):\n    return level()",
    "when called": "def test(r):\n    from mypkg.core import level\n    return level()",
    "at import": "import mypkg\nP = mypkg.level()\ndef test(r):\n    return P",
}


@pytest.mark.parametrize("use", USES)
def test_a_package_beside_the_file_is_found_and_its_edits_are_noticed(use, cli):
    write(PACKAGE | {"conf/mine.py": USES[use]})
    assert pvalues(run(setting(), tests="conf/mine.py:test")) == {0.25}
    write({"conf/mypkg/deep.py": "LEVEL = 0.75"})
    after = run(setting(), tests="conf/mine.py:test")
    assert pvalues(after) == {0.75} and "mypkg" not in sys.modules
    write({"conf/mypkg/deep.py": "LEVEL = 0.5"})
    assert "equal the stored" in cli("replay", after.folder, "--replicate", 1)


@pytest.mark.slow
def test_a_package_elsewhere_on_the_path_reaches_workers_that_are_already_running(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    adds_folder = "import sys, pathlib\n"
    adds_folder += "sys.path.append(str(pathlib.Path(__file__).parent / 'conf'))\n"
    write(PACKAGE | {"mine.py": adds_folder + USES["name"]})
    for level in (0.25, 0.125):
        write({"conf/mypkg/deep.py": f"LEVEL = {level}"})
        assert pvalues(run(setting(), tests="mine.py:test", n_jobs=2)) == {level}


MODULE = """
import dataclasses, enum, functools, re, typing
import numpy as np
SCALE = 2
TABLE = {"a": np.arange(3), "b": {"x", "y", "z"}, "c": re.compile("a")}
TABLE["d"] = 4
UNUSED = 7

class Side(enum.Enum):
    LEFT = 1

class Pair(typing.NamedTuple):
    low: float = 0.1

@dataclasses.dataclass
class Rule:
    power: int = 3

    @property
    def value(self):
        return self.power + 10

    @staticmethod
    def fixed():
        return 11

@functools.lru_cache
def helper(x, shift=5):
    return [x * SCALE + shift for _ in "ab"]

def in_formula(x):
    return x + 12

def other():
    return 13

def test(replicate):
    return helper(1), TABLE, Rule(), Side.LEFT, Pair(), "y ~ in_formula(x)"
"""


def fingerprint(text):
    Path("mine.py").write_text(text)
    return find_function("mine.py:test", [Path()]).fingerprint


@pytest.mark.parametrize(
    "old, new, matters",
    [
        *((old, f"{old}0", True) for old in ("SCALE = 2", "= 4", "int = 3", "+ 10", "return 11")),
        *((old, f"{old}1", True) for old in ("shift=5", "x + 12", "LEFT = 1", "float = 0.1")),
        ("arange(3)", "arange(4)", True),
        ("x * SCALE", "x / SCALE", True),
        ("UNUSED = 7", "np.set_printoptions()", True),
        ("UNUSED = 7", "UNUSED = 8", False),
        ("return 13", "return 14", False),
        ("def test(replicate):", 'def test(replicate):\n    """Words."""\n    # more\n', False),
        ("class Rule:", "# words\nclass Rule:", False),
    ],
)
def test_what_a_fingerprint_follows(old, new, matters):
    assert (fingerprint(MODULE) != fingerprint(MODULE.replace(old, new))) == matters


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_another_process():
    script = (
        "from pathlib import Path; from ghlsim.study.plugins.user_code import find_function\n"
        "print(find_function('mine.py:test', [Path()]).fingerprint)"
    )
    here = fingerprint(MODULE)
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).decode() == (
        f"{here}\n"
    )


CALLS_A_SCRIPT = """
from pathlib import Path
def test(replicate):
    return replicate.rng.random() * float((Path(__file__).parent / "rao.R").read_text())
"""


def test_a_declared_dependency(cli):
    write({"conf/mine.py": CALLS_A_SCRIPT, "conf/rao.R": "1"})
    study = setting(tests=["conf/mine.py:test"], test_options={"test": {"depends_on": "rao.R"}})
    before = run(study).replicates["pvalue"]
    assert "equal the stored" in cli("replay", "results/study", "--replicate", 1)
    write({"conf/rao.R": "0.5"})
    assert run(study).replicates["pvalue"].equals(before / 2)
    with pytest.raises(ghlsim.GhlsimError, match=r"no file, folder or package 'roa\.R'"):
        run(study | {"test_options": {"test": {"depends_on": ["roa.R"]}}})


@pytest.mark.parametrize("later", [{"replicates": 40}, {}, {"name": "other", "output_dir": "."}])
def test_an_undeclared_one_is_observed(later, caplog, computed):
    write({"mine.py": CALLS_A_SCRIPT, "rao.R": "1"})
    study = setting(tests=["ghl", "mine.py:test"], vary={"J": [1, 2]}, mean="J * exp(x / 5)")
    before = run(study)
    computed.clear()
    run(study)
    assert computed == [] and "again" not in caplog.text
    write({"rao.R": "0.5"})
    after = run(study, **later)
    assert caplog.text.count("test reads the file rao.R, which changed") == 1
    assert all(result[2] == "test" for result in computed if result[4] < 30)
    assert_identical(after.replicates, run(study, **later | {"output_dir": "new"}).replicates)
    stored = [ghlsim.load_run(x.parent).replicates for x in Path("results").rglob("manifest.json")]
    assert any(table.equals(before.replicates) for table in stored)


def test_a_generator_is_checked_before_a_test_is_added(caplog):
    code = "def make(n, rng):\n    x = rng.normal(size=n)\n"
    code += "    return {'x': x, 'y': rng.poisson(int(next(open('mean'))), n)}"
    write({"mine.py": code, "mean": "3"})
    study = {"n": 40, "generator": "mine.py:make", "fit": setting()["fit"], "tests": ["ghl"]}
    run(study)
    write({"mean": "9"})
    study["tests"] = ["ghl", "link"]
    assert_identical(run(study).replicates, run(study, name="fresh").replicates)
    assert "make reads the file mean" in caplog.text


def test_errors_that_stopped_a_run_are_not_served_again():
    write({"mine.py": CALLS_A_SCRIPT})
    study = setting(tests=["ghl", "mine.py:test"], test_options={"test": {"depends_on": []}})
    with pytest.raises(ghlsim.GhlsimError, match="FileNotFoundError"):
        run(study)
    write({"rao.R": "1"})
    assert run(study).rates["omitted"].sum() == 0


def constant(level):
    return lambda replicate: level[0]


def test_closures_and_globals_are_part_of_a_callable(computed):
    namespace = {"LEVEL": 0.3}
    exec("def reads_global(replicate):\n    return LEVEL", namespace)
    level = np.array([0.2])
    study = setting(tests={"ghl": "ghl", "mine": constant(level), "g": namespace["reads_global"]})

    def results():
        computed.clear()
        found = run(study).replicates.groupby("test")["pvalue"].first()
        return found["mine"], found["g"], {result[2] for result in computed}

    assert results() == (0.2, 0.3, {"ghl", "mine", "g"})
    assert results() == (0.2, 0.3, set())
    level[0] = 0.4
    assert results() == (0.4, 0.3, {"mine"})
    namespace["LEVEL"] = 0.5
    assert results() == (0.4, 0.5, {"g"})


def test_what_cannot_be_copied_is_computed_again_and_says_why(computed, caplog):
    lock = threading.Lock()
    for _ in range(2):
        computed.clear()
        run(setting(), tests=[lambda replicate: 0.5 * (not lock.locked())], n_jobs=2)
        assert len(computed) == 30
    assert "cannot be copied" in caplog.text and "computed again" in caplog.text


def test_random_state_in_a_callable(caplog):
    uniform = stats.uniform()

    def frozen(replicate):
        return uniform.rvs()

    before = from_callable(frozen).fingerprint
    np.random.random()
    assert from_callable(frozen).fingerprint == before and not caplog.text
    by_chunks = run(setting(), tests=[frozen], chunk_size=7).replicates
    assert_identical(by_chunks, run(setting(), tests=[frozen], name="whole").replicates)

    rng = np.random.default_rng(0)
    from_callable(lambda replicate: rng.random())
    assert "a random generator of its own" in caplog.text


def test_libraries_objects_count_alike_before_and_after_use():
    table = pd.DataFrame({"a": [1.0, 2], "b": ["x", "y"]})
    chi2, sf, solve = stats.chi2, stats.norm.sf, np.linalg.solve

    def mine(replicate):
        level = float(os.environ.get("GHLSIM_LEVEL", 1))
        return chi2.sf(level, 3), chi2.rvs(2), sf(table["a"].sum()), table.b[0], solve

    before = from_callable(mine).fingerprint
    mine(None)
    assert from_callable(mine).fingerprint == before
    table.loc[0, "b"] = "z"
    assert from_callable(mine).fingerprint != before
