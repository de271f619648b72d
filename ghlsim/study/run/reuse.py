"""Taking over the results that are stored in a run's folder, or in those beside it.

Ours are taken as they are. Those of a user's functions are first checked by `Staleness`. Their code
is part of each result's name, so that is about everything else. Each input that they were seen to
read must be as it was. Some inputs cannot be seen, so a few replicates of each cell are also
computed again, and must give the same results from the same files.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ghlsim.errors import GhlsimError, abridged
from ghlsim.glm.status import OK
from ghlsim.gof.request import Outcome
from ghlsim.storage.chunks import ChunkStore, Rows, StoredChunk, gaps_between
from ghlsim.storage.folder import stored_manifest
from ghlsim.study.model.cell import Cell, Result, join_candidates
from ghlsim.study.model.identities import computation
from ghlsim.study.plugins.observing import Inputs, add_inputs, in_words
from ghlsim.study.plugins.user_code import USER_ERROR, UserFunction
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.run.earlier_runs import Format1Run
from ghlsim.study.run.simulate import Task, changed_inputs, simulate_again
from ghlsim.study.run.workers import Starmap

_LONG_ENOUGH = 1000  # replicates, for a chunk of its own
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
        test = self.cell.analyses[self.result.test]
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
    # Earlier releases did not store the last two for every test.
    for name in {*stored.columns, *again.columns} - {"status", "observed_only", "warned"}:
        agrees &= np.isclose(
            stored.column(name), again.column(name), rtol=1e-6, atol=0, equal_nan=True
        )
    return [r for r, is_same in zip(sample.replicates, agrees, strict=True) if not is_same]


def _suspects(offer: Offer) -> list[UserFunction]:
    """Name the functions to blame for a result that differs."""
    if all(isinstance(test, UserTest) for test in offer.cell.analyses.values()):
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


class OtherRun(Protocol):
    run_folder: Path

    def chunks_of(self, cell: Cell) -> list[StoredChunk]: ...


class CurrentRun:
    def __init__(self, folder: Path, manifest: dict[str, Any] | None) -> None:
        self.run_folder = folder
        self.manifest = manifest or {}
        self._store = ChunkStore(folder)

    def chunks_of(self, cell: Cell) -> list[StoredChunk]:
        return self._store.chunks(cell.data_key)


def _note_unreadable(folder: Path, error: OSError) -> None:
    log.warning(f"Nothing is reused from {folder}, as it cannot be read: {error.strerror}.")


def _other_runs(own_folder: Path) -> list[OtherRun]:
    """List the runs beside this one. Their chunks never change, so they are read with no lock."""
    runs: list[OtherRun] = []
    for folder in sorted(own_folder.parent.iterdir()):
        try:
            if not (folder / "chunks").is_dir():
                continue
            manifest = stored_manifest(folder)
            if manifest is not None and manifest["format_version"] == 1:
                runs.append(Format1Run(folder, manifest))
        except GhlsimError:  # it is of a newer format
            continue
        except OSError as error:
            _note_unreadable(folder, error)
            continue
        if folder != own_folder:
            runs.append(CurrentRun(folder, manifest))
    return runs


def _overlap(first: range, second: range) -> bool:
    return first.start < second.stop and second.start < first.stop


class _Copies:
    """It writes chunks to a store, and joins short ones that follow each other, as shards' do."""

    def __init__(self, store: ChunkStore) -> None:
        self._store = store
        self._waiting: dict[str, list[tuple[StoredChunk, Rows]]] = {}  # by the data's key

    def covered(self, cell: Cell, result: Result) -> list[range]:
        names = cell.found_as(result)
        ranges = [chunk.replicates for chunk in self._store.holding(cell.data_key, names)]
        waiting = self._waiting.get(cell.data_key)
        if waiting and not waiting[0][1].keys().isdisjoint(names):
            ranges.append(range(waiting[0][0].replicates.start, waiting[-1][0].replicates.stop))
        return ranges

    def add(self, key: str, chunk: StoredChunk, rows: Rows) -> None:
        if key in self._waiting:
            last, last_rows = self._waiting[key][-1]
            is_next = last.replicates.stop == chunk.replicates.start and last.inputs == chunk.inputs
            if not (is_next and list(last_rows) == list(rows)):
                self._write(key)
        waiting = self._waiting.setdefault(key, [])
        waiting.append((chunk, rows))
        if chunk.replicates.stop - waiting[0][0].replicates.start >= _LONG_ENOUGH:
            self._write(key)

    def _write(self, key: str) -> None:
        chunks, parts = zip(*self._waiting.pop(key), strict=True)
        rows = {}
        for name in parts[0]:
            outcomes = [[Outcome.from_columns(row) for row in part[name]] for part in parts]
            rows[name] = [outcome.columns for outcome in join_candidates(outcomes)]
        replicates = range(chunks[0].replicates.start, chunks[-1].replicates.stop)
        columns = max((chunk.model_columns for chunk in chunks), key=bool)  # the first that has any
        whole = replace(chunks[0], replicates=replicates, model_columns=columns)
        self._store.write(key, whole.part(rows, replicates))

    def finish(self) -> None:
        for key in list(self._waiting):
            self._write(key)


def _offers(cell: Cell, copies: _Copies, run: OtherRun, count: int) -> Iterator[Offer]:
    """Choose chunks of another run that fill what this one lacks."""
    covered = {result: copies.covered(cell, result) for result in cell.results}
    if not any(gaps_between(ranges, count) for ranges in covered.values()):
        return
    for chunk in run.chunks_of(cell):
        for result, ranges in covered.items():
            if not chunk.name_among(cell.found_as(result)):
                continue
            if any(_overlap(gap, chunk.replicates) for gap in gaps_between(ranges, count)):
                ranges.append(chunk.replicates)
                yield Offer(cell, result, chunk)


def _by_chunk(offers: Sequence[Offer]) -> list[list[Offer]]:
    by_chunk: dict[tuple[str, Path], list[Offer]] = {}
    for offer in offers:
        by_chunk.setdefault((offer.cell.data_key, offer.chunk.path), []).append(offer)
    return list(by_chunk.values())


class Reuse:
    """It fills a run's folder with what is stored elsewhere, and clears it of what is stale."""

    def __init__(
        self, store: ChunkStore, run_tasks: Starmap, activity_folder: str | None, alone: bool
    ) -> None:
        """A run that is `alone` takes nothing from the folders beside it."""
        self._copies = _Copies(store)
        self.store = store
        self.used_folders: list[Path] = []  # the other runs from which results were copied
        self._staleness = Staleness(run_tasks, activity_folder)
        self.runs = [] if alone else _other_runs(store.run_folder)
        self._gathered: set[tuple[str, str]] = set()  # results, which this run may since have made

    def _users_results(self, cells: Sequence[Cell]) -> list[Offer]:
        """List the chunks in this folder that earlier runs made with a user's functions."""
        offers = []
        for cell in cells:
            for result in filter(cell.functions_behind, cell.results):
                if (cell.data_key, cell.stored_as(result)) not in self._gathered:
                    chunks = self.store.holding(cell.data_key, cell.found_as(result))
                    offers += [Offer(cell, result, chunk) for chunk in chunks]
        return offers

    def _set_aside(self, lost: Sequence[tuple[Offer, Sequence[int]]]) -> None:
        """Set aside these replicates of each offer."""
        replicates = {(offer.chunk.path, offer.name): own for offer, own in lost}
        for offers in _by_chunk([offer for offer, _ in lost]):
            chunk = offers[0].chunk
            by_name = {offer.name: replicates[chunk.path, offer.name] for offer in offers}
            self.store.set_aside(offers[0].cell.data_key, chunk, by_name)

    def _copy_from(self, run: OtherRun, cells: Sequence[Cell], count: int) -> None:
        try:
            offers = [offer for cell in cells for offer in _offers(cell, self._copies, run, count)]
        except OSError as error:
            _note_unreadable(run.run_folder, error)
            self.runs.remove(run)
            return
        changed = self._staleness.changed_functions(run.run_folder, offers)
        for own_offers in _by_chunk([x for x in offers if changed.isdisjoint(x.functions)]):
            chunk = own_offers[0].chunk
            try:
                rows = chunk.rows()
            except GhlsimError:  # its run has just set it aside, so it will be computed
                continue
            wanted = {offer.name: rows[offer.name] for offer in own_offers}
            self._copies.add(own_offers[0].cell.data_key, chunk, wanted)
            if run.run_folder not in (self.store.run_folder, *self.used_folders):
                self.used_folders.append(run.run_folder)

    def gather(self, cells: Sequence[Cell], count: int) -> None:
        """Get these cells ready to have so many replicates computed."""
        cells = list({cell.key: cell for cell in cells}.values())
        own = self._users_results(cells)
        changed = self._staleness.changed_functions(self.store.run_folder, own)
        self._set_aside([(x, x.chunk.replicates) for x in own if changed.intersection(x.functions)])
        for run in list(self.runs):
            self._copy_from(run, cells, count)
        self._copies.finish()
        self._set_aside(self._staleness.mended_errors(self._users_results(cells), count))
        self._gathered |= {(x.data_key, x.stored_as(result)) for x in cells for result in x.results}
