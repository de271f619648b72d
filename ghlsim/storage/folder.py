"""Choosing a run's folder, and holding it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from ghlsim.errors import GhlsimError
from ghlsim.files import remove_partial_files
from ghlsim.storage.manifest import MANIFEST, DamagedManifestError, read_manifest, write_manifest

log = logging.getLogger("ghlsim")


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


def _is_free_for(folder: Path, design: str) -> bool:
    if (folder / MANIFEST).exists():
        try:
            return bool(read_manifest(folder).get("design") == design)
        except DamagedManifestError:
            return False
    return not any(folder.glob("*.parquet"))


@contextmanager
def run_folder(usual: Path, manifest: dict[str, Any]) -> Iterator[Path]:
    """Lock the study's folder: the usual one, unless that holds another design's results."""
    design = manifest["design"]
    for folder in (usual, usual.with_name(f"{usual.name}-{design[:8]}")):
        if not _is_free_for(folder, design):
            continue
        with locked(folder):
            if not _is_free_for(folder, design):  # another run claimed it meanwhile
                continue
            if folder != usual:
                log.warning(f"{usual} holds another design's results, so these go to {folder}.")
            remove_partial_files(folder)
            if not (folder / MANIFEST).exists():
                write_manifest(folder, manifest)
            yield folder
            return
    raise GhlsimError(f"{folder} holds other results. Move it, or choose another name=.")
