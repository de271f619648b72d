"""Which of the user's functions each worker is in, so that one that hangs can be named.

A worker keeps a small file up to date, and the process that runs the study reads those files.
"""

import json
import logging
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

LONG_CALL = 30  # seconds, after which a call is pointed out
_RECORD_BYTES = 1000
_this_thread = threading.local()
log = logging.getLogger("ghlsim")


class Call(NamedTuple):
    started: float
    subject: str  # such as "the test mine"
    replicate: int
    cell: str

    @property
    def seconds(self) -> float:
        return time.time() - self.started

    def __str__(self) -> str:
        place = f"replicate {self.replicate} of {self.cell}"
        return f"{self.subject} has spent {self.seconds:.0f} s on {place}"


@contextmanager
def recording_calls(folder: str | None, cell: str) -> Iterator[None]:
    """Make `calling` write to the folder, while this thread works on a cell."""
    if folder is None:
        yield
        return
    path = Path(folder, f"{os.getpid()}-{threading.get_ident()}")
    with path.open("wb", buffering=0) as file:
        _this_thread.record = (file, cell[:120])
        try:
            yield
        finally:
            del _this_thread.record


def _write(subject: str, replicate: int) -> None:
    if hasattr(_this_thread, "record"):
        file, cell = _this_thread.record
        record = json.dumps([time.time(), subject, replicate, cell])
        file.seek(0)
        file.write(record.encode().ljust(_RECORD_BYTES))


@contextmanager
def calling(subject: str, replicate: int) -> Iterator[None]:
    """Record a call of a user's function. If Ctrl-C ends it, the record stays."""
    _write(subject, replicate)
    try:
        yield
    except Exception:
        _write("", replicate)
        raise
    _write("", replicate)


def _longest_call(folder: str) -> Call | None:
    calls = []
    for path in Path(folder).iterdir():
        with suppress(OSError, ValueError):  # it is being written
            calls.append(Call(*json.loads(path.read_bytes())))
    return min((call for call in calls if call.subject), default=None)


def _point_out_long_call(folder: str, ended: threading.Event) -> None:
    while not ended.wait(LONG_CALL / 10):
        call = _longest_call(folder)
        if call is not None and call.seconds > LONG_CALL:
            log.warning(f"So far {call}. If it hangs, give it a timeout in test_options.")
            return


@contextmanager
def watching_calls(names: list[str]) -> Iterator[str]:
    """Yield a folder for the workers' records. After Ctrl-C, add a note on what was running."""
    ended = threading.Event()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        watcher = threading.Thread(target=_point_out_long_call, args=(folder, ended), daemon=True)
        watcher.start()
        try:
            yield folder
        except KeyboardInterrupt as interrupt:
            call = _longest_call(folder)
            seen = str(call) if call else f"the run has your own {', '.join(names)}"
            interrupt.add_note(
                f"{seen[0].upper()}{seen[1:]}. If a test hangs, give it a limit in seconds, as in "
                "test_options: {NAME: {timeout: 60}}."
            )
            raise
        finally:
            ended.set()
            watcher.join()
