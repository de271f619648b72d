"""Computing whichever of a study's replicates are not stored yet."""

import itertools
import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ghlsim.errors import GhlsimError, abridged, plural
from ghlsim.glm.status import OK
from ghlsim.gof.definition import NOT_APPLICABLE
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell, Reported, Result
from ghlsim.study.model.identities import computation
from ghlsim.study.model.settings import Execution, Setting, Study
from ghlsim.study.plugins.user_code import USER_ERROR
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.run.preflight import check_cell
from ghlsim.study.run.simulate import Task, simulate_chunk
from ghlsim.study.run.workers import Starmap
from ghlsim.study.summaries.rates import adjusted_rate, wilson_interval
from ghlsim.study.summaries.stored_cells import read_outcomes, with_null
from ghlsim.support.progress import Progress

# The replicates that take a second or so, and so are little to lose in a crash.
_USUAL = 1250
_WITH_NULL_DRAWS = 250
_WITH_USER_CODE = 100
_WITH_ZERO_MODEL = 100
_WITH_BOOTSTRAP = 25
PILOT = 50  # replicates of each cell that try out a user's functions before the rest
log = logging.getLogger("ghlsim")


def _replicates_in_a_second(cell: Cell, results: Sequence[Result]) -> int:
    tests = [cell.analyses[result.test] for result in results]
    if any(test.draws_option == "bootstrap" for test in tests):
        return _WITH_BOOTSTRAP
    if cell.scenario.generator is not None or any(isinstance(test, UserTest) for test in tests):
        return _WITH_USER_CODE
    if cell.scenario.fit.estimation.zeros:
        return _WITH_ZERO_MODEL
    if any(test.draws_option is not None for test in tests):
        return _WITH_NULL_DRAWS
    return _USUAL


def _bytes_per_replicate(cell: Cell, coefficients: int) -> int:
    """Estimate the memory of one replicate's data, fit and tests."""
    floats_per_row = 2 * cell.scenario.covariate_columns + 4 * coefficients + 25
    in_matrices = 6 * coefficients**2 + 3 * sum(groups**2 for groups in cell.groups)
    return 8 * (cell.scenario.all_rows * floats_per_row + in_matrices)


def chunk_size(
    cell: Cell, results: Sequence[Result], coefficients: int, execution: Execution
) -> int:
    wanted = execution.chunk_size or _replicates_in_a_second(cell, results)
    fitting_in_memory = execution.memory_mb * 2**20 // _bytes_per_replicate(cell, coefficients)
    return max(1, min(wanted, fitting_in_memory))


def replicates_needed(reported: list[Reported], alphas: Sequence[float], target_mcse: float) -> int:
    """Count the replicates that would give a cell's rates and coverages the target standard error.

    It allows for the least favourable rate in each Wilson interval, so that a rate of 0 in a few
    replicates is not taken as exact.
    """
    events = np.array([[result.events(alpha) for result in reported] for alpha in alphas])
    made = events.shape[-1]
    used = np.isfinite(events[0]).sum(axis=-1)
    rejections = np.nansum(events, axis=-1)
    has_results = used > 0  # more replicates will not help a test that never has one
    low, high = wilson_interval(rejections[:, has_results], used[has_results])
    worst_rate = np.clip(0.5, low, high)
    needed_results = worst_rate * (1 - worst_rate) / target_mcse**2
    needed = needed_results * made / used[has_results]  # some replicates are omitted
    return math.ceil(min(needed.max(initial=0), 1e18))


def replicates_to_adjust(result: Reported, alpha: float, target_mcse: float) -> tuple[float, float]:
    """Count the replicates, of a cell and of its null, that its adjusted rate needs.

    Its variance is a / n + b / m. These n and m reach the target with the least total.
    """
    assert result.null is not None
    adjusted = adjusted_rate(result.outcome.pvalue, result.null.pvalue, alpha)
    if not adjusted.adjusted_mcse > target_mcse:
        return 0, 0
    rate = adjusted.adjusted_rate
    own_variance = rate * (1 - rate) / np.isfinite(result.outcome.pvalue).sum()
    null_variance = max(adjusted.adjusted_mcse**2 - own_variance, 0)
    root_a = math.sqrt(own_variance * len(result.outcome))
    root_b = math.sqrt(null_variance * len(result.null))
    scale = (root_a + root_b) / target_mcse**2
    return root_a * scale, root_b * scale


def _split_evenly(replicates: range, most: int) -> list[range]:
    pieces = math.ceil(len(replicates) / most)
    size = math.ceil(len(replicates) / pieces)
    return [replicates[start : start + size] for start in range(0, len(replicates), size)]


def _pieces(gaps: dict[Result, list[range]]) -> Iterator[tuple[tuple[Result, ...], range]]:
    """Cut the replicates into ranges that each lack the same results throughout."""
    ends = sorted({end for own in gaps.values() for gap in own for end in (gap.start, gap.stop)})
    for start, stop in itertools.pairwise(ends):
        lacking = [result for result, own in gaps.items() if any(start in gap for gap in own)]
        if lacking:
            yield tuple(lacking), range(start, stop)


def _by_place(cells: Sequence[Cell]) -> list[list[Cell]]:
    """Gather the cells that differ only in their tests, as those of a search do."""
    by_place: dict[str, list[Cell]] = {}
    for cell in cells:
        by_place.setdefault(str(cell), []).append(cell)
    return list(by_place.values())


def _merged(cells: list[Cell]) -> Cell:
    if len(cells) == 1:
        return cells[0]
    analyses = {name: x for cell in cells for name, x in cell.analyses.items()}
    groups = dict.fromkeys(groups for cell in cells for groups in cell.groups)
    return replace(cells[0], analyses=analyses, groups=tuple(groups))


@dataclass
class Runner:
    study: Study
    store: ChunkStore
    coefficients: dict[str, int]  # of each model that has been checked, by its data's key
    run_tasks: Starmap
    progress: Progress
    activity_folder: str | None
    computed_results: int = 0  # so far, counting each test of each replicate

    def _lacking(self, cell: Cell, result: Result, count: int) -> list[range]:
        shard = self.study.shard
        wanted = range(count) if shard is None else shard.replicates_of(cell, count)
        gaps = self.store.missing(cell.data_key, cell.found_as(result), wanted.stop)
        return [range(max(x.start, wanted.start), x.stop) for x in gaps if x.stop > wanted.start]

    def _missing(
        self, cells: Sequence[Cell], counts: Mapping[str, int]
    ) -> Iterator[tuple[Cell, tuple[Result, ...], range]]:
        """Find what each cell lacks, of the count of replicates that its key has."""
        # Two cells, or two names, may have the same result, which is then computed once.
        planned: dict[tuple[str, str], int] = {}
        for alike in _by_place(cells):
            gaps = {}
            for cell in alike:
                count = counts[cell.key]
                for result in cell.results:
                    place = (cell.data_key, cell.stored_as(result))
                    if planned.get(place, 0) < count:
                        planned[place] = count
                        gaps[result] = self._lacking(cell, result, count)
            for results, replicates in _pieces(gaps):
                yield _merged(alike), results, replicates

    def _compute(self, cells: Sequence[Cell], counts: Mapping[str, int]) -> None:
        tasks = []
        for cell, results, gap in self._missing(cells, counts):
            if cell.data_key not in self.coefficients:  # a search has chosen it
                self.coefficients[cell.data_key] = check_cell(cell, self.study.alpha)
            size = chunk_size(cell, results, self.coefficients[cell.data_key], self.study.execution)
            self.computed_results += len(results) * len(gap)
            for piece in _split_evenly(gap, most=size):
                share_before = (piece.start - gap.start) / gap.stop
                task = Task(cell, results, piece, computation(), self.activity_folder)
                tasks.append((share_before, task))
        if not tasks:
            return
        # Cells advance side by side, which keeps the estimate of the time remaining honest.
        tasks.sort(key=lambda share_and_task: share_and_task[0])
        with closing(self.run_tasks(simulate_chunk, [(task,) for _, task in tasks])) as finished:
            for data_key, chunk in finished:
                self.store.write(data_key, chunk)
                self.progress.advance(len(chunk.replicates))

    def compute_round(self, cells: Sequence[Cell], counts: Mapping[str, int]) -> None:
        """Bring each cell up to its count, in a search whose later rounds are not yet known."""
        remaining = sum(len(replicates) for _, _, replicates in self._missing(cells, counts))
        self.progress.expect(remaining, goes_on=True)
        self._compute(cells, counts)

    def _reported(self, cell: Cell, count: int) -> list[Reported]:
        return cell.reported(read_outcomes(self.store, cell, count))

    def stop_if_hopeless(self, setting: Setting, count: int) -> None:
        """End the run if a test has no result in any cell, for a reason that will not go away."""
        statuses: dict[str, Counter[str]] = {
            name: Counter() for name in [*setting.tests, *setting.estimates]
        }
        for cell in setting.cells:
            for result in self._reported(cell, count):
                statuses[result.labels["test"]].update(result.outcome.status)
            if all(OK in seen for seen in statuses.values()):
                return

        failed = [test for test, seen in statuses.items() if OK not in seen]
        all_failed = len(failed) == len(statuses)
        for test in failed:
            if not statuses[test]:  # a search may leave the tests out
                continue
            reason, _ = statuses[test].most_common(1)[0]
            is_a_mistake = reason.startswith((USER_ERROR, NOT_APPLICABLE))
            # With fewer replicates than the pilot's, fits can all fail by chance.
            if is_a_mistake or (all_failed and count >= PILOT):
                kind = "test" if test in setting.tests else "estimate"
                subject = (
                    "every replicate" if all_failed else f"every replicate of the {kind} {test}"
                )
                raise GhlsimError(
                    f"{setting.name}: {subject} failed, so the run stopped after {count} in each "
                    f"cell. The commonest reason: {reason.removeprefix(USER_ERROR)}"
                )

    def _try_user_code(self, settings: Sequence[Setting]) -> None:
        count = min(PILOT, self.study.replicates)
        settings = [x for x in settings if any(cell.user_functions for cell in x.cells)]
        cells = [cell for setting in settings for cell in setting.cells]
        self._compute(cells, {cell.key: count for cell in cells})
        for setting in settings:
            self.stop_if_hopeless(setting, count)

    def _expect(self, cells: Sequence[Cell], goals: dict[str, int]) -> None:
        remaining = sum(len(replicates) for _, _, replicates in self._missing(cells, goals))
        self.progress.expect(remaining, at_most=self.study.target_mcse is not None)

    def _needed_to_adjust(
        self, setting: Setting, counts: Mapping[str, int], target_mcse: float
    ) -> Iterator[tuple[Cell, float]]:
        """Yield cells with the replicates that an adjusted rate needs of them."""
        by_place = {(cell.info.label, cell.scenario.n): cell for cell in setting.cells}
        for cell in setting.cells:
            null = by_place.get((str(cell.info.null_scenario), cell.scenario.n))
            if cell.info.null_scenario is None or null is None or null is cell:
                continue
            null_outcomes = read_outcomes(self.store, null, counts[null.key])
            for result in with_null(self._reported(cell, counts[cell.key]), null, null_outcomes):
                for alpha in () if result.is_estimate else self.study.alphas:
                    own, of_null = replicates_to_adjust(result, alpha, target_mcse)
                    yield cell, own
                    yield null, of_null

    def _needed(
        self, settings: Sequence[Setting], grown: Sequence[Cell], counts: Mapping[str, int]
    ) -> dict[str, float]:
        """Estimate the replicates that cells need for `target_mcse`, by their keys."""
        target = self.study.target_mcse
        needed: dict[str, float] = {}
        if target is None:
            return needed
        for cell in grown:
            reported = self._reported(cell, counts[cell.key])
            needed[cell.key] = replicates_needed(reported, self.study.alphas, target)
        for setting in settings:
            for cell, count in self._needed_to_adjust(setting, counts, target):
                needed[cell.key] = max(needed.get(cell.key, 0), count)
        return needed

    def _goal(self, needed: float) -> int:
        if needed <= self.study.replicates:
            return self.study.replicates
        return min(math.ceil(min(needed, 1e18) / 100) * 100, self.study.max_replicates)

    def run_shard(self) -> None:
        """Compute the study's shard. Nothing is summarised, as that needs the other shards."""
        counts = {cell.key: self.study.replicates for cell in self.study.cells}
        self._expect(self.study.cells, counts)
        self._compute(self.study.cells, counts)

    def run(self, settings: Sequence[Setting]) -> dict[str, int]:
        """Simulate the settings, and return each cell's number of replicates by its key."""
        study = self.study
        cells = [cell for setting in settings for cell in setting.cells]
        counts = {cell.key: study.replicates for cell in cells}
        at_worst = 0 if study.target_mcse is None else 0.25 / study.target_mcse**2  # a rate of ½
        self._expect(cells, dict.fromkeys(counts, self._goal(at_worst)))
        self._try_user_code(settings)
        growing = cells
        short: dict[str, Cell] = {}
        while growing:
            self._compute(growing, counts)
            needed = self._needed(settings, growing, counts)
            unmet = [cell for cell in cells if needed.get(cell.key, 0) > counts[cell.key]]
            growing = [cell for cell in unmet if counts[cell.key] < study.max_replicates]
            short |= {str(x): x for x in unmet if counts[x.key] >= study.max_replicates}
            goals = {cell.key: self._goal(needed[cell.key]) for cell in growing}
            self._expect(growing, goals)
            for key, goal in goals.items():
                # Early intervals are wide and ask for too much, so grow by stages.
                counts[key] = min(goal, 3 * counts[key])
        if short:
            log.warning(
                f"{abridged(short, most=3)}: stopped short of target_mcse at "
                f"{plural(study.max_replicates, 'replicate')}. Raise max_replicates to go on."
            )
        for setting in settings:
            self.stop_if_hopeless(setting, min(counts[cell.key] for cell in setting.cells))
        return counts
