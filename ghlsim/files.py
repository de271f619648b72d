"""Writing files so that a crash or a power cut leaves the old content or the new, never a part."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ghlsim.errors import GhlsimError

_SUFFIX = ".partial"


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


def move(source: Path, target: Path) -> None:
    """Rename a file within a writable folder, so that the new name survives a power cut."""
    try:
        source.replace(target)
    except PermissionError:  # as on Windows, while another program has the file open
        raise GhlsimError(
            f"cannot replace {target}: it is open in another program, such as Excel, or is "
            "read-only. Close it, and run the same command again."
        ) from None
    with suppress(PermissionError):  # Windows cannot open a folder
        _flush(target.parent, os.O_RDONLY)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}{_SUFFIX}")
    try:
        yield temporary
        _flush(temporary, os.O_RDWR)  # or the rename could reach the disk before the content
        move(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_file(path: Path, content: bytes | str) -> None:
    """Write a whole file or nothing. Text is written as UTF-8."""
    if isinstance(content, str):
        content = content.encode()
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def remove_partial_files(folder: Path) -> None:
    """Clear what killed processes left. Only the holder of the folder's lock may call this."""
    for path in folder.rglob(f".*{_SUFFIX}"):
        path.unlink()
