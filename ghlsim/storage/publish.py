"""Putting a run's tables in the place of the last run's, so that nothing is lost or left stale.

A folder's `.written.json` has the digests of the files that ghlsim wrote, and no other is replaced
or removed. A file that is not as we wrote it is the user's, and moves to `earlier/` if it is in the
way.
"""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ghlsim.errors import abridged
from ghlsim.storage.folder import set_aside
from ghlsim.storage.manifest import (
    MANIFEST,
    data_file_of,
    figure_folder_of,
    read_manifest,
    tables_of,
    write_manifest,
)
from ghlsim.support.files import digest_of_file, remove, replacing, write_file

_WRITTEN = ".written.json"
_PUBLISHED = ".published.json"  # the tables' digests, and their `Origin`
log = logging.getLogger("ghlsim")


class OwnFiles:
    """A file is named by its path from the folder. Only the holder of the run's lock may write."""

    def __init__(self, folder: Path, run_folder: Path) -> None:
        self._folder = folder
        self._earlier = run_folder / "earlier" / "files"
        try:
            stored = dict(json.loads((folder / _WRITTEN).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            stored = {}
        # A folder may be from someone else, whose record must not lead outside it.
        self._digests = {name: x for name, x in stored.items() if self._is_inside(name)}

    def _is_inside(self, name: str) -> bool:
        return ".." not in Path(name).parts and not Path(name).anchor

    def __contains__(self, name: str) -> bool:
        return name in self._digests

    def _save(self) -> None:
        if self._digests:
            write_file(self._folder / _WRITTEN, json.dumps(self._digests, indent=1))
        else:
            remove(self._folder / _WRITTEN)

    def _keep(self, path: Path, digest: str) -> None:
        kept = self._earlier / f"{path.stem}-{digest[:8]}{path.suffix}"
        write_file(kept, path.read_bytes())  # the figures may be on another disk

    def remove(self, names: Iterable[str]) -> None:
        """Clear these names. A file that is not as we wrote it is kept in `earlier/`."""
        kept = []
        for name in names:
            path = self._folder / name
            if path.is_file():
                digest = digest_of_file(path)
                if digest != self._digests.get(name):
                    self._keep(path, digest)
                    kept.append(path)
                remove(path)
            self._digests.pop(name, None)
        self._save()
        if kept:
            log.warning(
                f"Moved {abridged(kept, most=3)} to {self._earlier}, as there may be work of "
                "yours there."
            )

    def keep_only(self, names: Collection[str]) -> None:
        """Remove the files that we wrote, other than these."""
        self.remove([name for name in self._digests if name not in names])

    def write(self, contents: Mapping[str, bytes]) -> None:
        """Write these files, in order."""
        digests = {name: hashlib.sha256(x).hexdigest() for name, x in contents.items()}
        paths = {name: self._folder / name for name in contents}
        new = [x for x in paths if not paths[x].is_file() or digest_of_file(paths[x]) != digests[x]]
        self.remove(new)
        self._digests |= digests
        self._save()  # first, so that a crash leaves no file of ours unrecorded
        for name in new:
            write_file(paths[name], contents[name])


class Origin(NamedTuple):
    """What a run's tables were made from."""

    results: list[str]  # each after the key of its data
    chunks: list[str]  # the files of those data


def _digests(folder: Path, tables: set[str]) -> dict[str, str]:
    paths = {name: folder / f"{name}.parquet" for name in tables}
    return {name: digest_of_file(path) for name, path in paths.items() if path.exists()}


def _can_be_rebuilt(folder: Path, tables: dict[str, str], origin: Origin) -> bool:
    """Say whether the folder's tables are as we wrote them, from chunks that are still in use."""
    try:
        record = json.loads((folder / _PUBLISHED).read_bytes())
        old = Origin(record["results"], record["chunks"])
        is_as_written = record["tables"] == tables
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # earlier releases kept none
        return False
    has_results = set(old.results) <= set(origin.results)
    return is_as_written and has_results and set(old.chunks) <= set(origin.chunks)


def _keep_earlier_run(folder: Path, tables: dict[str, str]) -> None:
    """Copy a finished run into `earlier/`, where `load_run` opens it."""
    content = (folder / MANIFEST).read_bytes() + json.dumps(tables, sort_keys=True).encode()
    kept = folder / "earlier" / hashlib.sha256(content).hexdigest()[:8]
    patterns = [f"{name}.parquet" for name in tables]
    for pattern in (
        *patterns,
        "designs/*",
        "code/*",
        "source/**/*",
        "replays/*",
        "report.html",
        MANIFEST,
    ):
        for path in filter(Path.is_file, folder.glob(pattern)):
            with replacing(kept / path.relative_to(folder)) as temporary:
                shutil.copyfile(path, temporary)
    OwnFiles(folder / "replays", folder).keep_only(())
    log.warning(f"The last run's results are kept in {kept}.")


def _set_aside_other_data(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Keep the results for another data file, since runs with any file or none share a folder."""
    old_file = data_file_of(old)
    new_file = data_file_of(new)
    path = folder / "application.parquet"
    if old_file is None or not path.exists():
        return
    if new_file is None or new_file["sha256"] != old_file["sha256"]:
        kept = set_aside(path, old_file["sha256"])
        log.warning(f"The earlier results for {old_file['file']} were moved to {kept}.")


def _describes_the_same(old: dict[str, Any], new: dict[str, Any]) -> bool:
    new = json.loads(json.dumps(new))
    return all(old.get(key) == new[key] for key in new.keys() - {"date", "complete"})


@contextmanager
def publishing(
    folder: Path, manifest: dict[str, Any], origin: Origin, before_change: Callable[[], None]
) -> Iterator[Callable[[str], Path]]:
    """Replace a run's tables together, or leave them all as they were.

    The block gets a function that gives the temporary path to write a table to, by the table's
    name. While old and new tables mix, the manifest says that the run is unfinished.
    `before_change` is called if the last run's report is about to be removed.
    """
    old = read_manifest(folder)
    temporary: dict[str, Path] = {}
    with ExitStack() as replacements:

        def path_for(name: str) -> Path:
            temporary[name] = replacements.enter_context(replacing(folder / f"{name}.parquet"))
            return temporary[name]

        yield path_for
        new_tables = {name: digest_of_file(path) for name, path in temporary.items()}
        old_tables = _digests(folder, tables_of(old) | new_tables.keys())
        would_change = not old_tables.items() <= new_tables.items()
        if old.get("complete") and would_change and not _can_be_rebuilt(folder, old_tables, origin):
            _keep_earlier_run(folder, old_tables)
        if old_tables != new_tables or not _describes_the_same(old, manifest):
            before_change()
            OwnFiles(folder, folder).keep_only(())
            OwnFiles(figure_folder_of(folder), folder).keep_only(())
        _set_aside_other_data(folder, old, manifest)
        write_manifest(folder, manifest | {"complete": False})
        for name in old_tables.keys() - new_tables.keys():
            remove(folder / f"{name}.parquet")
    write_file(folder / _PUBLISHED, json.dumps({"tables": new_tables, **origin._asdict()}))
    write_manifest(folder, manifest | {"complete": True})
