"""Whole studies, and single replicates."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import ghlsim
from ghlsim.study.run.preflight import check_cell
from ghlsim.study.run.simulate import simulate
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting
from measurements.tools import (
    PAPER_CELLS,
    Effort,
    Measurements,
    baseline,
    command,
    seconds,
)

REPLICATES = 2500


def _baseline_study(shapes: list[tuple[int, int]], fits: int) -> float:
    """Both cores are busy, as ours are; start-up and imbalance are not charged to it."""
    times = joblib.Parallel(2)(joblib.delayed(baseline)(*shape, fits) for shape in shapes)
    return sum(times) / 2 * REPLICATES / fits


_run_cells = partial(command, "-m", "ghlsim", "+setting=cells.yaml")


def cells(effort: Effort) -> Measurements:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cells.yaml").write_text(PAPER_CELLS)
        found = resolve_study(find_setting(Path(folder, "cells.yaml")), {}).cells
    shapes = [(cell.scenario.n, check_cell(cell, 0.05)[1]) for cell in found]
    for cell in found:  # which compiles
        simulate(cell, range(20))
    fits = 150 if effort.quick else REPLICATES
    rounds = [(*_run_cells("n_jobs=2"), _baseline_study(shapes, fits)) for _ in effort.rounds(3)]
    ours, memory, theirs = np.median(rounds, axis=0)
    name = f"{len(found)} cells, two cores, start to finish"
    yield name, f"{ours:.0f} s against {theirs:.0f} s: {theirs / ours:.1f}×"
    yield "Largest process in that study", f"{memory:.0f} MB"


def workers(effort: Effort) -> Measurements:
    rounds = [[_run_cells(f"n_jobs={jobs}")[0] for jobs in (2, 1)] for _ in effort.rounds(3)]
    two, one = np.median(rounds, axis=0)
    yield (
        "Two workers against one, on the cells",
        f"{two:.0f} s against {one:.0f} s: {one / two:.2f}×",
    )


def _run_once(setting: dict[str, Any], n: int, count: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ghlsim.run_study(setting, n=n, replicates=count, n_jobs=1, output_dir=folder, report=False)


def _replicate(
    effort: Effort, name: str, setting: dict[str, Any], n: int, d: int, count: int
) -> Measurements:
    """It includes generating the data, and storing and summarising the results."""
    _run_once(setting, n, 20)
    pairs = [
        (seconds(partial(_run_once, setting, n, count)) / count, baseline(n, d, 400) / 400)
        for _ in effort.rounds(5)
    ]
    ours, theirs = np.median(pairs, axis=0) * 1e6
    result = f"{ours:.0f} µs against {theirs:.0f} µs: {theirs / ours:.1f}×"
    yield f"{name}, n = {n}, d = {d}, a replicate on one core", result


def _at(setting: str, **value: float) -> dict[str, Any]:
    return find_setting(setting).definition | {"vary": {k: [x] for k, x in value.items()}}


def four_tests(effort: Effort) -> Measurements:
    setting = _at("power_overdispersion", J=0.25)
    return _replicate(effort, "All four tests, overdispersion", setting, 100, 2, 10_000)


def narrow(effort: Effort) -> Measurements:
    return _replicate(effort, "GHL and naive", _at("large_models", d=2), 100, 2, 50_000)


def wide(effort: Effort) -> Measurements:
    return _replicate(effort, "GHL and naive", _at("large_models", d=50), 500, 50, 1500)


def memory(effort: Effort) -> Measurements:
    """The settings with the widest designs and with the most results for each replicate."""
    for setting in ("large_models_g50", "power_overdispersion"):
        run = partial(command, "-m", "ghlsim", f"+setting={setting}", "n_jobs=2")
        usual, tenfold = (run(f"replicates={count}")[1] for count in (REPLICATES, 10 * REPLICATES))
        result = f"{usual:.0f} and {tenfold:.0f} MB: {tenfold / usual:.2f}×"
        yield f"Largest process in `{setting}`, at 2,500 and 25,000 replicates", result


def start_up(effort: Effort) -> Measurements:
    hydra, helping, importing = (
        seconds(partial(command, *arguments), len(effort.rounds(7)))
        for arguments in (
            ["-c", "import hydra"],
            ["-m", "ghlsim", "--help"],
            ["-c", "import ghlsim"],
        )
    )
    result = f"{helping:.2f} s and {importing:.2f} s against {hydra:.2f} s for `import hydra`"
    yield "`--help` and `import ghlsim`", result
