"""Choosing a run's folder, and holding it."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from ghlsim.errors import GhlsimError
from ghlsim.files import move, remove_partial_files
from ghlsim.storage.chunks import ChunkStore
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


def _stored_design(folder: Path) -> str | None:
    """None where the manifest is absent or damaged."""
    with suppress(DamagedManifestError):
        return str(read_manifest(folder)["design"]) if (folder / MANIFEST).exists() else None
    return None


def _obstacle(folder: Path, design: str, cells: set[str]) -> str | None:
    """What keeps a run out of the folder, if anything does."""
    if (stored := _stored_design(folder)) is not None:
        return None if stored == design else "another design's results"
    if chunked := ChunkStore(folder).keys():  # they tell whose it is
        return None if chunked & cells else "another design's chunks, without a sound manifest"
    if any(folder.glob("*.parquet")) and not (folder / MANIFEST).exists():
        return "tables without a manifest"
    return None


def set_aside(path: Path, tag: str) -> Path:
    """Move a table to `earlier/`, under a name with the start of `tag`."""
    kept = path.parent / "earlier" / f"{path.stem}-{tag[:8]}{path.suffix}"
    kept.parent.mkdir(exist_ok=True)
    move(path, kept)
    return kept


def _recover(folder: Path, cells: set[str]) -> None:
    """Without a manifest, keep the tables that this run is not sure to make again."""
    chunked = ChunkStore(folder).keys()
    ours = bool(chunked) and chunked <= cells
    doubtful = [path for path in folder.glob("*.parquet") if not ours or path.stem == "application"]
    for path in doubtful:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        set_aside(path, digest)
    if chunked or doubtful:
        log.warning(
            f"The manifest in {folder} was damaged. The run carries on from the chunks that match."
            + f" Tables that may be another run's are in {folder / 'earlier'}." * bool(doubtful)
        )


@contextmanager
def run_folder(usual: Path, manifest: dict[str, Any], cells: set[str]) -> Iterator[Path]:
    """Lock a run's folder: the usual one, unless that is another design's. `cells` are its keys."""
    design = manifest["design"]
    spare = usual.with_name(f"{usual.name}-{design[:8]}")
    settled_there = _stored_design(usual) is None and _stored_design(spare) == design
    for folder in [spare] if settled_there and usual.exists() else [usual, spare]:
        if _obstacle(folder, design, cells):
            continue
        with locked(folder):
            if _obstacle(folder, design, cells):  # another run claimed it meanwhile
                continue
            if folder != usual and (obstacle := _obstacle(usual, design, cells)):
                log.warning(f"{usual} holds {obstacle}, so these go to {folder}.")
            remove_partial_files(folder)
            if _stored_design(folder) is None:
                _recover(folder, cells)
                write_manifest(folder, manifest)
            yield folder
            return
    raise GhlsimError(f"{folder} holds other results. Move it, or choose another name=.")
