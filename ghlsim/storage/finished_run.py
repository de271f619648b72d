"""A run's folder as readers see it: the manifest and the tables."""

import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.errors import GhlsimError
from ghlsim.storage.manifest import read_manifest, tables_of

ALL_TABLES = "tables/all.tex"  # every report has this file
_KEPT_BYTES = 30_000_000


@dataclass(frozen=True, repr=False)
class StoredRun:
    """The tables of a finished study. `ghlsim.Run` adds what users see of them."""

    folder: Path
    manifest: dict[str, Any]
    rates: pd.DataFrame
    comparisons: pd.DataFrame
    omitted: pd.DataFrame
    pvalues: pd.DataFrame
    application: pd.DataFrame | None
    solutions: pd.DataFrame | None
    solution_points: pd.DataFrame | None
    # A later run in the folder replaces the table of replicates, so a small one's bytes are kept.
    _replicates_file: bytes | None = None
    _replicates_stamp: int | None = None

    @cached_property
    def replicates(self) -> pd.DataFrame:
        if self._replicates_file is not None:
            return _read_table(self.folder, "replicates", self._replicates_file)
        if _stamp(self.folder / "replicates.parquet") != self._replicates_stamp:
            raise GhlsimError(
                f"a later run has replaced the replicates in {self.folder}. Open it again with "
                "ghlsim.load_run."
            )
        return _read_table(self.folder, "replicates")

    @cached_property
    def blocks(self) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The rates and comparisons by block, if the paper's settings ran past its size."""
        if not self.manifest.get("blocks"):
            return None
        rates = _read_table(self.folder, "block_rates")
        comparisons = _read_table(self.folder, "block_comparisons")
        return rates, comparisons

    @property
    def figure_folder(self) -> Path:
        return figure_folder_of(self.folder)

    @property
    def report(self) -> Path:
        return self.folder / "report.html"


def figure_folder_of(run_folder: Path) -> Path:
    folder = run_folder
    if folder.parent.name != "results":
        folder = folder.resolve()  # the path may be as short as "."
    if folder.parent.name != "results":  # it was moved
        return run_folder / "figures"
    return folder.parent.parent / "figures" / folder.name


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _read_table(folder: Path, name: str, content: bytes | None = None) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    try:
        return pd.read_parquet(path if content is None else io.BytesIO(content))
    except (OSError, ValueError):
        raise GhlsimError(
            f"{path} is missing or damaged. Run the study again to mend it."
        ) from None


def open_run(folder: Path) -> StoredRun:
    manifest = read_manifest(folder)
    if not manifest.get("complete"):
        raise GhlsimError(f"the run in {folder} is unfinished. Run its command again to finish it.")
    has_application = "application" in tables_of(manifest)
    has_solutions = "solutions" in tables_of(manifest)
    replicates = folder / "replicates.parquet"
    is_small = replicates.exists() and replicates.stat().st_size < _KEPT_BYTES
    return StoredRun(
        folder=folder,
        manifest=manifest,
        rates=_read_table(folder, "rates"),
        comparisons=_read_table(folder, "comparisons"),
        omitted=_read_table(folder, "omitted"),
        pvalues=_read_table(folder, "pvalues"),
        application=_read_table(folder, "application") if has_application else None,
        solutions=_read_table(folder, "solutions") if has_solutions else None,
        solution_points=_read_table(folder, "solution_points") if has_solutions else None,
        _replicates_file=replicates.read_bytes() if is_small else None,
        _replicates_stamp=_stamp(replicates),
    )
