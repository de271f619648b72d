"""A finished study's stored replicates, as what is reported of each cell."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

from ghlsim.gof.outcome import Outcome
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell
from ghlsim.study.spec.config import Study
from ghlsim.study.summaries.adjustment import adjusted_rate
from ghlsim.study.summaries.rates import POOLED, Labelled


@dataclass(frozen=True)
class Results:
    study: Study
    store: ChunkStore
    counts: dict[str, int]  # of replicates, by each cell's key

    def _read(self, cell: Cell) -> list[Outcome]:
        return self.store.read(cell.key, len(cell.slots), self.counts[cell.key])

    def cells(self) -> Iterator[list[Labelled]]:
        """Where a cell has a null scenario, its labels carry the adjusted rates."""
        by_place = {tuple(cell.place.values()): cell for cell in self.study.cells}
        read_null = lru_cache(1)(lambda place: self._read(by_place[place]))
        for cell in self.study.cells:
            if cell.null_scenario is None:
                yield cell.reported(self._read(cell))
                continue
            place = tuple((cell.place | {"scenario": cell.null_scenario}).values())
            null = by_place[place]
            reported = cell.reported(read_null(place) if cell is null else self._read(cell))
            # A critical value only holds for the same candidate, such as Stute-Zhu's percentile.
            alike = null.reported(read_null(place), [labels for labels, _ in reported])
            nulls = {(labels["test"], labels["groups"]): x.pvalue for labels, x in alike}
            yield [
                Labelled(
                    labels
                    | adjusted_rate(
                        x.pvalue, nulls[labels["test"], labels["groups"]], self.study.alpha
                    ),
                    x,
                )
                for labels, x in reported
            ]

    def blocks(self, settings: Collection[str], size: int) -> Iterator[tuple[int, list[Labelled]]]:
        """If any of their cells is larger than a block: each whole block, and all pooled."""
        cells = [cell for cell in self.study.cells if cell.setting in settings]
        if all(self.counts[cell.key] <= size for cell in cells):
            return
        for cell in cells:
            outcomes, count = self._read(cell), self.counts[cell.key]
            parts = [
                cell.reported([outcome.take(slice(start, start + size)) for outcome in outcomes])
                for start in range(0, count, size)
            ]
            yield from enumerate(parts[: count // size], start=1)
            pooled = [
                Labelled(
                    cell.place | {key: same[0].labels[key] for key in ("test", "groups")},
                    Outcome.join([outcome for _, outcome in same]),
                )
                for same in zip(*parts, strict=True)
            ]
            yield POOLED, pooled
