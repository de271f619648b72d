"""The files that ghlsim has written in a folder. It never replaces or removes any other.

The folder's `.written.json` has their digests. A file that is not as we wrote it is the user's, and
moves to `earlier/` if it is in the way.
"""

import hashlib
import json
import logging
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from ghlsim.errors import abridged
from ghlsim.files import digest_of_file, remove, write_file

_RECORD = ".written.json"
log = logging.getLogger("ghlsim")


class OwnFiles:
    """A file is named by its path from the folder. Only the holder of the run's lock may write."""

    def __init__(self, folder: Path, run_folder: Path) -> None:
        self._folder = folder
        self._earlier = run_folder / "earlier" / "files"
        try:
            stored = dict(json.loads((folder / _RECORD).read_bytes()))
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
            write_file(self._folder / _RECORD, json.dumps(self._digests, indent=1))
        else:
            remove(self._folder / _RECORD)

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
