"""Choosing a run's folder, and holding it."""

import hashlib
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ghlsim.errors import GhlsimError
from ghlsim.storage.chunks import ChunkStore
from ghlsim.storage.manifest import (
    MANIFEST,
    TABLES,
    DamagedManifestError,
    read_manifest,
    write_manifest,
)
from ghlsim.support.files import digest_of_file, lock, move, remove_partial_files

_MOST_NEW_NAMES = 20
# It says whether a run has all that a folder's has, given that folder and its manifest.
HasGrownFrom = Callable[[Path, dict[str, Any]], bool]
log = logging.getLogger("ghlsim")


class FolderInUseError(GhlsimError):
    pass


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(lock(folder / ".lock", wait=0))
        except TimeoutError:
            raise FolderInUseError(
                f"another run is using {folder}. Wait for it to end, or choose another name=."
            ) from None
        yield


def stored_manifest(folder: Path) -> dict[str, Any] | None:
    """Return the folder's manifest, or None if that is absent or damaged."""
    if not (folder / MANIFEST).exists():
        return None
    try:
        return read_manifest(folder)
    except DamagedManifestError:
        return None


def _stored_design(folder: Path) -> str | None:
    manifest = stored_manifest(folder)
    return None if manifest is None else str(manifest["design"])


def _tables_in(folder: Path) -> list[Path]:
    paths = [folder / f"{name}.parquet" for name in TABLES]
    return [path for path in paths if path.exists()]


def _has_tables(folder: Path) -> bool:
    return bool(_tables_in(folder))


def _obstacle(folder: Path, data_keys: set[str], has_grown_from: HasGrownFrom) -> str | None:
    """Say what keeps a run out of the folder, if anything does."""
    manifest = stored_manifest(folder)
    if manifest is not None:
        # A run that never finished has only chunks, and they stay where they are.
        is_free = not _has_tables(folder) or has_grown_from(folder, manifest)
        return None if is_free else "another design's results"
    chunked = ChunkStore(folder).keys()  # without a manifest, they tell whose folder it is
    if chunked:
        return None if chunked & data_keys else "another design's chunks, without a sound manifest"
    if _has_tables(folder) and not (folder / MANIFEST).exists():
        return "tables without a manifest"
    return None


def set_aside(path: Path, tag: str) -> Path:
    """Move a table to `earlier/`, under a name with the start of `tag`."""
    kept = path.parent / "earlier" / f"{path.stem}-{tag[:8]}{path.suffix}"
    kept.parent.mkdir(exist_ok=True)
    move(path, kept)
    return kept


def _recover(folder: Path, data_keys: set[str]) -> None:
    """Where there is no manifest, keep the tables, as nothing shows which tests they are of."""
    tables = _tables_in(folder)
    for path in tables:
        set_aside(path, digest_of_file(path))

    note = f"The manifest in {folder} was damaged. The run carries on from the chunks that match."
    if tables:
        log.warning(f"{note} Its tables are kept in {folder / 'earlier'}.")
    elif ChunkStore(folder).keys() & data_keys:
        log.warning(note)


def _folders_to_try(usual: Path, design: str) -> Iterator[Path]:
    """Yield the run's own folder if it has one, and then its earlier forms', and then new ones."""
    spare_name = re.compile(rf"{re.escape(usual.name)}-[0-9a-f]{{8}}")
    spares = [x for x in usual.parent.glob("*-????????") if spare_name.fullmatch(x.name)]
    spares = [folder for folder in spares if stored_manifest(folder) is not None]
    spares.sort(key=lambda folder: (folder / MANIFEST).stat().st_mtime, reverse=True)
    yield from (folder for folder in [usual, *spares] if _stored_design(folder) == design)
    yield usual
    yield from spares
    for _ in range(_MOST_NEW_NAMES):  # the first may have grown into another design
        yield usual.with_name(f"{usual.name}-{design[:8]}")
        design = hashlib.sha256(design.encode()).hexdigest()


@contextmanager
def run_folder(
    usual: Path, manifest: dict[str, Any], data_keys: set[str], has_grown_from: HasGrownFrom
) -> Iterator[Path]:
    """Lock a run's folder: the usual one, unless the run would replace other results there."""
    design = manifest["design"]
    for folder in _folders_to_try(usual, design):
        if _obstacle(folder, data_keys, has_grown_from):
            continue
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(folder))
            except FolderInUseError:
                if _has_tables(folder) or _stored_design(folder) in (design, None):
                    raise
                continue  # another design's first run is under way
            if _obstacle(folder, data_keys, has_grown_from):  # another run claimed it meanwhile
                continue
            obstacle = _obstacle(usual, data_keys, has_grown_from)
            if obstacle:
                log.warning(f"{usual} holds {obstacle}, so these go to {folder}.")
            remove_partial_files(folder)
            if stored_manifest(folder) is None:
                _recover(folder, data_keys)
                write_manifest(folder, manifest)
            yield folder
            return
    raise GhlsimError(f"{folder} holds other results. Move it, or choose another name=.")
