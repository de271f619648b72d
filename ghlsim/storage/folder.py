"""Choosing a run's folder, and holding it."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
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
    """Hold a folder's lock. The system drops it when the process ends, however that happens."""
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
    """Return the digest of the folder's design, or None if its manifest is absent or damaged."""
    if not (folder / MANIFEST).exists():
        return None
    try:
        return str(read_manifest(folder)["design"])
    except DamagedManifestError:
        return None


def _obstacle(folder: Path, design: str, cells: set[str]) -> str | None:
    """Say what keeps a run out of the folder, if anything does."""
    stored = _stored_design(folder)
    if stored is not None:
        return None if stored == design else "another design's results"
    chunked_cells = ChunkStore(folder).keys()  # without a manifest, they tell whose folder it is
    if chunked_cells:
        return (
            None if chunked_cells & cells else "another design's chunks, without a sound manifest"
        )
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
    """Where there is no manifest, keep the tables that this run is not sure to make again."""
    chunked_cells = ChunkStore(folder).keys()
    is_ours = bool(chunked_cells) and chunked_cells <= cells
    # The results for real data have no chunks, so nothing shows which file they came from.
    doubtful = [
        path for path in folder.glob("*.parquet") if not is_ours or path.stem == "application"
    ]
    for path in doubtful:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        set_aside(path, digest)

    note = f"The manifest in {folder} was damaged. The run carries on from the chunks that match."
    if doubtful:
        log.warning(f"{note} Tables that may be another run's are in {folder / 'earlier'}.")
    elif chunked_cells:
        log.warning(note)


def _folders_to_try(usual: Path, design: str) -> list[Path]:
    spare = usual.with_name(f"{usual.name}-{design[:8]}")
    usual_is_unclear = usual.exists() and _stored_design(usual) is None
    if usual_is_unclear and _stored_design(spare) == design:
        return [spare]  # the run has settled there, and must not claim a damaged run's folder
    return [usual, spare]


@contextmanager
def run_folder(usual: Path, manifest: dict[str, Any], cells: set[str]) -> Iterator[Path]:
    """Lock a run's folder: the usual one, unless that is another design's. `cells` are its keys."""
    design = manifest["design"]
    for folder in _folders_to_try(usual, design):
        if _obstacle(folder, design, cells):
            continue
        with locked(folder):
            if _obstacle(folder, design, cells):  # another run claimed it meanwhile
                continue
            if folder != usual:
                obstacle = _obstacle(usual, design, cells)
                if obstacle:
                    log.warning(f"{usual} holds {obstacle}, so these go to {folder}.")
            remove_partial_files(folder)
            if _stored_design(folder) is None:
                _recover(folder, cells)
                write_manifest(folder, manifest)
            yield folder
            return
    raise GhlsimError(f"{folder} holds other results. Move it, or choose another name=.")
