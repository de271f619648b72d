"""Reading a study's stored replicates back, as what is reported of each cell."""

from collections.abc import Collection, Iterator
from dataclasses import asdict

from ghlsim.gof.outcome import Outcome
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell, Reported
from ghlsim.study.model.settings import Study
from ghlsim.study.summaries.adjustment import adjusted_rate
from ghlsim.study.summaries.rates import POOLED


def read_outcomes(store: ChunkStore, cell: Cell, count: int) -> list[Outcome]:
    """Read each slot's outcome in the cell's first `count` replicates."""
    parts = store.read(cell.key, count)
    outcomes = []
    for k in range(len(cell.slots)):
        pieces = [{name: values[k] for name, values in part.items()} for part in parts]
        outcomes.append(Outcome.join([Outcome.from_columns(piece) for piece in pieces]))
    return outcomes


def _pooled(cell: Cell, blocks: list[list[Reported]]) -> list[Reported]:
    """Join the blocks' results. Each block keeps its own choice, such as Stute-Zhu's percentile."""
    pooled = []
    for same_test in zip(*blocks, strict=True):
        first = same_test[0].labels
        labels = {**cell.place, "test": first["test"], "groups": first["groups"]}
        pooled.append(Reported(labels, Outcome.join([result.outcome for result in same_test])))
    return pooled


class StoredCells:
    """A finished study's cells, of which only one or two are in memory at a time."""

    def __init__(self, study: Study, store: ChunkStore, counts: dict[str, int]) -> None:
        self.study = study
        self._store = store
        self._counts = counts  # of replicates, by each cell's key
        self._last_null: tuple[Cell, list[Outcome]] | None = None

    def _read(self, cell: Cell) -> list[Outcome]:
        return read_outcomes(self._store, cell, self._counts[cell.key])

    def _read_null(self, null: Cell) -> list[Outcome]:
        """Read a null scenario's cell once for all the cells in a row that use it."""
        if self._last_null is None or self._last_null[0] is not null:
            self._last_null = (null, self._read(null))
        return self._last_null[1]

    def column_names(self) -> set[str]:
        """List the stored columns, which include any details of the tests' own."""
        names: set[str] = set()
        for cell in self.study.cells:
            names |= self._store.column_names(cell.key, self._counts[cell.key])
        return names

    def _with_adjusted_rates(self, cell: Cell, null: Cell) -> list[Reported]:
        null_outcomes = self._read_null(null)
        reported = cell.reported(null_outcomes if cell is null else self._read(cell))
        # A critical value only holds for the same candidate, such as Stute-Zhu's percentile.
        alike = null.reported(null_outcomes, choices=[result.labels for result in reported])
        null_pvalues = {result.test_and_groups: result.outcome.pvalue for result in alike}

        adjusted = []
        for result in reported:
            rate = adjusted_rate(
                pvalues=result.outcome.pvalue,
                null=null_pvalues[result.test_and_groups],
                alpha=self.study.alpha,
                is_null=cell is null,
            )
            adjusted.append(Reported(result.labels | asdict(rate), result.outcome))
        return adjusted

    def cells(self) -> Iterator[list[Reported]]:
        """Yield each cell's results. With a null scenario, their labels carry adjusted rates."""
        by_place = {(x.setting, x.scenario.label, x.scenario.n): x for x in self.study.cells}
        for cell in self.study.cells:
            if cell.null_scenario is None:
                yield cell.reported(self._read(cell))
            else:
                null = by_place[cell.setting, cell.null_scenario, cell.scenario.n]
                yield self._with_adjusted_rates(cell, null)

    def blocks(self, settings: Collection[str], size: int) -> Iterator[tuple[int, list[Reported]]]:
        """Split these settings' cells into numbered blocks, if any has over `size` replicates.

        A last block that is short is not yielded by itself, but is part of the pooled one.
        """
        cells = [cell for cell in self.study.cells if cell.setting in settings]
        if all(self._counts[cell.key] <= size for cell in cells):
            return
        for cell in cells:
            outcomes = self._read(cell)
            count = self._counts[cell.key]
            blocks = []
            for start in range(0, count, size):
                block = slice(start, start + size)
                blocks.append(cell.reported([outcome.take(block) for outcome in outcomes]))
            yield from enumerate(blocks[: count // size], start=1)
            yield POOLED, _pooled(cell, blocks)
