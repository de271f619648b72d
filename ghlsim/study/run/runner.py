"""Computing whichever of a study's replicates are not stored yet."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ghlsim.errors import GhlsimError, plural
from ghlsim.glm.status import OK
from ghlsim.gof.definition import NOT_APPLICABLE
from ghlsim.progress import Progress
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell, computation
from ghlsim.study.plugins.user_code import ERROR
from ghlsim.study.run.preflight import check_cell
from ghlsim.study.run.simulate import simulate_chunk
from ghlsim.study.run.workers import Starmap
from ghlsim.study.spec.config import Execution, Study
from ghlsim.study.spec.setting import Setting
from ghlsim.study.summaries.rates import Labelled, wilson

PILOT = 50  # replicates of each cell that try out a user's functions before the rest
log = logging.getLogger("ghlsim")


def chunk_size(cell: Cell, columns: tuple[int, int], execution: Execution) -> int:
    """As many replicates as fit the memory budget, but few enough that a crash costs little."""
    most = min(test.most_in_chunk for test in cell.tests.values())
    most = execution.chunk_size or (min(most, 100) if cell.scenario.generator else most)
    covariates, coefficients = columns
    floats = cell.scenario.n * (2 * covariates + 4 * coefficients + 25) + 6 * coefficients**2
    floats += 3 * sum(groups**2 for groups in cell.groups)
    return max(1, min(most, execution.memory_mb * 2**20 // (8 * floats)))


def plan_chunks(study: Study) -> dict[str, int]:
    """Check every cell, and give its chunk size by its key."""
    return {
        cell.key: chunk_size(cell, check_cell(cell, study.alpha), study.execution)
        for cell in study.cells
    }


def replicates_needed(reported: list[Labelled], alpha: float, target_mcse: float) -> int:
    """Enough for the least favourable rate in each Wilson interval, so that 0 of few is not it."""
    pvalues = np.array([outcome.pvalue for _, outcome in reported])
    used, rejections = np.isfinite(pvalues).sum(axis=1), (pvalues <= alpha).sum(axis=1)
    some = used > 0  # more replicates will not help a test that never has a result
    worst = np.clip(0.5, *wilson(rejections[some], used[some]))
    needed = worst * (1 - worst) / target_mcse**2 * pvalues.shape[1] / used[some]
    return math.ceil(min(needed.max(initial=0), 1e18))


@dataclass
class Runner:
    study: Study
    store: ChunkStore
    sizes: dict[str, int]
    run_tasks: Starmap
    progress: Progress

    def compute(self, wanted: Iterable[tuple[Cell, int]]) -> None:
        """Bring each cell up to its count of replicates."""
        tasks = []
        for cell, count in {cell.key: (cell, count) for cell, count in wanted}.values():
            for gap in self.store.missing(cell.key, count):
                size = math.ceil(len(gap) / math.ceil(len(gap) / self.sizes[cell.key]))
                tasks += [(i / count, cell, gap[i : i + size]) for i in range(0, len(gap), size)]
        # Cells advance side by side, which keeps the estimate of the time remaining honest.
        tasks.sort(key=lambda task: task[0])
        if not tasks:
            return
        arguments = [(cell, replicates, computation()) for _, cell, replicates in tasks]
        with closing(self.run_tasks(simulate_chunk, arguments)) as finished:
            for key, replicates, content in finished:
                self.store.write(key, replicates, content)
                self.progress.advance(len(replicates))

    def reported(self, cell: Cell, count: int) -> list[Labelled]:
        return cell.reported(self.store.read(cell.key, len(cell.slots), count))

    def _stop_if_hopeless(self, setting: Setting, count: int) -> None:
        reasons: dict[str, Counter[str]] = {test: Counter() for test in setting.tests}
        for cell in setting.cells:
            for labels, outcome in self.reported(cell, count):
                reasons[labels["test"]].update(outcome.status)
            if all(OK in found for found in reasons.values()):
                return
        failed = {test: found for test, found in reasons.items() if OK not in found}
        everything = len(failed) == len(reasons)
        for test, found in failed.items():
            reason = found.most_common(1)[0][0]
            # With fewer replicates, fits can all fail by chance.
            if reason.startswith((ERROR, NOT_APPLICABLE)) or (everything and count >= PILOT):
                subject = "every replicate" + ("" if everything else f" of the test {test}")
                raise GhlsimError(
                    f"{setting.name}: {subject} failed, so the run stopped after {count} in each "
                    f"cell. The commonest reason: {reason.removeprefix(ERROR)}"
                )

    def _pilot(self) -> None:
        count = min(PILOT, self.study.replicates)
        own = [s for s in self.study.settings if any(cell.has_user_code for cell in s.cells)]
        self.compute((cell, count) for setting in own for cell in setting.cells)
        for setting in own:
            self._stop_if_hopeless(setting, count)

    def _expect(self, goals: dict[str, int]) -> None:
        gaps = (gap for key, goal in goals.items() for gap in self.store.missing(key, goal))
        self.progress.expect(sum(map(len, gaps)), at_most=self.study.target_mcse is not None)

    def _goal(self, cell: Cell, count: int) -> int:
        """The replicates that the cell seems to need, judging by its first `count`."""
        study = self.study
        if study.target_mcse is None:
            return study.replicates
        needed = min(0.25 / study.target_mcse**2, 1e18)  # at a rate of ½
        if count:
            needed = replicates_needed(self.reported(cell, count), study.alpha, study.target_mcse)
        if needed <= (least := max(count, study.replicates)):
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
        self._expect({cell.key: self._goal(cell, 0) for cell in growing})
        self._pilot()
        while growing:
            self.compute((cell, counts[cell.key]) for cell in growing)
            goals = {cell.key: self._goal(cell, counts[cell.key]) for cell in growing}
            goals = {key: goal for key, goal in goals.items() if goal > counts[key]}
            self._expect(goals)
            growing = [cell for cell in growing if cell.key in goals]
            # Early intervals are wide and ask for too much, so grow by stages.
            counts |= {key: min(goal, 3 * counts[key]) for key, goal in goals.items()}
        for setting in self.study.settings:
            self._stop_if_hopeless(setting, min(counts[cell.key] for cell in setting.cells))
        return counts
