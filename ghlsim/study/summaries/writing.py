"""Writing a finished study's tables into its folder."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from ghlsim.storage.publish import publishing
from ghlsim.study.summaries.columns import (
    BOOTSTRAP_DETAILS,
    REPETITIVE_COLUMNS,
    replicate_schema,
    replicate_table,
)
from ghlsim.study.summaries.rates import Summary
from ghlsim.study.summaries.stored_cells import StoredCells


def write_tables(
    folder: Path, manifest: dict[str, Any], stored: StoredCells, others: dict[str, pd.DataFrame]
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

    with publishing(folder, manifest | {"blocks": "block_rates" in others}) as path_for:
        path = path_for("replicates")
        with pq.ParquetWriter(path, schema, use_dictionary=REPETITIVE_COLUMNS) as writer:
            for reported in stored.cells():
                summary.add(reported)
                writer.write_table(replicate_table(reported, schema))
        for name, table in (summary.tables() | others).items():
            table.to_parquet(path_for(name), index=False)
