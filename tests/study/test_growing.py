"""A study grows by what is new, and its tables are those of a fresh run."""

import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from models import assert_same_tables, run, setting

import ghlsim
from ghlsim.storage.chunks import ChunkStore

CODE = """
import warnings

def first(replicate):
    if replicate.y[0] > 8:
        warnings.warn("large")
    rare = {{"rare": 1}} if replicate.y[1] == 3 else {{}}
    return {{"pvalue": replicate.rng.random() ** {first}, **rare}}

def second(replicate):
    groups = replicate.groups if replicate.y[0] > 9 else 1
    return replicate.rng.random() ** {second} / groups
"""
START = setting(
    vary={"J": [0]},
    mean="exp(1.6 + 0.2 * x + J * x**2)",
    n=[40],
    groups=[4],
    tests=["ghl", "mine.py:first"],
    test_options={
        "drawn": {"test": "ghl", "bootstrap": 19},
        "drawn_link": {"test": "link", "bootstrap": 19},
        "twin": {"test": "ghl"},
    },
)


@pytest.fixture(autouse=True)
def user_file(in_own_folder):
    write_code()


def write_code(first=1, second=1, comment=""):
    Path("mine.py").write_text(comment + CODE.format(first=first, second=second))


def kinds(computed):
    found = {result[:4] for result in computed}
    computed.clear()
    return found


def test_each_addition_computes_only_itself_in_the_same_folder(computed):
    study = dict(START)
    folder = run(study).folder
    additions = [
        ({"tests": ["link", "ghl", "mine.py:first"]}, {("J=0", 40, "link", None)}),
        ({"groups": [4, 6]}, {("J=0", 40, "ghl", 6)}),  # neither link nor first looks at them
        ({"description": "Other words", "test_options": {"ghl": {"label": "Ours"}}}, set()),
    ]
    for change, new in additions:
        computed.clear()
        study |= change
        assert (run(study).folder, kinds(computed)) == (folder, new)
    for change, new in [
        ({"vary": {"J": [0.1, 0]}}, {"J=0.1"}),
        ({"n": [40, 50]}, {"J=0", "J=0.1"}),
    ]:
        study |= change
        assert run(study).folder == folder
        assert {kind[:2] for kind in kinds(computed)} == {(x, study["n"][-1]) for x in new}
    assert_same_tables(run(study), run(study, name="fresh"))


def test_mending_a_function_computes_only_it_and_keeps_the_last_run(computed, caplog):
    study = START | {"tests": ["ghl", "mine.py:first", "mine.py:second"]}
    before = run(study)
    computed.clear()
    write_code(comment='"""Words."""\n# and more\n')
    assert (run(study).folder, computed) == (before.folder, [])
    write_code(second=2)
    after = run(study)
    assert (after.folder, kinds(computed)) == (before.folder, {("J=0", 40, "second", 4)})
    assert "second, or something that it uses, has changed" in caplog.text
    (kept,) = before.folder.glob("earlier/*")
    assert_same_tables(ghlsim.load_run(kept), before)
    assert not after.replicates.equals(before.replicates)
    write_code()
    assert_same_tables(run(study), before)
    assert computed == []


def test_overrides_name_their_folders_and_reuse_the_others(cli, computed):
    Path("s.yaml").write_text(yaml.safe_dump(START | {"replicates": 20}))
    assert "Reused" not in cli("+setting=s.yaml", "n_jobs=1")
    computed.clear()
    printed = cli("+setting=s.yaml", "n_jobs=1", "tests=[ghl,link]")
    assert "Reused 20 of its 40 test results, with those of results/s." in printed
    assert kinds(computed) == {("J=0", 40, "link", None)}

    # The folder stands alone.
    shutil.copytree("results/s-tests=ghl+link", "elsewhere/results/s-tests=ghl+link")
    shutil.rmtree("results")
    printed = cli("+setting=s.yaml", "n_jobs=1", "tests=[ghl,link]", "output_dir=elsewhere")
    assert "Simulated 0 new" in printed and "Reused 40 of its 40 test results." in printed


def test_a_study_that_loses_or_changes_something_leaves_the_folder_alone(computed):
    whole = run(START | {"tests": ["ghl", "link"]})
    computed.clear()
    fewer = run(START | {"tests": ["ghl"]})
    grown = run(START | {"tests": ["ghl", "twin"]})
    assert whole.folder != fewer.folder == grown.folder and computed == []
    assert run(START | {"tests": ["ghl"]}).folder not in (whole.folder, grown.folder)
    assert_same_tables(ghlsim.load_run(whole.folder), whole)


@pytest.mark.slow
def test_no_figure_outlives_its_results():
    study = START | {"null_hypothesis": True, "tests": ["ghl"]}
    folder = run(study, report=True).figure_folder
    (folder / "mine.png").touch()
    run(study | {"groups": [4, 6]}, report=True)
    names = {path.stem for path in folder.iterdir()}
    assert {"study_pvalues_g4", "mine"} <= names and "study_pvalues" not in names


def toggled(values, value):
    if value not in values:
        return [value, *values]
    return [x for x in values if x != value] or values


TESTS = ["su_wei", "stute_zhu", "link", "drawn", "drawn_link", "twin", "mine.py:second", "ghl"]
EDITS = st.one_of(
    st.tuples(st.just("tests"), st.sampled_from(TESTS)),
    st.tuples(st.just("groups"), st.sampled_from([4, 5])),
    st.tuples(st.just("n"), st.sampled_from([30, 40])),
    st.tuples(st.just("vary"), st.sampled_from([0, 0.1])),
    st.tuples(st.just("replicates"), st.integers(3, 16)),
    st.tuples(st.just("code"), st.tuples(st.integers(1, 2), st.integers(1, 2))),
)
# An edit, whether it is on the command line, a chunk size, and any interruption's place.
STEPS = st.tuples(EDITS, st.booleans(), st.integers(2, 9), st.none() | st.integers(0, 3))


def interrupted(study, options, after_chunks):
    write, written = ChunkStore.write, []

    def write_until_stopped(store, key, chunk):
        if len(written) == after_chunks:
            raise KeyboardInterrupt
        written.append(write(store, key, chunk))

    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(ChunkStore, "write", write_until_stopped)
        run(study, **options)


def follow(steps, **execution):
    write_code()
    study = dict(START)
    options = {"replicates": 8, "output_dir": tempfile.mkdtemp(dir="."), **execution}
    run(study, **options)
    for (key, value), is_override, options["chunk_size"], interruption in steps:
        if key == "code":
            write_code(*value)
        elif key == "replicates":
            options[key] = value
        elif key == "vary":
            study[key] = {"J": toggled(study[key]["J"], value)}
        else:
            values = toggled(options.pop(key, study[key]), value)
            (options if is_override else study)[key] = values
        if interruption is None:
            run(study, **options)
        else:
            interrupted(study, options, interruption)
    plain = {key: x for key, x in options.items() if key not in (*execution, "chunk_size")}
    fresh = run(study, **plain | {"output_dir": tempfile.mkdtemp(dir=".")})
    assert_same_tables(run(study, **options), fresh)


@pytest.mark.slow
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(STEPS, min_size=3, max_size=7))
def test_any_edits_and_interruptions_give_a_fresh_runs_tables(steps):
    follow(steps)


@pytest.fixture(scope="module")
def scheduler():
    import distributed

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    addresses["worker_dashboard_address"] = "127.0.0.1:0"
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **addresses) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(steps=st.lists(STEPS, min_size=4, max_size=6))
def test_and_so_they_do_on_dask(scheduler, steps):
    follow(steps, backend="dask", scheduler=scheduler)


@pytest.mark.slow
def test_two_runs_at_once_share_a_results_folder():
    Path("s.yaml").write_text(yaml.safe_dump(START | {"replicates": 300}))
    lists = [["ghl", "link"], ["link", "mine.py:first"]]
    script = "import ghlsim\n"
    script += "ghlsim.run_study('s.yaml', tests={}, chunk_size=5, n_jobs=1, report=False)"
    processes = [subprocess.Popen([sys.executable, "-c", script.format(x)]) for x in lists]
    assert [process.wait(180) for process in processes] == [0, 0]
    for k, tests in enumerate(lists):
        fresh = run("s.yaml", tests=tests, replicates=300, name=f"fresh{k}")
        (folder,) = Path("results").glob(f"s-tests={tests[0]}*")
        assert_same_tables(ghlsim.load_run(folder), fresh)
