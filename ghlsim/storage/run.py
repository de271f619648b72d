"""A run's folder as readers see it: the manifest and the tables."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from ghlsim.errors import GhlsimError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class DamagedManifestError(GhlsimError):
    pass


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise GhlsimError(f"{folder} has no {MANIFEST}. Give a run's folder, such as results/NAME.")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise DamagedManifestError(f"{path} is damaged. Run the study again.") from None
    if newer:
        raise GhlsimError(
            f"{folder} has format version {manifest['format_version']}, which is newer than this "
            f"ghlsim's ({FORMAT_VERSION}). Upgrade ghlsim to open it."
        )
    return manifest


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that happens."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise GhlsimError(
            f"another run is using {folder}. Wait for it to end, or choose another name=."
        ) from None
    try:
        yield
    finally:
        lock.release()


@dataclass(frozen=True, repr=False)
class Run:
    """A finished run. Each table is a DataFrame; `replicates` is read when first used."""

    folder: Path
    manifest: dict[str, Any]
    rates: pd.DataFrame
    comparisons: pd.DataFrame
    omitted: pd.DataFrame
    pvalues: pd.DataFrame
    application: pd.DataFrame | None

    def __repr__(self) -> str:
        return f"<ghlsim run in {self.folder}: see .rates, .comparisons and .replicates>"

    @cached_property
    def replicates(self) -> pd.DataFrame:
        return _read_table(self.folder, "replicates")

    @property
    def figure_folder(self) -> Path:
        folder = self.folder if self.folder.parent.name == "results" else self.folder.resolve()
        if folder.parent.name != "results":  # it was moved
            return self.folder / "figures"
        return folder.parent.parent / "figures" / folder.name

    @property
    def report(self) -> Path:
        return self.folder / "report.html"


def _read_table(folder: Path, name: str) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    try:
        return pd.read_parquet(path)
    except (OSError, ValueError):
        raise GhlsimError(
            f"{path} is missing or damaged. Run the study again to mend it."
        ) from None


def open_run(folder: Path) -> Run:
    manifest = read_manifest(folder)
    if not manifest.get("complete"):
        raise GhlsimError(f"the run in {folder} is unfinished. Run its command again to finish it.")
    tables = [_read_table(folder, name) for name in ("rates", "comparisons", "omitted", "pvalues")]
    ran_application = (manifest["application"] or {}).get("data") is not None
    application = _read_table(folder, "application") if ran_application else None
    return Run(folder, manifest, tables[0], tables[1], tables[2], tables[3], application)
