"""Timing, memory, and the statsmodels baseline."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

PAPER_CELLS = (
    "include: [null_distribution, power_quadratic, power_overdispersion, power_interaction, "
    "power_link, large_models]\n"
    "panels: {power: [power_quadratic, power_overdispersion, power_interaction]}\n"
)
# A process inherits its parent's peak memory, so a small one stands in between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
Measurements = Iterator[tuple[str, str]]


@dataclass(frozen=True)
class Effort:
    quick: bool

    def rounds(self, usual: int) -> range:
        """Count the rounds in which to time both sides by turns, as a machine's speed drifts."""
        return range(1 if self.quick else usual)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def allocated(work: Callable[[], Any]) -> int:
    """Measure the peak of new memory in bytes, numba's arrays included."""
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # of the largest process


def command(*arguments: str, **environment: str) -> Cost:
    """Run Python in a new folder, and measure it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cells.yaml").write_text(PAPER_CELLS)
        launcher = [sys.executable, "-c", LAUNCHER, sys.executable, *arguments]
        printed = subprocess.check_output(launcher, cwd=folder, env=os.environ | environment)
    elapsed, peak = map(float, printed.split())
    bytes_a_unit = 1 if sys.platform == "darwin" else 1024
    return Cost(elapsed, peak * bytes_a_unit / 1e6)


def median_cost(costs: list[Cost]) -> Cost:
    return Cost(
        seconds=statistics.median(cost.seconds for cost in costs),
        megabytes=statistics.median(cost.megabytes for cost in costs),
    )


def poisson_data(n: int, d: int, seed: int = 0) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.normal(size=(n, d - 1))])
    mean = np.exp(1.67 + np.sqrt(0.0717 / (d - 1)) * design[:, 1:].sum(axis=1))
    return rng.poisson(mean), design


def fit(y: Any, design: Any) -> Any:
    return sm.GLM(y, design, family=sm.families.Poisson()).fit()


def baseline(n: int, d: int, fits: int) -> float:
    """Time statsmodels' fits alone, on one core."""
    data = [poisson_data(n, d, seed) for seed in range(20)]
    with threadpool_limits(1):
        start = time.perf_counter()
        for k in range(fits):
            fit(*data[k % len(data)])
        return time.perf_counter() - start
