"""Reading a study's stored replicates back, a cell at a time, and writing its tables."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.gof.request import Outcome
from ghlsim.storage.chunks import ChunkStore
from ghlsim.storage.factor_columns import FactorColumns
from ghlsim.storage.publish import Origin, publishing
from ghlsim.study.model.cell import Cell, Outcomes, Reported, join_candidates
from ghlsim.study.model.settings import Study, bootstrap_draws
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.summaries.performance import ESTIMATE_SCHEMA, Performance
from ghlsim.study.summaries.rates import (
    BOOTSTRAP_DETAILS,
    POOLED,
    REPETITIVE_COLUMNS,
    Summary,
    replicate_schema,
    replicate_table,
)

_STORED_TYPES = {int: pa.int64(), float: pa.float64(), str: pa.string()}


def read_outcomes(store: ChunkStore, cell: Cell, count: int) -> Outcomes:
    """Read each of the cell's results in its first `count` replicates."""
    stored = store.read(cell.data_key, [cell.found_as(result) for result in cell.results], count)
    outcomes = {}
    for result, parts in zip(cell.results, stored, strict=True):
        pieces = [[Outcome.from_columns(row) for row in part] for part in parts]
        outcomes[result] = join_candidates(pieces)
    return outcomes


def with_null(reported: list[Reported], null: Cell, null_outcomes: Outcomes) -> list[Reported]:
    """Give each result the same test's outcome in the null scenario."""
    # A critical value only holds for the same candidate, such as Stute-Zhu's percentile.
    alike = null.reported(null_outcomes, choices=[result.labels for result in reported])
    outcomes = {result.test_and_groups: result.outcome for result in alike}
    return [x if x.is_estimate else x._replace(null=outcomes[x.test_and_groups]) for x in reported]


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
        self.store = store
        self._counts = counts  # of replicates, by each cell's key
        self._last_null: tuple[Cell, Outcomes] | None = None

    def _read_null(self, null: Cell) -> Outcomes:
        """Read a null scenario's cell once for all the cells in a row that use it."""
        if self._last_null is None or self._last_null[0] is not null:
            self._last_null = (null, self.outcomes_of(null))
        return self._last_null[1]

    def column_names(self, only_users: bool = False) -> set[str]:
        """List the columns that have any number, which include the tests' own details."""
        names: set[str] = set()
        for cell in self.study.cells:
            count = self._counts[cell.key]
            for result in cell.results:
                test = cell.tests.get(result.test)
                if test is not None and (not only_users or isinstance(test, UserTest)):
                    stored_as = cell.found_as(result)
                    names |= self.store.columns_with_numbers(cell.data_key, stored_as, count)
        return names

    def outcomes_of(self, cell: Cell) -> Outcomes:
        return read_outcomes(self.store, cell, self._counts[cell.key])

    def count_results(self) -> int:
        """Count each distinct test of each replicate."""
        counts = {}
        for cell in self.study.cells:
            for result in cell.results:
                counts[cell.data_key, cell.stored_as(result)] = self._counts[cell.key]
        return sum(counts.values())

    def cells(self) -> Iterator[list[Reported]]:
        """Yield each cell's results, with those of any null scenario beside them."""
        # A search for a power has a cell for each test at each place.
        owners = {
            (cell.setting, cell.info.label, cell.scenario.n, result): cell
            for cell in self.study.cells
            for result in cell.results
            if cell.only in (None, result.test)
        }
        for cell in self.study.cells:
            label = str(cell.info.null_scenario)
            null = owners.get((cell.setting, label, cell.scenario.n, cell.results[0]))
            if cell.info.null_scenario is None or null is None:
                yield cell.reported(self.outcomes_of(cell))
                continue
            null_outcomes = self._read_null(null)
            outcomes = null_outcomes if cell is null else self.outcomes_of(cell)
            yield with_null(cell.reported(outcomes), null, null_outcomes)

    def blocks(self, settings: Collection[str], size: int) -> Iterator[tuple[int, list[Reported]]]:
        """Split these settings' cells into numbered blocks, if any has over `size` replicates.

        A last block that is short is not yielded by itself, but is part of the pooled one.
        """
        cells = [cell for cell in self.study.cells if cell.setting in settings]
        if all(self._counts[cell.key] <= size for cell in cells):
            return
        for cell in cells:
            outcomes = self.outcomes_of(cell)
            count = self._counts[cell.key]
            blocks = []
            for start in range(0, count, size):
                block = slice(start, start + size)
                in_block = {key: [x.take(block) for x in own] for key, own in outcomes.items()}
                blocks.append(cell.reported(in_block))
            yield from enumerate(blocks[: count // size], start=1)
            yield POOLED, _pooled(cell, blocks)


def _origin(stored: StoredCells) -> Origin:
    cells = stored.study.cells
    results = {f"{x.data_key}/{x.stored_as(result)}" for x in cells for result in x.results}
    keys = sorted({cell.data_key for cell in cells})
    chunks = [f"{key}/{chunk.path.name}" for key in keys for chunk in stored.store.chunks(key)]
    return Origin(sorted(results), chunks)


@contextmanager
def _writing(
    path: Path, schema: pa.Schema, factors: FactorColumns
) -> Iterator[Callable[[list[Reported]], None]]:
    """Give a function that adds a cell's results, with their factors, to a table of replicates."""
    names = factors.names_beside(schema.names)
    for factor, name in names.items():
        schema = schema.append(pa.field(name, _STORED_TYPES[factors.types[factor]]))

    def write(reported: list[Reported]) -> None:
        with_levels = [
            result._replace(labels=result.labels | levels)
            for result in reported
            for levels in factors.typed_at(result.labels, names)
        ]
        writer.write_table(replicate_table(with_levels, schema))

    repetitive = [*REPETITIVE_COLUMNS, "fit", "estimand", *names.values()]
    with pq.ParquetWriter(path, schema, use_dictionary=repetitive) as writer:
        yield write


def write_tables(
    manifest: dict[str, Any],
    stored: StoredCells,
    others: dict[str, pd.DataFrame],
    before_change: Callable[[], None],
) -> None:
    """Write the table of replicates, a cell at a time, and then its summaries and the `others`."""
    details = stored.column_names() - {"warned"}
    users_details = stored.column_names(only_users=True)
    # Every run has `warned`. It comes last, unless earlier releases gave it another place.
    further_rate_columns = []
    if any(bootstrap_draws(x) for cell in stored.study.cells for x in cell.tests.values()):
        details.update(BOOTSTRAP_DETAILS)
        further_rate_columns += ["asymptotic_rate", "warned"]
    elif "warned" in users_details:
        details.add("warned")
        further_rate_columns.append("warned")
    averaged = users_details - {"statistic", "df", "pvalue", *BOOTSTRAP_DETAILS}
    further_rate_columns += [f"mean_{name}" for name in sorted(averaged)]
    schema = replicate_schema(details)
    summary = Summary(stored.study.alphas, further_rate_columns, "warned" in users_details)
    performance = Performance(stored.study.alpha)

    factors = FactorColumns(manifest)
    manifest = manifest | {"blocks": "block_rates" in others, "factor_columns": True}
    with publishing(stored.store.run_folder, manifest, _origin(stored), before_change) as path_for:
        with ExitStack() as files:
            of_tests = files.enter_context(_writing(path_for("replicates"), schema, factors))
            if any(setting.estimates for setting in stored.study.settings):
                path = path_for("estimates")
                of_estimates = files.enter_context(_writing(path, ESTIMATE_SCHEMA, factors))
            for reported in stored.cells():
                summary.add(reported)
                performance.add(reported)
                if tests := [result for result in reported if not result.is_estimate]:
                    of_tests(tests)
                if estimates := [result for result in reported if result.is_estimate]:
                    of_estimates(estimates)
        for name, table in (summary.tables() | performance.tables() | others).items():
            factors.added_to(table).to_parquet(path_for(name), index=False)
