"""Whole studies, and single replicates."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import ghlsim
from ghlsim.study.run.preflight import check_cell
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting
from measurements.tools import (
    PAPER_CELLS,
    Measurements,
    baseline,
    command,
    seconds,
)

REPLICATES = 2500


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
