"""Users' functions that hang: ending a call that has a limit, and naming one that has none.

A test with a limit runs in a process of its own, as nothing less will stop compiled code, or a
program that the test has started. The process is a new Python, since a fork can hang where a
library has started threads. It serves one function until a call takes too long, or it has been idle
for a while.

Otherwise each worker keeps the call that it is in written in a small file, and the process that
runs the study reads those files.
"""

import faulthandler
import json
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import cloudpickle
import psutil

_GRACE = 10  # seconds past its limit, at which a child that is stuck in compiled code ends itself
_LONGEST_IDLE = 20  # seconds
_START_UP = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from ghlsim.study.plugins.time_limit import serve; serve(int(sys.argv[1]))"
)
_CLOCK_STARTS = "clock starts"
_CLOCK_STOPS = "clock stops"
Timed = Callable[[], AbstractContextManager[None]]
# The work for one item. Only what it does within `with timed():` counts towards the limit.
Work = Callable[[int, Timed], Any]
LONG_CALL = 30  # seconds, after which a call is pointed out
_RECORD_BYTES = 1000
_this_thread = threading.local()
log = logging.getLogger("ghlsim")


class NoAnswer(NamedTuple):
    reason: str


class _Job(NamedTuple):
    work: Work
    items: Sequence[int]
    seconds: float


def _end_descendants(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        for descendant in process.children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()


def end_with_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with all our programs if the parent is killed."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):  # os.getppid() never changes on Windows
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        _end_descendants(psutil.Process())
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Server:
    """The child's side: it does jobs, and tells the parent when the clock runs."""

    def __init__(self, parent: int, replies: IO[bytes]) -> None:
        self._replies = replies
        self._nowhere = os.open(os.devnull, os.O_WRONLY)
        self._seconds = 0.0
        self._is_timed = False
        self._imported: set[str] = set()
        end_with_parent(parent)
        sys.addaudithook(self._allow_for_imports)

    def _send(self, message: Any) -> None:
        self._replies.write(pickle.dumps(message))
        self._replies.flush()

    def _start_clock(self) -> None:
        self._send(_CLOCK_STARTS)
        # Unlike a thread of Python's, this runs while compiled code holds the interpreter.
        faulthandler.dump_traceback_later(self._seconds + _GRACE, exit=True, file=self._nowhere)

    def _allow_for_imports(self, event: str, arguments: tuple[Any, ...]) -> None:
        """A new process must import what the test needs, which is not the replicate's fault."""
        if event == "import" and self._is_timed and arguments[0] not in self._imported:
            self._imported.add(arguments[0])
            self._start_clock()

    @contextmanager
    def _timed(self) -> Iterator[None]:
        self._start_clock()
        self._is_timed = True
        try:
            yield
        finally:
            self._is_timed = False
            faulthandler.cancel_dump_traceback_later()
            self._send(_CLOCK_STOPS)

    def do(self, job: _Job) -> None:
        self._seconds = job.seconds
        try:
            for item in job.items:
                self._send(job.work(item, self._timed))
        except Exception as error:
            self._send(error)


def serve(parent: int) -> None:
    """Do the jobs that come on standard input. What the test prints goes to standard error."""
    jobs = os.fdopen(os.dup(0), "rb")
    server = _Server(parent, replies=os.fdopen(os.dup(1), "wb"))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with suppress(EOFError):
        while True:
            server.do(pickle.load(jobs))


class _Child:
    """The parent's side."""

    def __init__(self, process: Any, replies: IO[bytes], jobs: IO[bytes] | None = None) -> None:
        self._process = process
        self._jobs = jobs
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(replies,), daemon=True).start()

    @classmethod
    def spawned(cls) -> "_Child":
        process = psutil.Popen(
            [sys.executable, "-c", _START_UP, str(os.getpid()), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # so that the programs that it starts can be ended with it
        )
        return cls(process, process.stdout, process.stdin)

    @classmethod
    def forked(cls, job: _Job) -> "_Child":
        """Start a child for work that cannot be sent, and so must be inherited."""
        parent = os.getpid()
        reading, writing = os.pipe()
        with warnings.catch_warnings(action="ignore"):  # that this process has other threads
            pid = os.fork()
        if pid == 0:
            try:
                os.setsid()
                _Server(parent, replies=os.fdopen(writing, "wb")).do(job)
            finally:
                os._exit(0)
        os.close(writing)
        return cls(psutil.Process(pid), os.fdopen(reading, "rb"))

    def _listen(self, replies: IO[bytes]) -> None:
        with replies, suppress(Exception):  # a message that is cut short can raise anything
            while True:
                self._messages.put(pickle.load(replies))
        self._messages.put(NoAnswer("the test crashed its process"))

    def send(self, job: _Job) -> None:
        assert self._jobs is not None
        with suppress(OSError):  # it has died, as its answer will show
            self._jobs.write(cloudpickle.dumps(job))
            self._jobs.flush()

    def next_answer(self, seconds: float) -> Any:
        limit = None
        while True:
            try:
                message = self._messages.get(timeout=limit)
            except queue.Empty:
                return NoAnswer(f"timeout: no answer in {seconds:g} s")
            if isinstance(message, Exception):
                raise message
            if not isinstance(message, str):
                return message
            limit = seconds if message == _CLOCK_STARTS else None

    def end(self) -> None:
        _end_descendants(self._process)
        if hasattr(os, "killpg"):  # for those whose own parents have gone
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        with suppress(psutil.Error):
            self._process.kill()
        self._process.wait()
        if self._jobs is not None:
            with suppress(OSError):
                self._jobs.close()


# The children that wait for more work, by whose they are, with the timers that will end them.
_idle: dict[str, tuple[_Child, threading.Timer]] = {}


def _take_idle_child(owner: str) -> _Child | None:
    child, timer = _idle.pop(owner, (None, None))
    if timer is not None:
        timer.cancel()
    return child


def end_idle_child(owner: str) -> None:
    child = _take_idle_child(owner)
    if child is not None:
        child.end()


def _from_one_child(job: _Job, owner: str | None) -> list[Any]:
    """Return the answers up to the first that does not come."""
    if owner is None:
        child = _Child.forked(job)
    else:
        child = _take_idle_child(owner) or _Child.spawned()
    answers: list[Any] = []
    try:
        if owner is not None:
            child.send(job)
        for _ in job.items:
            answers.append(child.next_answer(job.seconds))
            if isinstance(answers[-1], NoAnswer):
                break
    except BaseException:
        child.end()
        raise
    if owner is None or isinstance(answers[-1], NoAnswer):
        child.end()
        return answers
    timer = threading.Timer(_LONGEST_IDLE, end_idle_child, args=(owner,))
    timer.daemon = True
    end_idle_child(owner)  # another thread may have left one
    _idle[owner] = (child, timer)
    timer.start()
    return answers


def within_time_limit(
    work: Work, items: Sequence[int], seconds: float, owner: str | None
) -> Iterator[Any]:
    """Yield the work's answer for each item, or `NoAnswer` where it took too long.

    Only work with the same `owner` shares a process. That is None if it cannot be pickled.
    """
    while items:
        answers = _from_one_child(_Job(work, items, seconds), owner)
        yield from answers
        items = items[len(answers) :]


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
