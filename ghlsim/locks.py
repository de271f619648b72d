"""Locks between processes that end with their holder, however it ends.

The system's own are used where the disk has them. Many clusters' disks do not, and there a process
claims a lock with a file that names it.
"""

import os
import random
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

_HEARTBEAT = 5  # seconds between the times at which a holder touches its claim
LONGEST_SILENCE = 60  # seconds, after which a claim has lapsed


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
