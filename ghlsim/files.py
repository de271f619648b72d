"""Writing files so that a crash or a power cut leaves the old content or the new, never a part."""

import errno
import hashlib
import os
import re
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


@contextmanager
def _asking_to_close(path: Path) -> Iterator[None]:
    """Explain the refusal that Windows gives while another program has a file open."""
    try:
        yield
    except PermissionError:
        raise GhlsimError(
            f"cannot replace {path}: it is open in another program, such as Excel, or is "
            f"read-only. Close {path.name}, and run the same command again."
        ) from None


def digest_of_file(path: Path) -> str:
    with _asking_to_close(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def remove(path: Path) -> None:
    with _asking_to_close(path):
        path.unlink(missing_ok=True)


def move(source: Path, target: Path) -> None:
    """Rename a file within a writable folder, so that the new name survives a power cut."""
    with _asking_to_close(target if source.suffix == _SUFFIX else source):
        source.replace(target)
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
        if re.fullmatch(rf"\..+\.\d+\{_SUFFIX}", path.name):
            path.unlink()
