"""A function's inputs: the files, variables, programs and modules that it is seen to read.

Python's audit events show them as the function runs. They are stored with its results, which hold
only while each input is as it was. What compiled code or another program reads raises no event.
"""

import hashlib
import inspect
import os
import re
import shutil
import stat
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, ClassVar

from ghlsim.study.plugins.fingerprints import digest_of_files, version_of
from ghlsim.study.plugins.importer import file_of_module, is_in_a_library

# Each input's name, such as "file pilot.csv" or "variable LEVEL", and a digest of its content.
Inputs = dict[str, str]
ABSENT = "absent"
UNSTEADY = "unsteady"  # it changed while the function ran, so no later content matches
BESIDE = "<beside the function>/"  # it opens a path that can move with the function's file
_ALL_VARIABLES = "list of environment variables"
_CLOCK_TICK = 0.02  # seconds by which the time on a file can lag

_AUDIT_EVENTS = {
    *("open", "sqlite3.connect", "ctypes.dlopen", "os.listdir", "os.scandir"),
    *("subprocess.Popen", "os.system", "tempfile.mkstemp", "tempfile.mkdtemp"),
}
_EVENTS = {*_AUDIT_EVENTS, "module", "variable", "all variables", "variable set"}
# These read only what they need for themselves.
_HOUSEKEEPERS = re.compile(
    r"(importlib\.(_bootstrap\w*|metadata)|_frozen_importlib\w*|linecache|tempfile|threadpoolctl"
    r"|numba|llvmlite|ghlsim\.kernels|ghlsim\.study\.plugins\.importer)(\..*)?"
)
# A worker has its own counts of threads, and a program is noted wherever PATH leads to it.
_NEVER_AN_INPUT = re.compile(r"\w+_THREADS|PATH")
# A function that copies the whole environment does not depend on which shell or job it is in.
_OF_THE_SESSION = re.compile(
    r"_|(OLD)?PWD|SHLVL|HOSTNAME|DISPLAY|WINDOWID|TMPDIR|ENABLE_IPC|PYTHONHASHSEED"
    r"|(SSH|SLURM|PBS|LSB|SGE|TERM|TMUX|XDG|DBUS|JPY|DASK|MALLOC|PYTEST)\w*"
)


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def _place(subject: str, home: Path | None) -> Path:
    if home is not None and subject.startswith(BESIDE):
        return home / subject.removeprefix(BESIDE)
    return Path(subject)


def _content_of(name: str, home: Path | None) -> str:
    """Digest an input as it is now. `home` is the folder of the function's file."""
    kind, _, subject = name.partition(" ")
    if name == _ALL_VARIABLES:
        names = [x for x in os.environ if not _OF_THE_SESSION.fullmatch(x)]
        return _digest(sorted(x for x in names if not _NEVER_AN_INPUT.fullmatch(x)))
    if kind == "variable":
        return _digest((subject, os.environ[subject])) if subject in os.environ else ABSENT
    if kind == "module":
        return _digest(version_of(subject)) if file_of_module(subject) else ABSENT
    try:
        if kind == "folder":
            entries = {path.name for path in _place(subject, home).iterdir()}
            return _digest(sorted(entries - {"__pycache__"}))
        if kind == "program":
            return digest_of_files([Path(shutil.which(subject) or "")])
        return digest_of_files([_place(subject, home)])
    except OSError:
        return ABSENT


def in_words(name: str) -> str:
    return "the " + name.replace(BESIDE, "")


def add_inputs(inputs: Inputs, more: Inputs) -> None:
    for name, content in more.items():
        if inputs.setdefault(name, content) != content:
            inputs[name] = UNSTEADY


def _is_for_the_user(is_an_import: bool) -> bool:
    """Say whether an event is the function's doing, and not a library's as it sets itself up."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        file = frame.f_code.co_filename
        if not file.startswith("<frozen") and not is_in_a_library(file):
            return True
        if _HOUSEKEEPERS.fullmatch(module):
            if not (is_an_import and "import" in module):
                return False
        elif module.startswith("ghlsim.study") and module != __name__:  # this called the function
            return True
        elif frame.f_code.co_name == "<module>":
            return False
        frame = frame.f_back
    return True


class Observer:
    """It gathers one function's inputs in one process.

    They add up over its calls, since a call may use what an earlier one has read.
    """

    current: ClassVar["Observer | None"] = None

    def __init__(self, home: Path | None) -> None:
        self.replaced: dict[str, str | None] = {}  # what was in the variables that it has set
        self._home = home
        self._working_folder = Path.cwd()
        self._inputs: Inputs = {}
        self._opened: set[str] = set()  # the user's files, since `take_opened`
        self._modules: set[str] = set()
        self._stamps: dict[str, tuple[int, ...]] = {}  # so that a file is digested only once
        self._outputs: set[Path | str] = set()  # the files and variables that it has written
        self._program_started: float | None = None  # the last in this call
        self._other_threads = set(threading.enumerate())
        self._is_noting = threading.local()

    def inputs(self) -> Inputs:
        for name in self._modules - self._inputs.keys():  # it could not be read in mid-import
            self._inputs[name] = _content_of(name, self._home)
        return dict(self._inputs)

    def take_opened(self) -> set[str]:
        opened = self._opened
        self._opened = set()
        return opened

    def add(self, inputs: Inputs, opened: set[str]) -> None:
        """Take in what another process has seen."""
        add_inputs(self._inputs, inputs)
        self._opened |= opened

    def changed(self, stored: Inputs) -> list[str]:
        """Name the inputs that are no longer as they were stored."""
        return [name for name in stored if _content_of(name, self._home) != stored[name]]

    @contextmanager
    def watching(self) -> Iterator[None]:
        _listen()
        outer = Observer.current
        self._program_started = None
        self._other_threads.discard(threading.current_thread())
        Observer.current = self
        try:
            yield
        finally:
            Observer.current = outer

    def notice(self, event: str, *arguments: Any) -> None:
        if threading.current_thread() in self._other_threads or hasattr(self._is_noting, "now"):
            return
        self._is_noting.now = True  # noting a file opens it
        try:
            if event.startswith("tempfile."):
                self._outputs.add(Path(os.fsdecode(arguments[0])).absolute())
            elif _is_for_the_user(is_an_import=event == "module"):
                with suppress(TypeError, ValueError):  # it is no path, but a descriptor or code
                    self._note(event, *arguments)
        finally:
            del self._is_noting.now

    def _note(self, event: str, subject: Any = None, *details: Any) -> None:
        match event:
            case "open":
                self._note_open(subject, flags=details[1])
            case "sqlite3.connect" | "ctypes.dlopen":
                self._note_file(subject)
            case "os.listdir" | "os.scandir":
                self._note_folder(subject)
            case "subprocess.Popen":
                self._note_program(subject, command=details[0], folder=details[1])
            case "os.system":
                self._note_program(None, command=subject, folder=None)
            case "module":
                self._note_module(subject, spec=details[0])
            case "variable":
                self._note_variable(subject)
            case "all variables":
                self._inputs.setdefault(_ALL_VARIABLES, _content_of(_ALL_VARIABLES, home=None))
            case "variable set":
                self._outputs.add(subject)
                self.replaced.setdefault(subject, os.environ.get(subject))

    def _name_of(self, kind: str, given: Path) -> str:
        """Name a path so that it still holds after the project has moved."""
        path = given.absolute()
        if given.is_absolute() and self._home is not None and path.is_relative_to(self._home):
            return f"{kind} {BESIDE}{path.relative_to(self._home).as_posix()}"
        if path.is_relative_to(self._working_folder):
            path = path.relative_to(self._working_folder)
        return f"{kind} {path.as_posix()}"

    def _is_output(self, path: Path) -> bool:
        return not self._outputs.isdisjoint([path, *path.parents])

    def _note_file(self, file: Any) -> None:
        given = Path(os.fsdecode(file))
        path = given.absolute()
        if self._is_output(path) or path.parts[1:2] in (("proc",), ("sys",)):
            return
        name = self._name_of("file", given)
        try:
            status = path.stat()
        except OSError:
            add_inputs(self._inputs, {name: ABSENT})
            return
        if not stat.S_ISREG(status.st_mode):  # a folder, a device or a pipe
            return
        started = self._program_started
        if started is not None and started - _CLOCK_TICK < status.st_mtime <= time.time():
            self._outputs.add(path)  # the program has just written it
            self._inputs.pop(name, None)
            self._opened.discard(name)
            return
        if not is_in_a_library(str(path)):
            self._opened.add(name)
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if self._stamps.get(name) != stamp:
            self._stamps[name] = stamp
            add_inputs(self._inputs, {name: _content_of(f"file {path}", home=None)})

    def _note_open(self, file: Any, flags: int) -> None:
        if flags & (os.O_TRUNC | os.O_EXCL):
            self._outputs.add(Path(os.fsdecode(file)).absolute())
        elif not flags & os.O_WRONLY:
            self._note_file(file)

    def _note_folder(self, folder: Any) -> None:
        given = Path(os.fsdecode(folder or "."))
        if not self._is_output(given.absolute()):
            content = _content_of(f"folder {given}", home=None)
            add_inputs(self._inputs, {self._name_of("folder", given): content})

    def _note_program(self, program: Any, command: Any, folder: Any) -> None:
        """Note a program, and each file that its command names, such as a script."""
        parts = [command] if isinstance(command, str | bytes) else command
        words = [os.fsdecode(part) for part in parts]
        for part in list(words):
            words += re.findall(r"[\w./\\:~-]+", part)
            words += [quoted for _, quoted in re.findall(r"""(["'])(.+?)\1""", part)]
        self._program_started = None
        for word in set(words):
            path = Path(os.fsdecode(folder or ""), word)
            with suppress(OSError):  # the word is too long for a path
                if path.is_file():
                    self._note_file(path)
        name = f"program {os.fsdecode(program or '')}"
        if program and name not in self._inputs and Path(name).name == name:  # it is on PATH
            self._inputs[name] = _content_of(name, self._home)
        self._program_started = time.time()

    def _note_module(self, name: str, spec: ModuleSpec | None) -> None:
        if spec is not None and spec.has_location and not is_in_a_library(str(spec.origin)):
            self._note_file(spec.origin)
        elif "." not in name and name not in sys.stdlib_module_names:
            self._modules.add(f"module {name}")

    def _note_variable(self, variable: str) -> None:
        if variable in self._outputs or _NEVER_AN_INPUT.fullmatch(variable):
            return
        if _ALL_VARIABLES in self._inputs and _OF_THE_SESSION.fullmatch(variable):
            return
        name = f"variable {variable}"
        add_inputs(self._inputs, {name: _content_of(name, self._home)})


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if Observer.current is not None and event in _EVENTS:
        Observer.current.notice(event, *arguments)


class _WatchedEnvironment(type(os.environ)):  # type: ignore[misc]
    """Reading the environment raises no audit event, but every way of doing so ends here."""

    def __getitem__(self, variable: str) -> str:
        _on_event("variable", (variable,))
        return super().__getitem__(variable)

    def __iter__(self) -> Iterator[str]:
        _on_event("all variables", ())
        return super().__iter__()

    def __setitem__(self, variable: str, value: str) -> None:
        _on_event("variable set", (variable,))
        super().__setitem__(variable, value)

    def __delitem__(self, variable: str) -> None:
        _on_event("variable set", (variable,))
        super().__delitem__(variable)


@cache
def _listen() -> None:
    """Start to listen, for good: Python has no way to remove an audit hook."""
    sys.addaudithook(_on_event)
    os.environ.__class__ = _WatchedEnvironment
