"""The columns of a run's tables, and the table with a row for each replicate.

A released column keeps its name, its type and its place, since users' programs read them.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from ghlsim.gof.outcome import Outcome
from ghlsim.study.model.cell import Reported

PLACE_COLUMNS = ("setting", "scenario", "n", "groups")

# Every run has these, even if none of its tests fills the last three.
_REPLICATE_COLUMNS = {
    "setting": pa.string(),
    "scenario": pa.string(),
    "n": pa.int64(),
    "groups": pa.int64(),
    "replicate": pa.int64(),
    "test": pa.string(),
    "statistic": pa.float64(),
    "df": pa.float64(),
    "pvalue": pa.float64(),
    "status": pa.string(),
    "groups_used": pa.float64(),
    "observed_only": pa.bool_(),
    "percentile": pa.float64(),
}
# These have few distinct values, and are stored as dictionaries.
REPETITIVE_COLUMNS = [*PLACE_COLUMNS, "test", "df", "status", "groups_used", "percentile"]
BOOTSTRAP_DETAILS = ("asymptotic_pvalue", "warned")


def replicate_schema(details: Collection[str] = ()) -> pa.Schema:
    """Lay out the table of replicates, with a column of numbers for each of the tests' details."""
    types = dict(_REPLICATE_COLUMNS)
    bootstrap_details = [name for name in BOOTSTRAP_DETAILS if name in details]
    for name in [*bootstrap_details, *sorted(details)]:
        types.setdefault(name, pa.float64())
    return pa.schema(types)


def replicate_table(
    reported: Sequence[Reported], schema: pa.Schema, first_replicate: int = 0
) -> pa.Table:
    """Make a cell's rows: all the replicates of its first result, and then those of the next."""
    count = len(reported[0].outcome)
    outcomes = Outcome.join([result.outcome for result in reported])
    result_of_row = np.repeat(np.arange(len(reported)), count)
    label_names = {name for result in reported for name in result.labels} | {"percentile"}

    columns = {}
    for column in schema:
        if column.name == "replicate":
            columns[column.name] = np.tile(first_replicate + np.arange(count), len(reported))
        elif column.name in label_names:
            labels = [result.labels.get(column.name) for result in reported]
            columns[column.name] = pa.array(labels, column.type).take(result_of_row)
        elif column.type == pa.bool_():
            columns[column.name] = outcomes.column(column.name) == 1
        else:
            columns[column.name] = outcomes.column(column.name)
    return pa.table(columns, schema=schema)
