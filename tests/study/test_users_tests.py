"""Users' tests get what ours have, and may be any callable."""

import functools
import os
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from models import assert_identical, run, setting
from scipy import stats

import ghlsim
from ghlsim.study.plugins import time_limit
from ghlsim.study.summaries.rates import adjusted_rate


def of(result, test, column="pvalue"):
    return result.replicates.query("test == @test")[column].to_numpy()


def pearson(replicate, df_lost=2):
    statistic = np.sum((replicate.y - replicate.mu) ** 2 / replicate.variance)
    return statistic, stats.chi2.sf(statistic, len(replicate.y) - df_lost)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, replicate):
        return self.factor * pearson(replicate)[1]


@pytest.mark.slow
@pytest.mark.parametrize("execution", [{"n_jobs": 2}, {"backend": "dask"}])
def test_callables_of_every_kind_on_workers(execution, cli):
    slope = 0.3

    def counts(n, rng):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.poisson(np.exp(1 + slope * x))}

    study = {"n": 40, "generator": counts, "fit": setting()["fit"]}
    tests = ["ghl", functools.partial(pearson, df_lost=0), Scaled(0.5), lambda r: r.rng.random()]
    here = run(study, tests=tests)
    assert here.folder.name == "study-tests=ghl+pearson+Scaled+lambda"
    there = run(study, tests=tests, chunk_size=8, name="there", **execution)
    assert_identical(here.replicates, there.replicates)
    assert "equal the stored" in cli("replay", there.folder, "--replicate", 4)


def test_a_dict_names_the_tests(cli):
    tests = {"ghl": "ghl", "sized": "ghl", "mine": pearson, "other": pearson}
    options = {"sized": {"grouping": "size"}, "other": {"df_lost": 0, "label": "Other"}}
    result = run(setting(test_options=options), tests=tests)
    assert result.rates["test"].tolist() == list(tests)
    assert len({tuple(of(result, name)) for name in tests}) == 4
    assert "equal the stored" in cli("replay", result.folder, "--replicate", 4)
    with pytest.raises(ghlsim.GhlsimError, match="give them names"):
        run(setting(), tests=[lambda r: 0.1, lambda r: 0.2])
    with pytest.raises(ghlsim.GhlsimError, match="a function belongs in tests"):
        run(setting(mean=np.exp))


def test_loading_a_run_runs_none_of_its_code_and_a_notebook_shows_it():
    Path("mine.py").write_text("open('ran', 'w').close()\ndef test(replicate):\n    return 0.01")
    result = run(setting(scenarios={"<b>": {}}), tests=["ghl", "mine.py:test"])
    Path("ran").unlink()
    loaded = ghlsim.load_run(str(result.folder))
    assert_identical(loaded.replicates, result.replicates)
    page = loaded._repr_html_()
    assert "<td>1.000</td>" in page and "&lt;b&gt;" in page and not Path("ran").exists()
    with pytest.raises(ghlsim.GhlsimError, match="has no manifest"):
        ghlsim.load_run("results")


@pytest.mark.parametrize(
    "response, factor",
    [({"dist": "binomial", "trials": 5}, 5), ({"dist": "poisson", "zero_inflation": 0.25}, 0.75)],
)
def test_the_parameters_and_the_true_mean(response, factor):
    def check(replicate):
        assert replicate.parameters == {"J": 2, "half": 0.5}
        mean = 1 / (1 + np.exp(-replicate.data["x"] / 2))
        np.testing.assert_allclose(replicate.true_mean, factor * mean)
        return 0.5

    fit = {"terms": ["x"], "family": response["dist"]}
    keys = {"vary": {"J": [2]}, "parameters": {"half": "1 / J"}, "mean": "expit(half * x)"}
    assert run(setting(**keys, response=response, fit=fit), tests=[check]).omitted.empty


def test_further_numbers_are_averaged_and_warnings_counted():
    def mine(replicate):
        if replicate.y[0] > 5:
            warnings.warn("a large first count", stacklevel=1)
        return {"pvalue": 0.5, "first": replicate.y[0], "n": 7, "words": "none"}

    result = run(setting(), tests=["ghl", mine], report=True)
    first = of(result, "mine", "first")
    rates = result.rates.set_index("test")
    found = rates.loc["mine", ["mean_first", "mean_own_n", "warned"]].tolist()
    assert found == pytest.approx([first.mean(), 7, (first > 5).mean()])
    assert np.isnan(rates.loc["ghl", "mean_first"])
    page = result.report.read_text("utf-8")
    assert "mean of first" in page and "mine gave a warning in up to" in page


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_the_bootstrap_has_our_draws_in_the_rows_own_order(family):
    def wrapped(replicate):
        assert np.array_equal(replicate.data["y"], replicate.y)
        assert np.array_equal(replicate.data["x"], replicate.X[:, 1])
        return ghlsim.link_test(replicate.fit)

    def only_statistic(replicate):
        return {"statistic": -wrapped(replicate).pvalue}

    response = {"poisson": {}, "binomial": {"trials": 4}, "gaussian": {"dist": "normal"}}[family]
    study = setting(
        mean="expit(x / 2)" if family == "binomial" else "5 + x",
        response={"dist": family} | response,
        fit={"terms": ["x"], "family": family},
        tests=["link", wrapped, only_statistic],
        test_options={name: {"bootstrap": 39} for name in ("link", "wrapped", "only_statistic")},
    )
    result = run(study, replicates=4)
    for name in ("wrapped", "only_statistic"):
        np.testing.assert_allclose(of(result, name), of(result, "link"))
    asymptotic = [of(result, name, "asymptotic_pvalue") for name in ("wrapped", "link")]
    np.testing.assert_allclose(*asymptotic)


def test_a_function_keeps_a_keyword_that_is_also_ours():
    def mine(replicate, bootstrap=0, timeout=0):
        return bootstrap / 100 + timeout

    study = setting(tests=[mine], test_options={"mine": {"bootstrap": 25, "timeout": 0.5}})
    assert set(of(run(study), "mine")) == {0.75}


@pytest.mark.slow
@pytest.mark.parametrize("execution", [{}, {"backend": "dask"}])
def test_a_replicate_that_hangs_is_omitted(execution):
    record = Path("started").absolute()

    def moody(replicate, hangs_up_to=0):
        chance = replicate.rng.random()
        if chance <= hangs_up_to:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            record.write_text(str(program.pid))
            sum(range(10**15))  # compiled code, which no exception interrupts
        return chance

    study = setting(tests=["ghl", moody])
    right = of(run(study, name="calm"), "moody")
    second_least = np.sort(right)[1]
    options = {"moody": {"timeout": 1, "hangs_up_to": second_least}}
    result = run(study | {"test_options": options}, **execution)
    np.testing.assert_array_equal(
        of(result, "moody"), np.where(right <= second_least, np.nan, right)
    )
    assert result.omitted["reason"].tolist() == ["timeout: no answer in 1 s"]
    program = int(record.read_text())
    assert not psutil.pid_exists(program) or psutil.Process(program).status() == "zombie"


def test_a_long_call_and_ctrl_c_name_the_test(monkeypatch, caplog):
    monkeypatch.setattr(time_limit, "LONG_CALL", 0.05)

    def stuck(replicate):
        time.sleep(0.5)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run(setting(), tests=[pearson, stuck])
    assert "The test stuck has spent" in caught.value.__notes__[0]
    assert "the test stuck has spent" in caplog.text and "timeout" in caplog.text


def test_a_test_that_ignores_the_groups_runs_once():
    def counted(replicate, looks):
        with Path(f"calls-{looks}").open("a") as calls:
            calls.write("x")
        return 1 / replicate.groups if looks else 0.5

    options = {"blind": {"looks": False}, "seeing": {"looks": True}}
    study = setting(test_options=options, tests={"blind": counted, "seeing": counted})
    result = run(study, groups=[4, 5, 10])
    assert [len(Path(f"calls-{looks}").read_text()) for looks in (False, True)] == [30, 90]
    assert set(of(result, "seeing")) == {0.25, 0.2, 0.1} and len(of(result, "blind")) == 90


@pytest.mark.slow
def test_doubts_are_printed_and_reported(caplog):
    def counts(n, rng, rho=0):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.poisson(np.exp(1 + rho * x))}

    def decides(replicate):
        return int(pearson(replicate)[1] < 0.05)

    study = {"n": 40, "generator": counts, "fit": setting()["fit"], "tests": [decides, pearson]}
    page = run(study | {"vary": {"phi": [0, 0.9]}}, report=True).report.read_text("utf-8")
    for words in ("phi is varied, but nothing uses it", "rho=0", "decides returns only 0 or 1"):
        assert words in caplog.text and words in page
    caplog.clear()
    run(study | {"vary": {"phi": [0, 0.9]}, "parameters": {"rho": "phi / 2"}, "tests": [pearson]})
    assert "Check its spelling" not in caplog.text and "0 or 1" not in caplog.text


def test_an_adjusted_rate_of_1_has_an_interval_that_agrees_with_its_error():
    null = np.repeat(np.arange(1, 21) / 20, 20)  # as from 19 draws
    found = adjusted_rate(np.full(400, 0.05), null, alpha=0.05)
    assert found.adjusted_rate == 1 and found.adjusted_mcse > 0.05
    assert found.adjusted_ci_low == pytest.approx(1 - 1.96 * found.adjusted_mcse)


@pytest.mark.slow
def test_a_timeout_needs_no_fork_and_allows_for_imports(monkeypatch, capfd):
    monkeypatch.delattr(os, "fork")
    for k in range(4):
        Path(f"slow_{k}.py").write_text("import time\ntime.sleep(1)")
    Path("mine.py").write_text(
        "def mine(replicate):\n    import slow_0, slow_1, slow_2, slow_3\n"
        "    print('a word')\n    return 0.5"
    )
    study = setting(tests=["mine.py:mine"], test_options={"mine": {"timeout": 3}})
    assert set(of(run(study, replicates=3), "mine")) == {0.5}
    assert "a word" in capfd.readouterr().err
    assert not [x for x in psutil.Process().children() if "serve" in " ".join(x.cmdline())]


@pytest.mark.slow
def test_a_timeout_after_polars_has_started_its_threads():
    polars = pytest.importorskip("polars")

    def mine(replicate):
        frame = polars.DataFrame({"a": np.arange(100_000) % 4})
        return 1 / len(frame.sort("a").group_by("a").len())

    assert mine(None) == 0.25
    study = setting(tests=[mine], test_options={"mine": {"timeout": 60}})
    assert set(of(run(study, replicates=3), "mine")) == {0.25}


def test_a_timeout_for_what_cannot_be_copied_and_a_crash():
    lock = threading.Lock()

    def mine(replicate):
        if replicate.rng.random() < 0.2:
            os._exit(1)
        return 0.5 * (not lock.locked())

    result = run(setting(tests=[mine], test_options={"mine": {"timeout": 60}}))
    assert set(result.replicates["status"]) == {"ok", "the test crashed its process"}


@pytest.mark.slow
def test_a_timed_test_and_its_program_end_with_a_run_that_is_killed():
    Path("mine.py").write_text(
        "import os, pathlib, subprocess\ndef mine(replicate):\n"
        "    program = subprocess.Popen(['sleep', '600'])\n"
        "    pathlib.Path('part').write_text(f'{os.getpid()} {program.pid}')\n"
        "    os.rename('part', 'started')\n    program.wait()"
    )
    study = setting(tests=["mine.py:mine"], test_options={"mine": {"timeout": 600}})
    script = f"import ghlsim; ghlsim.run_study({study}, n_jobs=1)"
    with subprocess.Popen([sys.executable, "-c", script]) as parent:
        while not Path("started").exists():
            assert parent.poll() is None
            time.sleep(0.1)
        parent.kill()
    deadline = time.monotonic() + 60
    for pid in Path("started").read_text().split():
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(int(pid)).status() != "zombie":
                assert time.monotonic() < deadline
                time.sleep(0.1)
