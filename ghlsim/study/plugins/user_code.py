"""A user's own function: finding it, and keeping it in a form that a worker can load."""

import functools
import importlib
import importlib.util
import inspect
import io
import logging
import os
import pickle
import random
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle
import numpy as np

import ghlsim
from ghlsim.errors import GhlsimError, unknown
from ghlsim.study.plugins.callables import name_of
from ghlsim.study.plugins.fingerprints import (
    Fingerprint,
    code_of,
    is_users_own,
    process_wide_objects,
    side_effects_of,
)
from ghlsim.study.plugins.importer import Importer, Source, SourceGatherer, Sources, root_of
from ghlsim.study.plugins.observing import Observer
from ghlsim.support.arrays import Seeds
from ghlsim.support.files import write_file
from ghlsim.support.text import on_one_line

USER_ERROR = "error: "  # it opens the status of a replicate in which a user's function raised
_ONE_AT_A_TIME = threading.RLock()  # the threads of a Dask worker share imports and random state
_MOST_LOADED = 64  # functions that a process keeps
_IMPORT_BY_ANY_NAME = {"import_module", "__import__", "modules"}
_CachedFunction: Any = type(functools.cache(len))
log = logging.getLogger("ghlsim")


def _change_environment(values: Mapping[str, str | None]) -> dict[str, str | None]:
    """Set or remove some variables, and return what they were."""
    before = {name: os.environ.get(name) for name in values}
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    return before


def process_wide_object(position: int) -> Any:
    return process_wide_objects()[position]


class _Unpickler(pickle.Unpickler):
    """An earlier release's pickle names our functions by the modules that they were in then."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("ghlsim.") and name in ghlsim.__all__:
            return getattr(ghlsim, name)
        if module.startswith("ghlsim.") and name == "_shared_random_state":
            return process_wide_object
        return super().find_class(module, name)


class _Loaded:
    """A function as this process has loaded it, for one run."""

    by_id: ClassVar[dict[str, "_Loaded"]] = {}

    def __init__(self, function: "UserFunction") -> None:
        self.function = function.unpicklable
        self.observer = Observer(function.home)
        on_search = partial(self.observer.notice, "module")
        self.importer = Importer(function.sources, function.home, on_search)
        self._path = list(sys.path)
        self._variables: dict[str, str | None] = {}  # those that it has changed

    @contextmanager
    def in_own_surroundings(self) -> Iterator[None]:
        """Keep what it does to `sys.path` and the environment from reaching a later run."""
        path = list(sys.path)
        sys.path[:] = self._path
        _change_environment(self._variables)
        try:
            with self.importer.active():
                yield
        finally:
            self._path = list(sys.path)
            sys.path[:] = path
            self._variables = _change_environment(self.observer.replaced)


def _signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Find the arguments that a call needs. A wrapper may give some to what it wraps."""
    if isinstance(function, partial):
        return inspect.signature(partial(function.func, *function.args, **function.keywords))
    if inspect.isfunction(function):
        own = inspect.signature(function, follow_wrapped=False)
        if all(x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD) for x in own.parameters.values()):
            return own
    return inspect.signature(function)


@dataclass(frozen=True, eq=False, kw_only=True)
class UserFunction:
    """It is pickled, or is in a module. That is imported from `sources`, unless it is installed."""

    name: str
    module: str = ""
    sources: Sources = field(default_factory=dict)
    pickled: bytes | None = None
    unpicklable: Callable[..., Any] | None = None  # the object itself, which cannot leave home
    fingerprint: str = ""  # it changes with its code, and with the values that it holds
    names_used: frozenset[str] = frozenset()  # the names and attributes in its code
    # Each run loads it anew, since what it read on being imported may have changed.
    load_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def home(self) -> Path | None:
        """The folder of its file."""
        if self.module not in self.sources:
            return None
        return Path(self.sources[self.module].path).parent

    def _state(self) -> _Loaded:
        with _ONE_AT_A_TIME:
            if self.load_id not in _Loaded.by_id:
                if len(_Loaded.by_id) >= _MOST_LOADED:
                    del _Loaded.by_id[next(iter(_Loaded.by_id))]
                _Loaded.by_id[self.load_id] = _Loaded(self)
            return _Loaded.by_id[self.load_id]

    @contextmanager
    def observed(self) -> Iterator[Observer]:
        """Yield what this process has seen it read, while no other thread runs it."""
        with _ONE_AT_A_TIME:
            yield self._state().observer

    def imported_sources(self) -> Sources:
        """Return `sources`, with any other of the user's modules that loading it imports."""
        with self.loaded():
            return dict(self._state().importer.sources)

    def _load(self) -> Callable[..., Any]:
        try:
            if self.pickled is not None:
                return _Unpickler(io.BytesIO(self.pickled)).load()
            module = importlib.import_module(self.module)
        except (Exception, SystemExit) as error:
            subject = self.module or self.name
            raise GhlsimError(f"loading {subject} failed with {describe(error)}") from None
        function = getattr(module, self.name, None)
        if not callable(function):
            functions = [name for name, _ in inspect.getmembers(module, inspect.isfunction)]
            raise GhlsimError(f"in {self.module}: {unknown('function', self.name, functions)}")
        return function

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """Yield the function with its neighbours importable, and then restore the random state."""
        with _ONE_AT_A_TIME:
            state = self._state()
            python_state = random.getstate()
            numpy_state = np.random.get_state()
            try:
                with state.in_own_surroundings():
                    if state.function is None:
                        with state.observer.watching():
                            state.function = self._load()
                    yield state.function
            finally:
                random.setstate(python_state)
                np.random.set_state(numpy_state)

    @contextmanager
    def ready(self) -> Iterator[Callable[..., Any]]:
        """Yield the loaded function, in a form whose calls are observed."""
        with self.loaded() as function, self.observed() as observer:

            def call(*arguments: Any, **keywords: Any) -> Any:
                with observer.watching():
                    return function(*arguments, **keywords)

            yield call

    def signature(self) -> inspect.Signature | None:
        """Return its arguments, unless it is compiled and does not say."""
        with self.loaded() as function:
            try:
                return _signature_of(function)
            except ValueError:
                return None

    def takes(self, keyword: str) -> bool:
        signature = self.signature()
        if signature is None:
            return False
        arguments = signature.parameters
        return keyword in arguments or any(x.kind is x.VAR_KEYWORD for x in arguments.values())

    def save(self, run_folder: Path) -> None:
        """Keep a pickled function for `replay`. A module's text is in the manifest."""
        if self.pickled is not None:
            write_file(_pickle_path(run_folder, self.fingerprint), self.pickled)

    def described(self, project: Path) -> dict[str, Any]:
        """Describe it for a manifest. Its paths are from the `project` folder, which may move."""
        return {
            "module": self.module,
            "name": self.name,
            "sources": [[name, source.text] for name, source in self.sources.items()],
            "files": {name: _relative(x.path, project) for name, x in self.sources.items()},
            "fingerprint": self.fingerprint,
        }

    @classmethod
    def from_description(cls, entry: dict[str, Any], run_folder: Path) -> "UserFunction":
        project = run_folder.resolve().parent.parent
        sources = {}
        if not entry.get("installed"):  # format 1 kept a library's text, which was never run
            for name, text in entry["sources"]:
                path = project / entry.get("files", {}).get(name, f"{name}.py")
                sources[name] = Source(text, os.path.normpath(path))
        if entry["module"]:
            return cls(name=entry["name"], module=entry["module"], sources=sources)
        path = _pickle_path(run_folder, entry["fingerprint"])
        if not path.is_file():
            raise GhlsimError(
                f"{run_folder} has no copy of {entry['name']} for this version of Python. Replay "
                "it with the version in its manifest, or run the study again."
            )
        return cls(name=entry["name"], sources=sources, pickled=path.read_bytes())


def _pickle_path(run_folder: Path, fingerprint: str) -> Path:
    """Pickled code only runs in the version of Python that made it."""
    return run_folder / "code" / f"{fingerprint}.{sys.implementation.cache_tag}.pickle"


def _relative(path: str, project: Path) -> str:
    try:
        return Path(os.path.relpath(path, project.resolve())).as_posix()
    except ValueError:  # it is on another drive
        return Path(path).name


def describe(error: BaseException) -> str:
    return on_one_line(f"{type(error).__name__}: {error}")[:300]


def failure_status(error: BaseException) -> str:
    return USER_ERROR + describe(error)


def seeded_generator(seed_words: Seeds) -> np.random.Generator:
    """Make a replicate's generator. The global ones are seeded too, for code that ignores it."""
    random.seed(int(seed_words[0]))
    np.random.seed(seed_words.view(np.uint32))
    return np.random.default_rng(seed_words)


def is_reference(text: str) -> bool:
    return ":" in text or "." in text


def _with_fingerprint(function: UserFunction, found: Fingerprint) -> UserFunction:
    if found.has_own_generator:
        log.warning(
            f"{function.name} has a random generator of its own. Each worker gets a copy, so "
            "replicates may repeat each other's numbers. Draw from the rng that it is given."
        )
    names_used = frozenset(found.names_used)
    return replace(function, fingerprint=found.hexdigest(), names_used=names_used)


def _add_code_of(found: Fingerprint, sources: Sources) -> None:
    found.add([(name, code_of(sources[name].text)) for name in sorted(sources)])


def _fingerprinted(function: UserFunction) -> UserFunction:
    """Give a function in a module its fingerprint."""
    found = Fingerprint()
    with function.loaded() as loaded:
        try:
            found.add(loaded)
            is_whole = True
        except Exception:  # it reads something like an open file, so all its text must count
            found = Fingerprint()
            is_whole = False
    sources = function.sources
    # What it imports when it is called raises no event if it is loaded, so the text stands for it.
    own_names = {part for name in sources for part in name.split(".")}
    late = found.imported_when_called
    if not is_whole or function.module in late or _IMPORT_BY_ANY_NAME & found.names_used:
        _add_code_of(found, sources)
    else:
        if any(own_names & set(name.split(".")) for name in late):
            _add_code_of(found, {x: sources[x] for x in sources if x != function.module})
        found.add([effect for x in sorted(sources) for effect in side_effects_of(sources[x].text)])
    return _with_fingerprint(function, found)


def _module_and_root(path: Path) -> tuple[str, Path]:
    """Name a file's module, within any packages that hold it."""
    parts = [path.stem]
    root = path.absolute().parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        parts.insert(0, root.name)
        root = root.parent
    return ".".join(parts).removesuffix(".__init__"), root


def _from_file(path: Path, name: str, folders: Sequence[Path]) -> UserFunction:
    module, root = _module_and_root(path)
    gatherer = SourceGatherer(beside=[path.parent, root], elsewhere=folders)
    if "." in module:
        gatherer.add(module.rpartition(".")[0], root)
    gatherer.add_file(module, path)
    function = UserFunction(name=name, module=module, sources=gatherer.sources)
    imported = function.imported_sources()
    if imported != function.sources:  # the file may have added their folder to sys.path
        function = UserFunction(name=name, module=module, sources=imported)
    return _fingerprinted(function)


def find_function(reference: str, folders: Sequence[Path]) -> UserFunction:
    """Resolve 'file.py:function', 'module:function' or 'module.function'."""
    separator = ":" if ":" in reference else "."
    where, _, name = reference.rpartition(separator)
    if not where or not name.isidentifier() or reference.endswith(".py"):
        raise GhlsimError(f"name a function as 'file.py:function', not as {reference!r}.")
    if where.endswith(".py"):
        relative_paths = [where]
        roots = list(folders)
    else:
        stem = where.replace(".", "/")
        relative_paths = [f"{stem}.py", f"{stem}/__init__.py"]
        roots = [*folders, *filter(None, [root_of(where, beside=(), elsewhere=())])]
    for root in roots:
        for relative in relative_paths:
            if (root / relative).is_file():
                return _from_file(root / relative, name, folders)
    try:
        is_installed = not where.endswith(".py") and importlib.util.find_spec(where) is not None
    except (ImportError, ValueError):
        is_installed = False
    if not is_installed:
        raise GhlsimError(
            f"cannot find {relative_paths[0]}. Put it beside the setting file, in the config "
            "folder or in the working directory."
        )
    return _fingerprinted(UserFunction(name=name, module=where))


def _with_empty_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A frozen scipy distribution, for one, holds the global generator.
        for position, shared in enumerate(process_wide_objects()):
            if value is shared:
                return process_wide_object, (position,)
        # By name, it would be missing in a worker, and would keep an earlier run's values here.
        is_cached = isinstance(value, _CachedFunction)
        if is_cached and is_users_own(getattr(value.__wrapped__, "__globals__", {})):
            return _with_empty_cache, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


@contextmanager
def _pickling_by_value(modules: Iterable[str]) -> Iterator[None]:
    """Send these modules' code itself. A worker could have another version of them, or none."""
    already = cloudpickle.list_registry_pickle_by_value()
    chosen = [sys.modules[name] for name in modules if name in sys.modules and name not in already]
    for module in chosen:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in chosen:
            cloudpickle.unregister_pickle_by_value(module)


def from_callable(function: Callable[..., Any]) -> UserFunction:
    """Take a callable as it is now, with the values that it closes over and reads."""
    name = name_of(function)
    found = Fingerprint()
    pickled = io.BytesIO()
    try:
        found.add(function)
        with _pickling_by_value(found.own_modules):
            _Pickler(pickled).dump(function)
    except Exception as error:  # pickling can raise anything
        log.warning(
            f"{name} holds something that cannot be copied ({describe(error)}). So there is no "
            "telling if it has changed: it is computed again, and in this process alone."
        )
        return UserFunction(name=name, unpicklable=function, fingerprint=uuid.uuid4().hex[:16])
    gatherer = SourceGatherer()
    for module in sorted(found.imported_when_called):
        if module and not module.startswith("."):
            gatherer.add(module)
    _add_code_of(found, gatherer.sources)
    copied = UserFunction(name=name, sources=gatherer.sources, pickled=pickled.getvalue())
    return _with_fingerprint(copied, found)
