"""Estimating how long a study will take, by timing a few replicates of a few of its cells."""

import time

import numpy as np

from ghlsim.study.model.cell import Cell
from ghlsim.study.model.settings import Study
from ghlsim.study.run.runner import chunk_size
from ghlsim.study.run.simulate import simulate

_MOST_TIMED = 12  # cells
_ENOUGH_SECONDS = 0.05  # for a batch's fixed costs to matter little


def _seconds_a_replicate(cell: Cell, largest_batch: int) -> float:
    simulate(cell, range(1))  # the first call may load or compile code
    size = 1
    while True:
        start = time.perf_counter()
        simulate(cell, range(size))
        seconds = time.perf_counter() - start
        if size == largest_batch or (seconds > _ENOUGH_SECONDS and size > 1) or seconds > 1:
            return seconds / size
        size = min(4 * size, largest_batch)


def seconds_on_one_core(study: Study, coefficients: dict[str, int]) -> float:
    """Sort the cells by a rough measure of their work, and time one from each stretch of them."""

    def work(cell: Cell) -> int:
        return cell.scenario.all_rows * (coefficients[cell.data_key] + len(cell.results))

    cells = sorted(study.cells, key=work)
    total = 0.0
    for stretch in np.array_split(np.arange(len(cells)), min(len(cells), _MOST_TIMED)):
        timed = cells[stretch[len(stretch) // 2]]
        batch = chunk_size(timed, timed.results, coefficients[timed.data_key], study.execution)
        seconds = _seconds_a_replicate(timed, largest_batch=min(batch, study.replicates))
        total += seconds * sum(work(cells[k]) for k in stretch) / work(timed)
    return total * study.replicates
