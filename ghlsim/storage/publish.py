"""Putting a run's tables in the place of the last run's, so that nothing is lost or left stale."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ghlsim.files import digest_of_file, remove, replacing, write_file
from ghlsim.storage.finished_run import figure_folder_of
from ghlsim.storage.folder import set_aside
from ghlsim.storage.manifest import MANIFEST, data_file_of, read_manifest, tables_of, write_manifest
from ghlsim.storage.own_files import OwnFiles

_RECORD = ".published.json"  # the tables' digests, and their `Origin`
log = logging.getLogger("ghlsim")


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
        record = json.loads((folder / _RECORD).read_bytes())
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
    for pattern in (*patterns, "designs/*", "code/*", "replays/*", "report.html", MANIFEST):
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
    write_file(folder / _RECORD, json.dumps({"tables": new_tables, **origin._asdict()}))
    write_manifest(folder, manifest | {"complete": True})
