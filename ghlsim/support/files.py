"""Writing files whole or not at all, and locking them between processes.

The system's own are used where the disk has them. Many clusters' disks do not, and there a process
claims a lock with a file that names it.
"""

import errno
import hashlib
import os
import random
import re
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import psutil

from ghlsim.errors import GhlsimError

_SUFFIX = ".partial"
_HEARTBEAT = 5  # seconds between the times at which a holder touches its claim
LONGEST_SILENCE = 60  # seconds, after which a claim has lapsed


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


def _has_system_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _has_lapsed(claim: Path, now: float) -> bool:
    """Say whether a claim's process has ended. On another machine, only its silence shows that."""
    _, pid, machine = claim.name.split("@")
    try:
        if machine == socket.gethostname() and psutil.Process(int(pid)).status() == "zombie":
            return True
        return now - claim.stat().st_mtime > LONGEST_SILENCE
    except (psutil.NoSuchProcess, FileNotFoundError):
        return True


def _is_only_claim(claim: Path) -> bool:
    """Make a claim, and withdraw it if another stands. Of two made at once, one sees the other."""
    claim.touch()
    now = claim.stat().st_mtime  # by the disk's clock, which machines share
    for other in claim.parent.glob("*@*@*"):
        if other == claim:
            continue
        if not _has_lapsed(other, now):
            claim.unlink()
            return False
        other.unlink(missing_ok=True)
    return True


@contextmanager
def _claimed(path: Path, wait: float) -> Iterator[None]:
    folder = path.with_name(f"{path.name}-claims")
    folder.mkdir(exist_ok=True)
    claim = folder / f"{uuid.uuid4().hex}@{os.getpid()}@{socket.gethostname()}"
    deadline = time.monotonic() + wait + 0.3  # so that two at once do not both give up
    while not _is_only_claim(claim):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{path} is locked")
        time.sleep(random.SystemRandom().uniform(0.01, 0.1))

    ended = threading.Event()

    def keep_alive() -> None:
        while not ended.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(claim)

    threading.Thread(target=keep_alive, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        claim.unlink(missing_ok=True)


def lock(path: Path, wait: float) -> AbstractContextManager[Any]:
    """Return a lock to hold in a `with` block. It raises TimeoutError after `wait` seconds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if _has_system_locks(path.parent):
        return filelock.FileLock(path, timeout=wait)
    return _claimed(path, wait)
