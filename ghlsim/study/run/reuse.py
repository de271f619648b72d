"""Taking over the results that are stored in a run's folder, or in those beside it.

Ours are taken as they are. Those of a user's functions are first checked by `Staleness`.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from ghlsim.errors import GhlsimError
from ghlsim.storage.chunks import ChunkStore, StoredChunk, gaps_between
from ghlsim.storage.folder import stored_manifest
from ghlsim.study.model.cell import Cell
from ghlsim.study.run.format1 import Format1Run
from ghlsim.study.run.staleness import Offer, Staleness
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
            runs.append(_CurrentRun(folder))
    return runs


def _overlap(first: range, second: range) -> bool:
    return first.start < second.stop and second.start < first.stop


def _offers(cell: Cell, store: ChunkStore, run: OtherRun, count: int) -> Iterator[Offer]:
    """Choose chunks of another run that fill what this one lacks."""
    covered = {
        result: [chunk.replicates for chunk in store.holding(cell.data_key, cell.found_as(result))]
        for result in cell.results
    }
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

    def __init__(self, store: ChunkStore, run_tasks: Starmap, activity_folder: str | None) -> None:
        self.store = store
        self.used_folders: list[Path] = []  # the other runs from which results were copied
        self._staleness = Staleness(run_tasks, activity_folder)
        self._runs = _other_runs(store.run_folder)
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
            offers = [offer for cell in cells for offer in _offers(cell, self.store, run, count)]
        except OSError as error:
            _note_unreadable(run.run_folder, error)
            self._runs.remove(run)
            return
        changed = self._staleness.changed_functions(run.run_folder, offers)
        for own_offers in _by_chunk([x for x in offers if changed.isdisjoint(x.functions)]):
            chunk = own_offers[0].chunk
            try:
                rows = chunk.rows()
            except GhlsimError:  # its run has just set it aside, so it will be computed
                continue
            wanted = {offer.name: rows[offer.name] for offer in own_offers}
            self.store.write(own_offers[0].cell.data_key, chunk.part(wanted, chunk.replicates))
            if run.run_folder not in (self.store.run_folder, *self.used_folders):
                self.used_folders.append(run.run_folder)

    def gather(self, cells: Sequence[Cell], count: int) -> None:
        """Get these cells ready to have so many replicates computed."""
        cells = list({cell.key: cell for cell in cells}.values())
        own = self._users_results(cells)
        changed = self._staleness.changed_functions(self.store.run_folder, own)
        self._set_aside([(x, x.chunk.replicates) for x in own if changed.intersection(x.functions)])
        for run in list(self._runs):
            self._copy_from(run, cells, count)
        self._set_aside(self._staleness.mended_errors(self._users_results(cells), count))
        self._gathered |= {(x.data_key, x.stored_as(result)) for x in cells for result in x.results}
