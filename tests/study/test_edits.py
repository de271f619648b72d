"""After any edits to code, files, the environment and options, the tables are a fresh run's."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from kinds_of_edit import KINDS, edit
from models import assert_identical, assert_same_tables, run, setting
from test_growing import interrupted

import ghlsim
from ghlsim.study.run import reuse

GENERATED = {"n": 40, "fit": setting()["fit"], "tests": ["link"]}


@pytest.fixture(autouse=True)
def with_own_programs(monkeypatch):
    monkeypatch.setenv("PATH", f"bin{os.pathsep}{os.environ['PATH']}")


def pvalues(result, test=None):
    table = result.replicates
    return table["pvalue"][table["test"] == (test or table["test"])].to_numpy()


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_edit_is_noticed_and_nothing_else_is(name, monkeypatch, computed, caplog):
    study = setting(tests=[f"{edit(name, 1, monkeypatch)}:own_{name}"])
    before = pvalues(run(study, replicates=6, chunk_size=3))
    computed.clear()
    run(study, replicates=6)
    assert computed == []
    assert all(message.startswith("For a rerun elsewhere") for message in caplog.messages)

    if KINDS[name].is_seen:  # an edit that changes few replicates must be noticed too
        monkeypatch.setattr(reuse, "_samples_to_check", lambda offers: [])
    edit(name, 0.5, monkeypatch)
    np.testing.assert_array_equal(pvalues(run(study, replicates=6)), before / 2)


@pytest.mark.parametrize("name", ["read_csv", "by_a_helper", "late_path", "compiled_reader"])
def test_so_it_is_for_a_generator_and_the_last_run_is_kept(name, monkeypatch):
    study = GENERATED | {"generator": f"{edit(name, 1, monkeypatch)}:make"}
    before = run(study)
    edit(name, 0.5, monkeypatch)
    after = run(study)
    assert_same_tables(after, run(study, name="fresh"))
    assert not after.replicates.equals(before.replicates)
    (kept,) = after.folder.glob("earlier/*/manifest.json")
    assert_same_tables(ghlsim.load_run(kept.parent), before)


NAMES = st.sampled_from(list(KINDS))
STEPS = st.fixed_dictionaries(
    {
        "edits": st.dictionaries(st.integers(0, 4), st.sampled_from([1, 0.5, 0.25]), max_size=3),
        "tests": st.integers(1, 4),
        "options": st.fixed_dictionaries(
            {"replicates": st.integers(3, 9), "chunk_size": st.integers(2, 9)},
            optional={"n": st.just([40, 45]), "alpha": st.just(0.1), "name": st.just("other")},
        ),
        "mishap": st.sampled_from([None, None, None, "interruption", "no chunks"]),
    }
)


@pytest.mark.slow
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(NAMES, min_size=5, max_size=5, unique=True), st.lists(STEPS, min_size=3, max_size=5)
)
def test_any_sequence_of_edits(names, steps):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tempfile.mkdtemp(dir="."))
        files = [edit(name, 1, patch) for name in names]
        tests = [f"{file}:own_{name}" for file, name in zip(files[1:], names[1:], strict=True)]
        for step in steps:
            for k, value in step["edits"].items():
                edit(names[k], value, patch)
            study = GENERATED | {"generator": f"{files[0]}:make"}
            study["tests"] = ["link", *tests[: step["tests"]]]
            options = step["options"] | {"output_dir": "."}
            if step["mishap"] == "interruption":
                interrupted(study, options, after_chunks=1)
                continue
            if step["mishap"] == "no chunks":
                shutil.rmtree("results/study/chunks", ignore_errors=True)
            fresh = run(study, **options | {"output_dir": tempfile.mkdtemp(dir=".")})
            assert_same_tables(run(study, **options), fresh)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"timeout": 60}])
def test_workers_bring_nothing_from_an_earlier_run(options, monkeypatch):
    names = ["by_a_variable", "cached_file"]
    tests = [f"{edit(name, 1, monkeypatch)}:own_{name}" for name in names]
    study = setting(tests=tests, test_options={"own_cached_file": options})
    results = Path.cwd()
    before = pvalues(run(study, n_jobs=2, chunk_size=10, output_dir=results))
    monkeypatch.chdir(tempfile.mkdtemp(dir="."))
    for name in names:
        edit(name, 0.5, monkeypatch)
    after = pvalues(run(study, n_jobs=2, chunk_size=10, output_dir=results))
    np.testing.assert_array_equal(after, before / 2)


def test_a_callables_cache_and_a_module_that_the_notebook_has_imported(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("notebook_helper.py").write_text("LEVEL = 0.5")
    Path("level").write_text("0.5")
    monkeypatch.setitem(sys.modules, "notebook_helper", __import__("notebook_helper"))

    @functools.cache
    def level():
        return float(Path("level").read_text()) * __import__("notebook" + "_helper").LEVEL

    study = setting(tests={"mine": lambda replicate: level()})
    assert level() == 0.25 and set(pvalues(run(study))) == {0.25}
    Path("level").write_text("1")
    assert set(pvalues(run(study))) == {0.5}
    Path("notebook_helper.py").write_text("LEVEL = 0.7")
    assert set(pvalues(run(study))) == {0.7} and sys.modules["notebook_helper"].LEVEL == 0.5


@pytest.mark.slow
def test_a_scripts_own_cached_function_reaches_workers():
    script = f"""
import functools, ghlsim
@functools.lru_cache
def share(depth):
    return share(depth - 1) / 2 if depth else 1
def mine(replicate):
    return share(2)
run = ghlsim.run_study({setting()}, tests=[mine], replicates=8, n_jobs=2, report=False)
print(set(run.replicates["pvalue"]))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{0.25}\n"


def scaled(replicate, k):
    return k


def test_wrappers_of_one_function_have_their_own_results():
    def decorated(k):
        return functools.wraps(scaled)(lambda replicate: scaled(replicate, k))

    tests = {"c": decorated(0.3), "d": decorated(0.4)}
    for name, k in {"a": 0.1, "b": 0.2}.items():
        tests[name] = functools.update_wrapper(functools.partial(scaled, k=k), scaled)
    result = run(setting(tests=tests))
    assert [set(pvalues(result, name)) for name in "abcd"] == [{0.1}, {0.2}, {0.3}, {0.4}]


def test_the_file_of_a_second_variant(monkeypatch):
    monkeypatch.setattr(reuse, "_samples_to_check", lambda offers: [])
    Path("mine.py").write_text("def mine(replicate, file):\n    return float(next(open(file)))")
    options = {name: {"test": "mine.py:mine", "file": name} for name in "ab"}
    study = setting(tests=["a", "b"], test_options=options)
    Path("a").write_text("0.1")
    for level in (0.2, 0.3):
        Path("b").write_text(str(level))
        assert set(pvalues(run(study))) == {0.1, level}


def test_a_project_can_move_but_a_copy_reads_its_own_files(monkeypatch, computed):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    study = setting(tests=[f"{edit('beside', 1, monkeypatch)}:own_beside"])
    before = pvalues(run(study))
    shutil.copytree(".", "../second")
    monkeypatch.chdir("../second")
    computed.clear()
    run(study)
    assert computed == []
    edit("beside", 0.5, monkeypatch)
    monkeypatch.setattr(reuse, "_samples_to_check", lambda offers: [])
    np.testing.assert_array_equal(pvalues(run(study)), before / 2)


def test_a_file_that_appears_is_noticed_where_the_checked_replicates_do_not_change(caplog):
    def mine(replicate):
        return 0.5 + 0 * len(Path("extra").read_text()) if Path("extra").exists() else 0.5

    run(setting(tests=[mine]))
    Path("extra").touch()
    run(setting(tests=[mine]))
    assert "mine reads the file extra, of which results/study has no record" in caplog.text


def test_a_change_in_the_fifth_digit_is_a_change(monkeypatch):
    study = setting(tests=[f"{edit('compiled_reader', 1, monkeypatch)}:own_compiled_reader"])
    before = pvalues(run(study))
    edit("compiled_reader", 0.99999, monkeypatch)
    np.testing.assert_array_equal(pvalues(run(study)), before * 0.99999)


def test_a_file_that_changes_during_a_run_is_pointed_out(caplog, computed):
    def mine(replicate):
        with Path("log").open("a") as file:
            file.write("x")
        return 1 / len(Path("log").read_text())

    for _ in range(2):
        computed.clear()
        result = run(setting(tests=[mine]))
        assert len(computed) == 30
    assert "reads the file log, which changed during the run" in caplog.text
    assert "mix its versions" in result.manifest["settings"][0]["warnings"][0]


@pytest.mark.parametrize("role", ["test", "generator"])
def test_replicates_in_which_a_function_raised_are_tried_again(role, computed):
    def check(rng):
        if rng.random() < 0.2 and Path("busy").exists():  # which raises no audit event
            raise OSError("the program is busy")

    def mine(replicate):
        check(replicate.rng)
        return 1 / replicate.groups

    def make(n, rng):
        check(rng)
        return {"x": rng.normal(size=n), "y": rng.poisson(5, n)}

    study = setting(tests=["ghl", mine]) if role == "test" else GENERATED | {"generator": make}
    Path("busy").touch()
    table = run(study, groups=[4, 5]).replicates
    failed = set(table["replicate"][table["status"] != "ok"])
    computed.clear()
    run(study, groups=[4, 5])
    assert failed and computed == []
    Path("busy").unlink()
    mended = run(study, groups=[4, 5])
    assert {result[-1] for result in computed} == failed and mended.omitted.empty
    assert_identical(mended.replicates, run(study, groups=[4, 5], name="fresh").replicates)


def test_a_generator_can_declare_what_it_depends_on(monkeypatch, cli):
    monkeypatch.setattr(reuse, "_samples_to_check", lambda offers: [])
    function = f"{edit('compiled_reader', 1, monkeypatch)}:make"
    generator = {"function": function, "depends_on": ["own_compiled_reader.csv"]}
    study = GENERATED | {"generator": generator}
    before = run(study)
    assert_same_tables(before, run(GENERATED | {"generator": function}, name="plain"))
    assert "equal the stored" in cli("replay", before.folder, "--replicate", 1)
    edit("compiled_reader", 0.5, monkeypatch)
    assert not run(study).replicates.equals(before.replicates)
    for keys, words in [
        (generator | {"depends_on": "absent.csv"}, "generator.depends_on: there is no file"),
        ({"depends_on": []}, "function"),
        (generator | {"depend_on": []}, "Did you mean 'depends_on'"),
    ]:
        with pytest.raises(ghlsim.GhlsimError, match=words):
            run(study | {"generator": keys})


def test_no_value_of_a_variable_is_stored(monkeypatch):
    monkeypatch.setenv("TOKEN", "swordfish")
    folder = run(setting(tests=[lambda replicate: 1 / len(os.environ["TOKEN"])])).folder
    content = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert b"variable TOKEN" in content and b"swordfish" not in content
