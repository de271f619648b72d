"""Measure ghlsim against a plain loop of statsmodels fits: python scripts/benchmark.py [PART ...]

All parts take about twenty minutes on two cores. It needs Unix, to read peak memory.
"""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import ghlsim
from ghlsim.study.run.preflight import check_cell
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting

PAPER_CELLS = (
    "include: [null_distribution, power_quadratic, power_overdispersion, power_interaction, "
    "power_link, large_models]\n"
    "panels: {power: [power_quadratic, power_overdispersion, power_interaction]}\n"
)
REPLICATES = 2500
# A process inherits its parent's peak memory, so a small one stands in between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
Measurements = Iterator[tuple[str, str]]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def allocated(work: Callable[[], Any]) -> int:
    """The peak of new memory in bytes, numba's arrays included."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def command(*arguments: str, **environment: str) -> tuple[float, float]:
    """Run Python in a new folder: the seconds it takes, and its largest process in MB."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cells.yaml").write_text(PAPER_CELLS)
        launcher = [sys.executable, "-c", LAUNCHER, sys.executable, *arguments]
        printed = subprocess.check_output(launcher, cwd=folder, env=os.environ | environment)
    elapsed, peak = map(float, printed.split())
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def poisson_data(n: int, d: int, seed: int = 0) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.normal(size=(n, d - 1))])
    mean = np.exp(1.67 + np.sqrt(0.0717 / (d - 1)) * design[:, 1:].sum(axis=1))
    return rng.poisson(mean), design


def fit(y: Any, design: Any) -> Any:
    return sm.GLM(y, design, family=sm.families.Poisson()).fit()


def baseline(n: int, d: int, fits: int) -> float:
    """Seconds for the fits alone, on one core."""
    data = [poisson_data(n, d, seed) for seed in range(20)]
    with threadpool_limits(1):
        start = time.perf_counter()
        for k in range(fits):
            fit(*data[k % len(data)])
        return time.perf_counter() - start


def _baseline_study(shapes: list[tuple[int, int]]) -> float:
    """Both cores are busy, as ours are; start-up and imbalance are not charged to it."""
    return sum(joblib.Parallel(2)(joblib.delayed(baseline)(*s, REPLICATES) for s in shapes)) / 2


def study() -> Measurements:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cells.yaml").write_text(PAPER_CELLS)
        cells = resolve_study(find_setting(Path(folder, "cells.yaml")), {}).cells
        shapes = [(cell.scenario.n, check_cell(cell, 0.05)[1]) for cell in cells]
        run = partial(command, "-m", "ghlsim", "+setting=cells.yaml", NUMBA_CACHE_DIR=folder)
        first = run("n_jobs=2")[0]
        # By turns, as a shared machine's speed drifts.
        rounds = [(*run("n_jobs=2"), run("n_jobs=1")[0], _baseline_study(shapes)) for _ in range(3)]
    two, memory, one, theirs = np.median(rounds, axis=0)
    ratios = ", ".join(f"{single / double:.2f}" for double, _, single, _ in rounds)
    name = f"{len(cells)} cells, two cores, start to finish"
    yield name, f"{two:.0f} s against {theirs:.0f} s: {theirs / two:.1f}×"
    yield "The same on the first run, which compiles", f"{first:.0f} s: {theirs / first:.1f}×"
    yield (
        "Two workers against one, start to finish",
        f"{two:.0f} s against {one:.0f} s: {one / two:.2f}× (rounds: {ratios})",
    )
    yield "Largest process in that study", f"{memory:.0f} MB"


def _run_once(setting: dict[str, Any], n: int, count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ghlsim.run_study(setting, n=n, replicates=count, n_jobs=1, output_dir=folder, report=False)


def replicates() -> Measurements:
    """Each includes generating the data, and storing and summarising the results."""
    large, overdispersed = (
        find_setting(s).definition for s in ("large_models", "power_overdispersion")
    )
    for name, setting, n, d, count in [
        ("GHL and naive", large | {"vary": {"d": [2]}}, 100, 2, 50_000),
        ("GHL and naive", large | {"vary": {"d": [50]}}, 500, 50, 1500),
        ("All four tests, overdispersion", overdispersed | {"vary": {"J": [0.25]}}, 100, 2, 10_000),
    ]:
        _run_once(setting, n, 10)
        pairs = [
            (seconds(partial(_run_once, setting, n, count)) / count, baseline(n, d, 400) / 400)
            for _ in range(5)
        ]
        ours, theirs = np.median(pairs, axis=0) * 1e6
        result = f"{ours:.0f} µs against {theirs:.0f} µs: {theirs / ours:.1f}×"
        yield f"{name}, n = {n}, d = {d}, a replicate on one core", result


def large() -> Measurements:
    y, design = poisson_data(1_000_000, 10)
    model, small = fit(y, design), fit(y[:100_000], design[:100_000])
    ghlsim.ghl_test(small)
    theirs, ours = seconds(lambda: fit(y, design), 3), seconds(lambda: ghlsim.ghl_test(model), 5)
    memory = allocated(lambda: ghlsim.ghl_test(model)) / design.nbytes
    name = "`ghl_test`, a million rows, d = 10"
    yield name, f"{ours:.2f} s against the fit's {theirs:.2f} s: 1/{theirs / ours:.1f}"
    yield "Its extra memory", f"{memory:.2f}× that of X"
    growth = ours / seconds(lambda: ghlsim.ghl_test(small), 5)
    yield "Its time against a tenth of the rows", f"{growth:.1f}×"
    fits = [fit(*poisson_data(n, 3)) for n in (2_000, 20_000)]
    for test in (ghlsim.su_wei_test, ghlsim.stute_zhu_test):
        test(fits[0])
        few, many = (allocated(partial(test, each)) / 1e6 for each in fits)
        yield f"`{test.__name__}`, memory at n = 2,000 and 20,000", f"{few:.1f} and {many:.1f} MB"


def _full_grid(model: Any, draws: int) -> None:
    """The supremum of each draw by cumulative sums; the draws' projection is not charged."""
    rng, residual = np.random.default_rng(0), model.resid_response
    ranks = tuple(model.model.exog[:, 1:].argsort(axis=0).argsort(axis=0).T)
    grid = np.zeros((len(residual),) * 2)
    for _ in range(draws):
        grid[ranks] = residual * rng.standard_normal(len(residual))
        np.abs(grid.cumsum(axis=0).cumsum(axis=1)).max()


def su_wei() -> Measurements:
    model = fit(*poisson_data(500, 3))
    ghlsim.su_wei_test(model)
    ours, theirs = (
        seconds(lambda: ghlsim.su_wei_test(model), 21),
        seconds(lambda: _full_grid(model, 1000), 3),
    )
    result = (
        f"{ours * 1e3:.1f} ms against the full grid's {theirs * 1e3:.0f} ms: {theirs / ours:.0f}×"
    )
    yield "`su_wei_test`, n = 500, two covariates, warm", result


def memory() -> Measurements:
    """The settings with the widest designs and with the most results for each replicate."""
    for setting in ("large_models_g50", "power_overdispersion"):
        run = partial(command, "-m", "ghlsim", f"+setting={setting}", "n_jobs=2")
        usual, tenfold = (run(f"replicates={count}")[1] for count in (REPLICATES, 10 * REPLICATES))
        result = f"{usual:.0f} and {tenfold:.0f} MB: {tenfold / usual:.2f}×"
        yield f"Largest process in `{setting}`, at 2,500 and 25,000 replicates", result


def start_up() -> Measurements:
    hydra, helping, importing = (
        seconds(partial(command, *arguments), 7)
        for arguments in (
            ["-c", "import hydra"],
            ["-m", "ghlsim", "--help"],
            ["-c", "import ghlsim"],
        )
    )
    result = f"{helping:.2f} s and {importing:.2f} s against {hydra:.2f} s for `import hydra`"
    yield "`--help` and `import ghlsim`", result


PARTS = {part.__name__: part for part in (study, replicates, large, su_wei, memory, start_up)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    chosen = parser.parse_args().parts or list(PARTS)
    if set(chosen) - set(PARTS):
        parser.error(f"choose from: {', '.join(PARTS)}")
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Measured |\n| --- | --- |")
    for name in chosen:
        for work, result in PARTS[name]():
            print(f"| {work} | {result} |", flush=True)


if __name__ == "__main__":
    main()
