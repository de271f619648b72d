"""Choosing a run's folder, and writing its manifest and tables."""

import hashlib
import json
import logging
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from ghlsim import __version__
from ghlsim.errors import GhlsimError
from ghlsim.files import remove_partial_files, replacing, write_file
from ghlsim.storage.chunks import ChunkStore
from ghlsim.storage.run import FORMAT_VERSION, MANIFEST, DamagedManifestError, locked, read_manifest
from ghlsim.storage.summaries import REPLICATE_SCHEMA, Reported, Summary
from ghlsim.study.spec.cell import COMPUTATION_VERSION
from ghlsim.study.spec.config import Study

_PACKAGES = ("numpy", "scipy", "statsmodels", "numba", "pandas", "pyarrow", "joblib", "hydra-core")
log = logging.getLogger("ghlsim")


def _manifest(study: Study) -> dict[str, Any]:
    resolved = study.resolved()
    if study.application is not None:
        resolved["application"]["data"] = study.data and {
            "file": study.data.name,
            "sha256": hashlib.sha256(study.data.read_bytes()).hexdigest(),
        }
    return {
        "format_version": FORMAT_VERSION,
        "computation_version": COMPUTATION_VERSION,
        "complete": False,
        "design": study.design,
        **resolved,
        "date": datetime.now(UTC).date().isoformat(),
        "versions": {"ghlsim": __version__, "python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    }


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_file(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def _is_free_for(folder: Path, design: str) -> bool:
    if (folder / MANIFEST).exists():
        try:
            return bool(read_manifest(folder).get("design") == design)
        except DamagedManifestError:
            return False
    return not any(folder.glob("*.parquet"))


@contextmanager
def run_folder(study: Study) -> Iterator[Path]:
    """Lock the study's folder: the usual one, unless that holds another design's results."""
    usual = study.output_dir / "results" / study.run_name
    for folder in (usual, usual.with_name(f"{usual.name}-{study.design[:8]}")):
        if not _is_free_for(folder, study.design):
            continue
        with locked(folder):
            if not _is_free_for(folder, study.design):  # another run claimed it meanwhile
                continue
            if folder != usual:
                log.warning(f"{usual} holds another design's results, so these go to {folder}.")
            remove_partial_files(folder)
            if not (folder / MANIFEST).exists():
                _write_manifest(folder, _manifest(study))
            yield folder
            return
    raise GhlsimError(f"{folder} holds other results. Move it, or choose another name=.")


def _set_aside_other_data(folder: Path, manifest: dict[str, Any]) -> None:
    """The folder is shared by runs with another data file or none, which must lose nothing."""
    path = folder / "application.parquet"
    old, new = ((m["application"] or {}).get("data") for m in (read_manifest(folder), manifest))
    if old and path.exists() and old["sha256"] != (new or {}).get("sha256"):
        kept = folder / "earlier" / f"application-{old['sha256'][:8]}.parquet"
        write_file(kept, path.read_bytes())
        path.unlink()
        log.warning(f"The earlier results for {old['file']} were moved to {kept}.")


def publish(
    study: Study, folder: Path, counts: dict[str, int], application: pd.DataFrame | None
) -> None:
    """Write the tables from the chunks, holding one cell in memory at a time."""
    store, summary, manifest = ChunkStore(folder), Summary(study.alpha), _manifest(study)
    with ExitStack() as replacements:

        def temporary(name: str) -> Path:
            return replacements.enter_context(replacing(folder / f"{name}.parquet"))

        labels = [*REPLICATE_SCHEMA.names[:4], "test", "df", "status", "groups_used", "percentile"]
        with pq.ParquetWriter(
            temporary("replicates"), REPLICATE_SCHEMA, use_dictionary=labels
        ) as writer:
            for cell in study.cells:
                reported = Reported.of(cell, store.read(cell, counts[cell.key]))
                summary.add(reported)
                writer.write_table(reported.replicate_table())
        for name, table in (summary.tables() | {"application": application}).items():
            if table is not None:
                table.to_parquet(temporary(name), index=False)
        _set_aside_other_data(folder, manifest)
        _write_manifest(folder, manifest)  # marks the moment in which old and new tables mix
    _write_manifest(folder, manifest | {"complete": True})
