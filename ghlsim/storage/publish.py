"""Writing a run's tables."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from ghlsim.files import replacing
from ghlsim.storage.folder import set_aside
from ghlsim.storage.manifest import read_manifest, write_manifest
from ghlsim.study.summaries.rates import Labelled, Summary, replicate_schema, replicate_table

log = logging.getLogger("ghlsim")


def _set_aside_other_data(folder: Path, manifest: dict[str, Any]) -> None:
    """The folder is shared by runs with another data file or none, which must lose nothing."""
    path = folder / "application.parquet"
    old, new = ((m["application"] or {}).get("data") for m in (read_manifest(folder), manifest))
    if old and path.exists() and old["sha256"] != (new or {}).get("sha256"):
        kept = set_aside(path, old["sha256"])
        log.warning(f"The earlier results for {old['file']} were moved to {kept}.")


def publish(
    folder: Path,
    manifest: dict[str, Any],
    cells: Iterable[Sequence[Labelled]],
    others: dict[str, pd.DataFrame],
) -> None:
    """Write the tables of the cells' outcomes, one cell in memory at a time, and the `others`."""
    manifest = manifest | {"blocks": "block_rates" in others}
    bootstrapped = any(setting["bootstrap"] for setting in manifest["settings"])
    summary, schema = (
        Summary(manifest["config"]["alpha"], bootstrapped),
        replicate_schema(bootstrapped),
    )
    with ExitStack() as replacements:

        def temporary(name: str) -> Path:
            return replacements.enter_context(replacing(folder / f"{name}.parquet"))

        labels = [*schema.names[:4], "test", "df", "status", "groups_used", "percentile"]
        with pq.ParquetWriter(temporary("replicates"), schema, use_dictionary=labels) as writer:
            for reported in cells:
                summary.add(reported)
                writer.write_table(replicate_table(reported, schema))
        for name, table in (summary.tables() | others).items():
            table.to_parquet(temporary(name), index=False)
        _set_aside_other_data(folder, manifest)
        write_manifest(folder, manifest)  # marks the moment in which old and new tables mix
    write_manifest(folder, manifest | {"complete": True})
    for path in [] if manifest["blocks"] else folder.glob("block_*.parquet"):
        path.unlink()  # of an earlier run with more replicates
