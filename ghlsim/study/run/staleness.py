"""Whether a user's functions still give the results that are stored for them.

Their code is part of each result's name, so this is about everything else. Each input that they
were seen to read must be as it was. Some inputs cannot be seen, so a few replicates of each cell
are also computed again, and must give the same results from the same files.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ghlsim.errors import abridged
from ghlsim.glm.status import OK
from ghlsim.gof.outcome import Outcome
from ghlsim.storage.chunks import StoredChunk
from ghlsim.study.model.cell import Cell, Result
from ghlsim.study.model.identities import computation
from ghlsim.study.plugins.observing import Inputs, add_inputs, in_words
from ghlsim.study.plugins.user_code import USER_ERROR, UserFunction
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.run.simulate import Task, changed_inputs, simulate_again
from ghlsim.study.run.workers import Starmap

log = logging.getLogger("ghlsim")


class Offer(NamedTuple):
    """A chunk that has one of a cell's results."""

    cell: Cell
    result: Result
    chunk: StoredChunk

    @property
    def name(self) -> str:
        return str(self.chunk.name_among(self.cell.found_as(self.result)))

    @property
    def functions(self) -> list[UserFunction]:
        return self.cell.functions_behind(self.result)

    @property
    def rests_on_declared_files(self) -> bool:
        """Whether it is from before inputs were recorded, and has `depends_on` in their place."""
        test = self.cell.tests[self.result.test]
        return not self.chunk.inputs and isinstance(test, UserTest) and bool(test.depends_on)

    def outcome(self) -> Outcome:
        return Outcome.from_columns(self.chunk.rows()[self.name][0])


class _Recheck(NamedTuple):
    """Some stored replicates of one result, to compute again."""

    offer: Offer
    replicates: list[int]
    stored: Outcome

    @classmethod
    def of(cls, offer: Offer, outcome: Outcome, positions: Sequence[int]) -> "_Recheck":
        replicates = [offer.chunk.replicates[k] for k in positions]
        return cls(offer, replicates, outcome.take(np.array(positions, int)))


def _samples_to_check(offers: list[Offer]) -> Iterator[_Recheck]:
    """Choose three replicates of each result: two from its first chunk, and its very last."""
    by_result: dict[tuple[str, str], list[Offer]] = {}
    for offer in offers:
        by_result.setdefault((offer.cell.data_key, offer.name), []).append(offer)
    for own in by_result.values():
        for offer in own[:1] + own[1:][-1:]:
            outcome = offer.outcome()
            # A replicate that had an error may now do without one, and a timeout is slow.
            usable = np.flatnonzero(outcome.status == OK)
            if not usable.size:
                usable = np.array([0])
            positions = set()
            if offer is own[0]:  # a change is likeliest to show in a p-value near ½
                positions |= {usable[0], usable[np.abs(outcome.pvalue[usable] - 0.5).argmin()]}
            if offer is own[-1]:
                positions.add(usable[-1])
            yield _Recheck.of(offer, outcome, sorted(positions))


def _differing(sample: _Recheck, again: Outcome) -> list[int]:
    """List the replicates whose results differ. Another processor may round differently."""
    stored = sample.stored
    agrees = stored.status == again.status
    for name in {*stored.columns, *again.columns} - {"status", "observed_only"}:
        agrees &= np.isclose(
            stored.column(name), again.column(name), rtol=1e-6, atol=0, equal_nan=True
        )
    return [r for r, is_same in zip(sample.replicates, agrees, strict=True) if not is_same]


def _suspects(offer: Offer) -> list[UserFunction]:
    """Name the functions to blame for a result that differs."""
    if all(isinstance(test, UserTest) for test in offer.cell.tests.values()):
        return offer.functions
    return offer.functions[-1:]  # a change to a generator shows in our own tests too


class Staleness:
    def __init__(self, run_tasks: Starmap, activity_folder: str | None) -> None:
        self._run_tasks = run_tasks
        self._activity_folder = activity_folder
        self._changed: dict[Path, set[UserFunction]] = {}  # since each folder's results were made
        self._reported: set[UserFunction] = set()

    def _record(self, folder: Path, function: UserFunction, reason: str) -> None:
        self._changed[folder].add(function)
        if function not in self._reported:
            self._reported.add(function)
            log.warning(f"{function.name} {reason}")

    def _again(
        self, samples: list[_Recheck]
    ) -> Iterator[tuple[_Recheck, list[int], list[set[str]]]]:
        """Yield each sample with its replicates that differ, and the files that were opened."""
        tasks = []
        for position, (offer, replicates, _) in enumerate(samples):
            task = Task(offer.cell, (offer.result,), range(0), computation(), self._activity_folder)
            tasks.append((position, task, replicates))
        if tasks:
            for position, outcome, opened in sorted(self._run_tasks(simulate_again, tasks)):
                yield samples[position], _differing(samples[position], outcome), opened

    def _check_inputs(self, folder: Path, stored: dict[UserFunction, Inputs]) -> None:
        tasks = [(k, *pair) for k, pair in enumerate(stored.items()) if pair[1]]
        if not tasks:
            return
        for position, names in sorted(self._run_tasks(changed_inputs, tasks)):
            if names:
                reason = (
                    f"reads {abridged([in_words(name) for name in names], most=3)}, which changed "
                    f"after {folder} was computed. So its results are computed again."
                )
                self._record(folder, list(stored)[position], reason)

    def _check_replicates(
        self, folder: Path, offers: list[Offer], stored: dict[UserFunction, Inputs]
    ) -> None:
        for sample, differing, opened in self._again(list(_samples_to_check(offers))):
            offer = sample.offer
            for function, files in zip(offer.functions, opened, strict=True):
                new_files = sorted(files - stored[function].keys())
                if new_files and not offer.rests_on_declared_files:
                    reason = (
                        f"reads {in_words(new_files[0])}, of which {folder} has no record. So its "
                        "results are computed again."
                    )
                    self._record(folder, function, reason)
            if differing:
                reason = (
                    f"no longer gives what {folder} has for replicate {differing[0]} of "
                    f"{offer.cell}, so its results are computed again. Either something that it "
                    "reads or runs has changed, which you can list under depends_on, or it draws "
                    "random numbers that do not come from its rng."
                )
                for function in _suspects(offer):
                    self._record(folder, function, reason)

    def changed_functions(self, folder: Path, offers: Sequence[Offer]) -> set[UserFunction]:
        """Find the functions whose results in a folder no longer hold."""
        changed = self._changed.setdefault(folder, set())
        stored: dict[UserFunction, Inputs] = {}
        for offer in offers:
            for function, inputs in offer.cell.inputs_behind(offer.result, offer.chunk).items():
                add_inputs(stored.setdefault(function, {}), inputs)
        self._check_inputs(folder, stored)
        to_check = [x for x in offers if x.functions and changed.isdisjoint(x.functions)]
        self._check_replicates(folder, to_check, stored)
        return changed

    def mended_errors(self, offers: Sequence[Offer], count: int) -> list[tuple[Offer, list[int]]]:
        """Try the replicates in which a function raised, and list those that now go otherwise.

        The cause may have been outside anything that we can see, as a busy program is.
        """
        samples = []
        for offer in offers:
            outcome = offer.outcome()
            wanted = outcome.status[: max(count - offer.chunk.replicates.start, 0)]
            positions = [k for k, status in enumerate(wanted) if status.startswith(USER_ERROR)]
            if positions:
                samples.append(_Recheck.of(offer, outcome, positions))
        return [(x.offer, differing) for x, differing, _ in self._again(samples) if differing]
