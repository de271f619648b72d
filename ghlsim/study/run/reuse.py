"""Taking over the results that other runs in the same results folder have stored.

A fingerprint cannot see an edit to a script that a user's function calls. So where such an edit is
possible, one stored replicate is computed again before the function's results are trusted.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from ghlsim.errors import GhlsimError
from ghlsim.glm.status import OK
from ghlsim.gof.outcome import Outcome
from ghlsim.storage.chunks import ChunkStore, StoredChunk, encode_chunk, gaps_between
from ghlsim.storage.folder import keep_earlier_run, stored_manifest
from ghlsim.study.model.cell import Cell, Result
from ghlsim.study.model.identities import computation
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.run.format1 import Format1Run
from ghlsim.study.run.simulate import Task, simulate_again
from ghlsim.study.run.workers import Starmap

log = logging.getLogger("ghlsim")


class OtherRun(Protocol):
    run_folder: Path

    def chunks_of(self, cell: Cell) -> list[StoredChunk]: ...


class _CurrentRun:
    def __init__(self, folder: Path) -> None:
        self.run_folder = folder
        self._store = ChunkStore(folder)

    def chunks_of(self, cell: Cell) -> list[StoredChunk]:
        return self._store.chunks(cell.data_key)


def _other_runs(folder: Path) -> list[OtherRun]:
    """List the runs beside this one. Their chunks never change, so they are read with no lock."""
    runs: list[OtherRun] = []
    for chunks in sorted(folder.parent.glob("*/chunks")):
        try:
            manifest = stored_manifest(chunks.parent)
        except (GhlsimError, OSError):  # it is of a newer format, or another user's
            continue
        if manifest is not None and manifest["format_version"] == 1:
            runs.append(Format1Run(chunks.parent, manifest))
        if chunks.parent != folder:
            runs.append(_CurrentRun(chunks.parent))
    return runs


class Offer(NamedTuple):
    """A chunk that has one of a cell's results."""

    cell: Cell
    result: Result
    chunk: StoredChunk
    run_folder: Path

    @property
    def name(self) -> str:
        return str(self.chunk.name_among(self.cell.found_as(self.result)))

    @property
    def is_of_format_1(self) -> bool:
        return not self.chunk.first_numbers


def _overlap(first: range, second: range) -> bool:
    return first.start < second.stop and second.start < first.stop


def _offers(cell: Cell, store: ChunkStore, runs: Sequence[OtherRun], count: int) -> Iterator[Offer]:
    """Choose chunks of other runs that fill what this one lacks."""
    covered = {
        result: [chunk.replicates for chunk in store.holding(cell.data_key, cell.found_as(result))]
        for result in cell.results
    }
    for run in runs:
        if not any(gaps_between(ranges, count) for ranges in covered.values()):
            return
        for chunk in run.chunks_of(cell):
            for result, ranges in covered.items():
                if not chunk.name_among(cell.found_as(result)):
                    continue
                if any(_overlap(gap, chunk.replicates) for gap in gaps_between(ranges, count)):
                    ranges.append(chunk.replicates)
                    yield Offer(cell, result, chunk, run.run_folder)


def _agree(stored: Outcome, again: Outcome) -> bool:
    """Compare two outcomes. Another processor may round differently."""
    if list(stored.status) != list(again.status):
        return False
    names = {*stored.columns, *again.columns} - {"status", "observed_only"}
    return all(
        np.allclose(stored.column(name), again.column(name), rtol=1e-6, atol=0, equal_nan=True)
        for name in names
    )


class Probe(NamedTuple):
    """A stored replicate to compute again, and the function that it will show to have changed."""

    offer: Offer
    function: UserFunction
    replicate: int
    stored: Outcome

    @classmethod
    def of(cls, offer: Offer, function: UserFunction) -> "Probe":
        """Choose a replicate whose p-value is near ½, where a change is likeliest to show."""
        outcome = Outcome.from_columns(offer.chunk.rows()[offer.name][0])
        k = int(np.where(outcome.status == OK, np.abs(outcome.pvalue - 0.5), 1).argmin())
        return cls(offer, function, offer.chunk.replicates[k], outcome.take(slice(k, k + 1)))


class Reuse:
    """It fills a run's folder with what is stored elsewhere, and clears it of what is stale."""

    def __init__(self, store: ChunkStore, run_tasks: Starmap, activity_folder: str | None) -> None:
        self.store = store
        self.run_tasks = run_tasks
        self.activity_folder = activity_folder
        self.used_folders: list[Path] = []  # the other runs from which results were copied
        self._runs = _other_runs(store.run_folder)
        self._changed: set[UserFunction] = set()
        self._has_kept_last_run = False

    def keep_last_run(self) -> None:
        """Keep a copy of the folder's finished run, as some of its results will be replaced."""
        if not self._has_kept_last_run:
            self._has_kept_last_run = True
            kept = keep_earlier_run(self.store.run_folder)
            if kept is not None:
                log.warning(f"The last run's results are kept in {kept}.")

    def _own_offers(self, cell: Cell) -> Iterator[Offer]:
        for result in cell.results:
            for chunk in self.store.holding(cell.data_key, cell.found_as(result)):
                yield Offer(cell, result, chunk, self.store.run_folder)

    def _probes(self, cell: Cell, offers: list[Offer], count: int) -> Iterator[Probe]:
        """Choose a replicate of each doubtful function, from each folder that offers results."""
        ranges: dict[Result, list[range]] = {result: [] for result in cell.results}
        for offer in offers:
            ranges[offer.result].append(offer.chunk.replicates)
        growing = {result.test for result, own in ranges.items() if gaps_between(own, count)}

        generator = cell.scenario.generator
        chosen: dict[tuple[Path, UserFunction], Offer] = {}
        # A generator is best judged by one of our tests, which cannot have changed.
        for offer in sorted(offers, key=lambda x: isinstance(cell.tests[x.result.test], UserTest)):
            test = cell.tests[offer.result.test]
            if generator is not None and (growing or generator.may_read_files):
                chosen.setdefault((offer.run_folder, generator), offer)
            if isinstance(test, UserTest) and test.depends_on is None:
                is_doubtful = test.function.may_read_files or offer.is_of_format_1
                if is_doubtful or offer.result.test in growing:
                    chosen.setdefault((offer.run_folder, test.function), offer)
        for (_, function), offer in chosen.items():
            yield Probe.of(offer, function)

    def _failed(self, probes: list[Probe]) -> list[Probe]:
        tasks = []
        for position, probe in enumerate(probes):
            only = range(probe.replicate, probe.replicate + 1)
            offer = probe.offer
            task = Task(offer.cell, (offer.result,), only, computation(), self.activity_folder)
            tasks.append((position, task))
        failed = []
        if tasks:
            for position, outcomes in sorted(self.run_tasks(simulate_again, tasks)):
                probe = probes[position]
                if not _agree(probe.stored, outcomes[probe.offer.result][0]):
                    failed.append(probe)
        return failed

    def _report(self, probe: Probe) -> None:
        name = probe.function.name
        log.warning(
            f"{name} no longer gives what {probe.offer.run_folder} has for replicate "
            f"{probe.replicate} of {probe.offer.cell}, so its results are computed again. Either "
            "something that it reads or runs has changed, which a test can list under depends_on, "
            "or it draws random numbers that do not come from its rng."
        )

    def _copy(self, offers: list[Offer]) -> None:
        by_chunk: dict[tuple[str, Path], list[Offer]] = {}
        for offer in offers:
            by_chunk.setdefault((offer.cell.data_key, offer.chunk.path), []).append(offer)
        for (data_key, _), own_offers in by_chunk.items():
            chunk = own_offers[0].chunk
            try:
                rows = chunk.rows()
            except GhlsimError:  # its run has just set it aside, so it will be computed
                continue
            wanted = {offer.name: rows[offer.name] for offer in own_offers}
            self.store.write(data_key, encode_chunk(chunk.replicates, wanted, chunk.model_columns))

    def gather(self, cells: Sequence[Cell], count: int) -> None:
        """Get these cells ready to have so many replicates computed."""
        own_folder = self.store.run_folder
        offers = []
        probes: list[Probe] = []
        for cell in {cell.key: cell for cell in cells}.values():
            from_others = list(_offers(cell, self.store, self._runs, count))
            offers += from_others
            if cell.user_functions:
                probes += self._probes(cell, [*self._own_offers(cell), *from_others], count)

        failed = self._failed(probes)
        for probe in failed:
            if probe.function not in self._changed:
                self._report(probe)
                self._changed.add(probe.function)
        for function in {x.function for x in failed if x.offer.run_folder == own_folder}:
            self.keep_last_run()
            _set_aside_results_of(function, cells, self.store)

        offers = [x for x in offers if not self._changed & set(x.cell.functions_behind(x.result))]
        self._copy(offers)
        folders = dict.fromkeys([*self.used_folders, *(offer.run_folder for offer in offers)])
        self.used_folders = [folder for folder in folders if folder != own_folder]


def _set_aside_results_of(function: UserFunction, cells: Sequence[Cell], store: ChunkStore) -> None:
    for cell in cells:
        if function is cell.scenario.generator:
            store.set_aside(cell.data_key)
            continue
        for name, test in cell.tests.items():
            if isinstance(test, UserTest) and test.function is function:
                stored = {x for chunk in store.chunks(cell.data_key) for x in chunk.results}
                design = cell.test_designs[name]
                store.set_aside(cell.data_key, [x for x in stored if x and x.startswith(design)])
