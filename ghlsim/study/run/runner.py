"""Computing whichever of a study's replicates are not stored yet."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ghlsim.errors import GhlsimError, plural
from ghlsim.glm.status import OK
from ghlsim.gof.definition import NOT_APPLICABLE
from ghlsim.progress import Progress
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell, Reported
from ghlsim.study.model.identities import computation
from ghlsim.study.model.settings import Setting, Study
from ghlsim.study.plugins.user_code import USER_ERROR
from ghlsim.study.run.simulate import simulate_chunk
from ghlsim.study.run.workers import Starmap
from ghlsim.study.summaries.intervals import wilson_interval
from ghlsim.study.summaries.stored_cells import read_outcomes

PILOT = 50  # replicates of each cell that try out a user's functions before the rest
log = logging.getLogger("ghlsim")


def replicates_needed(reported: list[Reported], alpha: float, target_mcse: float) -> int:
    """Count the replicates that would give each of a cell's rates the target standard error.

    It allows for the least favourable rate in each Wilson interval, so that a rate of 0 in a few
    replicates is not taken as exact.
    """
    pvalues = np.array([result.outcome.pvalue for result in reported])
    made = pvalues.shape[1]
    used = np.isfinite(pvalues).sum(axis=1)
    rejections = (pvalues <= alpha).sum(axis=1)
    has_results = used > 0  # more replicates will not help a test that never has one
    low, high = wilson_interval(rejections[has_results], used[has_results])
    worst_rate = np.clip(0.5, low, high)
    needed_results = worst_rate * (1 - worst_rate) / target_mcse**2
    needed = needed_results * made / used[has_results]  # some replicates are omitted
    return math.ceil(min(needed.max(initial=0), 1e18))


class Task(NamedTuple):
    share_before: float  # of the cell's replicates
    cell: Cell
    replicates: range


def _split_evenly(replicates: range, most: int) -> list[range]:
    pieces = math.ceil(len(replicates) / most)
    size = math.ceil(len(replicates) / pieces)
    return [replicates[start : start + size] for start in range(0, len(replicates), size)]


@dataclass
class Runner:
    study: Study
    store: ChunkStore
    chunk_sizes: dict[str, int]  # by each cell's key
    run_tasks: Starmap
    progress: Progress

    def _compute(self, cells: Iterable[Cell], counts: Mapping[str, int]) -> None:
        """Bring each cell up to the count of replicates that its key has."""
        tasks = []
        distinct_cells = {cell.key: cell for cell in cells}  # two settings may have the same one
        for key, cell in distinct_cells.items():
            for gap in self.store.missing(key, counts[key]):
                for piece in _split_evenly(gap, most=self.chunk_sizes[key]):
                    tasks.append(Task((piece.start - gap.start) / counts[key], cell, piece))
        if not tasks:
            return
        # Cells advance side by side, which keeps the estimate of the time remaining honest.
        tasks.sort(key=lambda task: task.share_before)
        arguments = [(task.cell, task.replicates, computation()) for task in tasks]
        with closing(self.run_tasks(simulate_chunk, arguments)) as finished:
            for key, chunk in finished:
                self.store.write(key, chunk)
                self.progress.advance(len(chunk.replicates))

    def _reported(self, cell: Cell, count: int) -> list[Reported]:
        return cell.reported(read_outcomes(self.store, cell, count))

    def _stop_if_hopeless(self, setting: Setting, count: int) -> None:
        """End the run if a test has no result in any cell, for a reason that will not go away."""
        statuses: dict[str, Counter[str]] = {test: Counter() for test in setting.tests}
        for cell in setting.cells:
            for result in self._reported(cell, count):
                statuses[result.labels["test"]].update(result.outcome.status)
            if all(OK in seen for seen in statuses.values()):
                return

        failed = [test for test, seen in statuses.items() if OK not in seen]
        all_failed = len(failed) == len(statuses)
        for test in failed:
            reason, _ = statuses[test].most_common(1)[0]
            is_a_mistake = reason.startswith((USER_ERROR, NOT_APPLICABLE))
            # With fewer replicates than the pilot's, fits can all fail by chance.
            if is_a_mistake or (all_failed and count >= PILOT):
                subject = "every replicate" if all_failed else f"every replicate of the test {test}"
                raise GhlsimError(
                    f"{setting.name}: {subject} failed, so the run stopped after {count} in each "
                    f"cell. The commonest reason: {reason.removeprefix(USER_ERROR)}"
                )

    def _try_user_code(self) -> None:
        count = min(PILOT, self.study.replicates)
        settings = [x for x in self.study.settings if any(cell.has_user_code for cell in x.cells)]
        cells = [cell for setting in settings for cell in setting.cells]
        self._compute(cells, counts={cell.key: count for cell in cells})
        for setting in settings:
            self._stop_if_hopeless(setting, count)

    def _expect(self, goals: dict[str, int]) -> None:
        remaining = 0
        for key, goal in goals.items():
            remaining += sum(len(gap) for gap in self.store.missing(key, goal))
        self.progress.expect(remaining, at_most=self.study.target_mcse is not None)

    def _goal(self, cell: Cell, count: int) -> int:
        """Estimate the replicates that the cell needs, from its first `count`."""
        study = self.study
        if study.target_mcse is None:
            return study.replicates
        if count == 0:
            needed = min(0.25 / study.target_mcse**2, 1e18)  # at a rate of ½
        else:
            needed = replicates_needed(self._reported(cell, count), study.alpha, study.target_mcse)
        least = max(count, study.replicates)
        if needed <= least:
            return least
        if count == study.max_replicates:
            log.warning(
                f"{cell}: stopped short of target_mcse at {plural(count, 'replicate')}. "
                "Raise max_replicates to go on."
            )
        return min(math.ceil(needed / 100) * 100, study.max_replicates)

    def run(self) -> dict[str, int]:
        """Simulate the study, and return each cell's number of replicates by its key."""
        growing = list(self.study.cells)
        counts = {cell.key: self.study.replicates for cell in growing}
        self._expect({cell.key: self._goal(cell, count=0) for cell in growing})
        self._try_user_code()
        while growing:
            self._compute(growing, counts)
            goals = {cell.key: self._goal(cell, counts[cell.key]) for cell in growing}
            unmet = {key: goal for key, goal in goals.items() if goal > counts[key]}
            self._expect(unmet)
            growing = [cell for cell in growing if cell.key in unmet]
            for key, goal in unmet.items():
                # Early intervals are wide and ask for too much, so grow by stages.
                counts[key] = min(goal, 3 * counts[key])
        for setting in self.study.settings:
            self._stop_if_hopeless(setting, min(counts[cell.key] for cell in setting.cells))
        return counts
