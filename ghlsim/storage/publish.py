"""Writing a run's tables."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ghlsim.files import replacing
from ghlsim.storage.folder import set_aside
from ghlsim.storage.manifest import data_file_of, read_manifest, write_manifest

log = logging.getLogger("ghlsim")


def _set_aside_other_data(folder: Path, manifest: dict[str, Any]) -> None:
    """Keep the results for another data file, since runs with any file or none share a folder."""
    old = data_file_of(read_manifest(folder))
    new = data_file_of(manifest)
    path = folder / "application.parquet"
    if old is None or not path.exists():
        return
    if new is None or new["sha256"] != old["sha256"]:
        kept = set_aside(path, old["sha256"])
        log.warning(f"The earlier results for {old['file']} were moved to {kept}.")


@contextmanager
def publishing(folder: Path, manifest: dict[str, Any]) -> Iterator[Callable[[str], Path]]:
    """Replace a run's tables together, or leave them all as they were.

    The block gets a function that gives the temporary path to write a table to, by the table's
    name. While old and new tables mix, the manifest says that the run is unfinished.
    """
    with ExitStack() as replacements:

        def path_for(name: str) -> Path:
            return replacements.enter_context(replacing(folder / f"{name}.parquet"))

        yield path_for
        _set_aside_other_data(folder, manifest)
        write_manifest(folder, manifest | {"complete": False})
    write_manifest(folder, manifest | {"complete": True})
    if not manifest["blocks"]:
        for path in folder.glob("block_*.parquet"):
            path.unlink()  # it is from an earlier run with more replicates
