"""Writing a finished study's tables into its folder."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from ghlsim.storage.publish import Origin, publishing
from ghlsim.study.summaries.columns import (
    BOOTSTRAP_DETAILS,
    REPETITIVE_COLUMNS,
    replicate_schema,
    replicate_table,
)
from ghlsim.study.summaries.rates import Summary
from ghlsim.study.summaries.stored_cells import StoredCells


def _origin(stored: StoredCells) -> Origin:
    cells = stored.study.cells
    results = {f"{x.data_key}/{x.stored_as(result)}" for x in cells for result in x.results}
    keys = sorted({cell.data_key for cell in cells})
    chunks = [f"{key}/{chunk.path.name}" for key in keys for chunk in stored.store.chunks(key)]
    return Origin(sorted(results), chunks)


def write_tables(
    manifest: dict[str, Any],
    stored: StoredCells,
    others: dict[str, pd.DataFrame],
    before_change: Callable[[], None],
) -> None:
    """Write the table of replicates, a cell at a time, and then its summaries and the `others`."""
    bootstrapped = any(setting["bootstrap"] for setting in manifest["settings"])
    details = stored.column_names()
    users_details = stored.column_names(only_users=True)
    further_rate_columns = []
    if bootstrapped:
        details.update(BOOTSTRAP_DETAILS)
        further_rate_columns += ["asymptotic_rate", "warned"]
    elif "warned" in users_details:
        further_rate_columns.append("warned")
    averaged = users_details - {"statistic", "df", "pvalue", *BOOTSTRAP_DETAILS}
    further_rate_columns += [f"mean_{name}" for name in sorted(averaged)]
    schema = replicate_schema(details)
    summary = Summary(stored.study.alphas, further_rate_columns, "warned" in users_details)

    manifest = manifest | {"blocks": "block_rates" in others}
    with publishing(stored.store.run_folder, manifest, _origin(stored), before_change) as path_for:
        path = path_for("replicates")
        with pq.ParquetWriter(path, schema, use_dictionary=REPETITIVE_COLUMNS) as writer:
            for reported in stored.cells():
                summary.add(reported)
                writer.write_table(replicate_table(reported, schema))
        for name, table in (summary.tables() | others).items():
            table.to_parquet(path_for(name), index=False)
