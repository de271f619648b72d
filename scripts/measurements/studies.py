"""Whole studies, and single replicates."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import ghlsim
from ghlsim.study.run.preflight import check_cell
from ghlsim.study.run.simulate import simulate
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting
from ghlsim.support.process import one_thread
from measurements.tools import (
    PAPER_CELLS,
    Cost,
    Effort,
    Measurements,
    baseline,
    command,
    median_cost,
    seconds,
)

REPLICATES = 2500
FIRST_STUDY = ("-m", "ghlsim", "+setting=power_overdispersion", "n_jobs=2")  # the README's


def _baseline_study(shapes: list[tuple[int, int]], fits: int) -> float:
    """Time the baseline with both cores busy. Start-up and imbalance are not charged to it."""
    times = joblib.Parallel(2)(joblib.delayed(baseline)(n, d, fits) for n, d in shapes)
    return sum(times) / 2 * REPLICATES / fits


def _run_cells(n_jobs: int) -> Cost:
    return command("-m", "ghlsim", "+setting=cells.yaml", f"n_jobs={n_jobs}")


def cells(effort: Effort) -> Measurements:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cells.yaml").write_text(PAPER_CELLS)
        study = resolve_study(find_setting(Path(folder, "cells.yaml")), {})
    shapes = [(cell.scenario.n, check_cell(cell, alpha=0.05)) for cell in study.cells]
    for cell in study.cells:
        simulate(cell, range(20))  # this compiles the kernels
    costs = []
    baselines = []
    for _ in effort.rounds(3):
        costs.append(_run_cells(n_jobs=2))
        baselines.append(_baseline_study(shapes, fits=150 if effort.quick else REPLICATES))
    ours = median_cost(costs)
    theirs = np.median(baselines)
    name = f"{len(study.cells)} cells, two cores, start to finish"
    yield name, f"{ours.seconds:.0f} s against {theirs:.0f} s: {theirs / ours.seconds:.1f}×"
    yield "Largest process in that study", f"{ours.megabytes:.0f} MB"


def first_study(effort: Effort) -> Measurements:
    """To compare with another version, put its clone on PYTHONPATH."""
    cold = []
    warm = []
    for _ in effort.rounds(3):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(command(*FIRST_STUDY, NUMBA_CACHE_DIR=cache).seconds)
            warm.append(command(*FIRST_STUDY, NUMBA_CACHE_DIR=cache).seconds)
    result = f"{np.median(cold):.1f} s and {np.median(warm):.1f} s"
    yield "`power_overdispersion` in a new environment, and warm", result


def growing(effort: Effort) -> Measurements:
    """Time a run of one test against adding it to the paper's four, with the report each time."""
    four = "naive_hl,ghl,su_wei,stute_zhu"
    for test in ("link", "combined"):
        added = []
        alone = []
        for _ in effort.rounds(3):
            with tempfile.TemporaryDirectory() as folder:
                command(*FIRST_STUDY, "name=a", f"output_dir={folder}", f"tests=[{four}]")
                more = ["name=a", f"output_dir={folder}", f"tests=[{four},{test}]"]
                added.append(command(*FIRST_STUDY, *more).seconds)
            alone.append(command(*FIRST_STUDY, f"tests={test}").seconds)
        ours, its_own = np.median(added), np.median(alone)
        result = f"{ours:.1f} s against {its_own:.1f} s: {ours / its_own:.2f}×"
        yield f"Adding `{test}` to `power_overdispersion`, against running it alone", result


def clustered(effort: Effort) -> Measurements:
    """Time the replicates of a study with shared draws against those of its plain twin."""
    sharing: dict[str, dict[str, float]] = {
        "plain": {},
        "`each: 5`": {"each": 5},
        "`serial: 0.6`": {"serial": 0.6},
    }
    cells = {}
    for name, keys in sharing.items():
        definition = {
            "covariates": {"x": {"dist": "normal"}, "u": {"dist": "normal", "sd": 0.3, **keys}},
            "mean": "exp(1 + 0.3 * x + u)",
            "response": {"dist": "poisson"},
            "fit": {"terms": ["x"], "family": "poisson"},
        }
        cells[name] = resolve_study(find_setting(definition), {"n": 100, "tests": "ghl"}).cells[0]
        simulate(cells[name], range(20))  # this compiles the kernels
    times: dict[str, list[float]] = {name: [] for name in cells}
    for _ in effort.rounds(15):
        for name, cell in cells.items():
            times[name].append(seconds(partial(simulate, cell, range(1250))))
    plain = np.median(times.pop("plain"))
    for name, own in times.items():
        yield (
            f"GHL at n = 100 with {name}, against its plain twin",
            f"{np.median(own) / plain:.2f}×",
        )


def many_cells(effort: Effort) -> Measurements:
    """Time a replicate in grids of 5 and of 500 like cells, and then the larger one's report."""
    curves = {"b": [0, 0.01, 0.02, 0.03, 0.04]}
    further = {"level": [1, 1.2, 1.4, 1.6, 1.8], "slope": [0.1, 0.15, 0.2, 0.25, 0.3]}
    further |= {"spread": [2.4, 2.6, 2.8, 3]}
    few = {"vary": curves, "parameters": {name: x[2] for name, x in further.items()}}
    common = {
        "covariates": {"x": {"dist": "uniform", "low": "-spread", "high": "spread"}},
        "mean": "exp(level + slope * x + b * x**2)",
        "response": {"dist": "poisson"},
        "fit": {"terms": ["x"], "family": "poisson"},
        "null_scenario": "b=0",
        "tests": ["naive_hl", "ghl"],
        "n": 100,
    }

    def each_replicate(keys: dict[str, Any], folder: str) -> float:
        start = time.perf_counter()
        run = ghlsim.run_study(common | keys, n_jobs=1, output_dir=folder, report=False)
        return (time.perf_counter() - start) / (REPLICATES * run.rates["scenario"].nunique())

    small = []
    large = []
    reports = []
    for _ in effort.rounds(3):
        for _ in range(5):  # the median leaves out the first, which loads the kernels
            with tempfile.TemporaryDirectory() as folder:
                small.append(each_replicate(few, folder))
        with tempfile.TemporaryDirectory() as folder:
            large.append(each_replicate({"vary": curves | further}, folder))
            reports.append(command("-m", "ghlsim", "report", f"{folder}/results/study").seconds)
    ours, of_few = np.median(large) * 1e6, np.median(small) * 1e6
    result = f"{ours:.0f} µs against {of_few:.0f} µs: {ours / of_few:.2f}×"
    yield "A replicate of 500 cells, against one of 5", result
    yield "The report of those 500 cells", f"{np.median(reports):.0f} s"


def _statsmodels_estimates(replicates: int) -> None:
    """Draw the same study's data, and make its two fits and intervals."""
    rng = np.random.default_rng(0)
    for _ in range(replicates):
        x = rng.normal(size=200)
        t = rng.random(200) < expit(x + x**2 / 2 - 0.5)
        y = rng.poisson(np.exp(0.5 + 0.3 * t + 0.3 * x + 0.1 * x**2))
        design = np.column_stack([np.ones(200), t, x, x**2])
        for columns in (3, 4):
            sm.GLM(y, design[:, :columns], sm.families.Poisson()).fit().conf_int()


def estimates(effort: Effort) -> Measurements:
    """Time a replicate with two fits and no test, with storing and summarising its results."""
    study = {
        "covariates": {
            "x": {"dist": "normal"},
            "t": {"dist": "bernoulli", "p": "expit(x + x**2 / 2 - 0.5)"},
        },
        "mean": "exp(0.5 + 0.3 * t + 0.3 * x + 0.1 * x**2)",
        "response": {"dist": "poisson"},
        "fit": {"terms": ["t", "x"], "family": "poisson"},
        "fits": {"square": {"terms": ["t", "x", "x**2"]}},
        "estimates": {"effect": {"term": "t", "truth": 0.3}},
        "tests": [],
        "n": 200,
    }

    def run(replicates: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            ghlsim.run_study(
                study, replicates=replicates, n_jobs=1, output_dir=folder, report=False
            )

    run(replicates=20)
    our_times = []
    their_times = []
    for _ in effort.rounds(5):
        our_times.append(seconds(partial(run, 20_000)) / 20_000)
        with one_thread():
            their_times.append(seconds(partial(_statsmodels_estimates, 300)) / 300)
    ours, theirs = np.median(our_times) * 1e6, np.median(their_times) * 1e6
    result = f"{ours:.0f} µs against {theirs:.0f} µs: {theirs / ours:.1f}×"
    yield "Two fits and no test, n = 200, a replicate on one core", result


def shards(effort: Effort) -> Measurements:
    """Compute 100 shards in one process, so that no start-up counts, and then gather them."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"replicates": 25_000, "n_jobs": 1, "output_dir": folder, "report": False}
        run = partial(ghlsim.run_study, "power_overdispersion", **options)
        run(replicates=20, output_dir=f"{folder}/warm")  # this loads the kernels
        computing = sum(seconds(partial(run, shard=f"{k}/100")) for k in range(1, 101))
        gathering = seconds(run)
    result = f"{gathering:.1f} s against {computing:.0f} s: {gathering / computing:.3f}×"
    yield "Gathering 100 shards, against computing them", result


def workers(effort: Effort) -> Measurements:
    with_two = []
    with_one = []
    for _ in effort.rounds(3):
        with_two.append(_run_cells(n_jobs=2))
        with_one.append(_run_cells(n_jobs=1))
    two = median_cost(with_two).seconds
    one = median_cost(with_one).seconds
    yield (
        "Two workers against one, on the cells",
        f"{two:.0f} s against {one:.0f} s: {one / two:.2f}×",
    )


class StudyRow(NamedTuple):
    """One cell of a shipped setting, to time on one core."""

    name: str
    setting: str
    vary: dict[str, list[float]]
    n: int
    d: int
    replicates: int


STUDY_ROWS = {
    "four_tests": StudyRow(
        "All four tests, overdispersion",
        "power_overdispersion",
        {"J": [0.25]},
        n=100,
        d=2,
        replicates=10_000,
    ),
    "narrow": StudyRow("GHL and naive", "large_models", {"d": [2]}, n=100, d=2, replicates=50_000),
    "wide": StudyRow("GHL and naive", "large_models", {"d": [50]}, n=500, d=50, replicates=1500),
    "many_groups": StudyRow(
        "GHL and naive, G = 50", "large_models_g50", {"d": [2]}, n=500, d=2, replicates=8000
    ),
}


def run_once(row: StudyRow, replicates: int) -> ghlsim.Run:
    setting = find_setting(row.setting).definition | {"vary": row.vary}
    with tempfile.TemporaryDirectory() as folder:
        return ghlsim.run_study(
            setting, n=row.n, replicates=replicates, n_jobs=1, output_dir=folder, report=False
        )


def _per_replicate(effort: Effort, row: StudyRow) -> Measurements:
    """Time a replicate, with generating its data, and storing and summarising its results."""
    run_once(row, replicates=20)
    our_times = []
    their_times = []
    for _ in effort.rounds(5):
        our_times.append(seconds(lambda: run_once(row, row.replicates)) / row.replicates)
        their_times.append(baseline(row.n, row.d, fits=400) / 400)
    ours = np.median(our_times) * 1e6
    theirs = np.median(their_times) * 1e6
    name = f"{row.name}, n = {row.n}, d = {row.d}, a replicate on one core"
    yield name, f"{ours:.0f} µs against {theirs:.0f} µs: {theirs / ours:.1f}×"


def four_tests(effort: Effort) -> Measurements:
    return _per_replicate(effort, STUDY_ROWS["four_tests"])


def narrow(effort: Effort) -> Measurements:
    return _per_replicate(effort, STUDY_ROWS["narrow"])


def wide(effort: Effort) -> Measurements:
    return _per_replicate(effort, STUDY_ROWS["wide"])


def many_groups(effort: Effort) -> Measurements:
    return _per_replicate(effort, STUDY_ROWS["many_groups"])


def memory(effort: Effort) -> Measurements:
    """Measure the settings with the widest designs and with the most results a replicate."""
    for setting in ("large_models_g50", "power_overdispersion"):
        arguments = ["-m", "ghlsim", f"+setting={setting}", "n_jobs=2"]
        usual = command(*arguments, f"replicates={REPLICATES}").megabytes
        tenfold = command(*arguments, f"replicates={10 * REPLICATES}").megabytes
        result = f"{usual:.0f} and {tenfold:.0f} MB: {tenfold / usual:.2f}×"
        yield f"Largest process in `{setting}`, at 2,500 and 25,000 replicates", result


def start_up(effort: Effort) -> Measurements:
    def timed(*arguments: str) -> float:
        return median_cost([command(*arguments) for _ in effort.rounds(7)]).seconds

    hydra = timed("-c", "import hydra")
    helping = timed("-m", "ghlsim", "--help")
    importing = timed("-c", "import ghlsim")
    result = f"{helping:.2f} s and {importing:.2f} s against {hydra:.2f} s for `import hydra`"
    yield "`--help` and `import ghlsim`", result
