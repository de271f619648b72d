"""Users' own functions.

Their source is read once and travels with the work. So workers need no shared disk, an edit
during a run changes nothing, and stored work is tied to the code that made it.
"""

import ast
import importlib
import importlib.util
import inspect
import random
import sys
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import numpy as np

from ghlsim.array_types import Seeds
from ghlsim.errors import GhlsimError, unknown
from ghlsim.text import decode, on_one_line

USER_ERROR = "error: "  # it opens the status of a replicate in which a user's function raised
_ONE_AT_A_TIME = threading.RLock()  # the threads of a Dask worker share imports and random state


@dataclass(frozen=True)
class UserFunction:
    module: str
    name: str
    sources: tuple[tuple[str, str], ...]  # the module's text, and that of the neighbours it imports
    installed: bool = False  # imported by name instead; its text only tells versions apart

    def load(self) -> Callable[..., Any]:
        try:
            if self.installed:
                module = importlib.import_module(self.module)
            else:
                module = _Importer.of(self.sources).import_module(self.module)
        except (Exception, SystemExit) as error:
            raise GhlsimError(f"loading {self.module} failed with {_describe(error)}") from None
        function = getattr(module, self.name, None)
        if not callable(function):
            functions = [name for name, _ in inspect.getmembers(module, inspect.isfunction)]
            raise GhlsimError(f"in {self.module}: {unknown('function', self.name, functions)}")
        return function

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """Yield the function with its neighbours importable, and then restore the random state."""
        sources = () if self.installed else self.sources
        with _ONE_AT_A_TIME, _Importer.of(sources).active():
            python_state = random.getstate()
            numpy_state = np.random.get_state()
            try:
                yield self.load()
            finally:
                random.setstate(python_state)
                np.random.set_state(numpy_state)


class _Importer(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """It imports modules from their text, and keeps them out of `sys.modules` when not in use."""

    _instances: dict[tuple[tuple[str, str], ...], "_Importer"] = {}  # noqa: RUF012

    def __init__(self, sources: dict[str, str]) -> None:
        self.sources = sources
        self.modules: dict[str, types.ModuleType] = {}

    @classmethod
    def of(cls, sources: tuple[tuple[str, str], ...]) -> "_Importer":
        return cls._instances.setdefault(sources, cls(dict(sources)))

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self.sources else None

    def get_filename(self, name: str) -> str:
        return f"{name}.py"

    def get_data(self, path: str) -> bytes:
        return self.sources[path.removesuffix(".py")].encode()

    @contextmanager
    def active(self) -> Iterator[None]:
        if self in sys.meta_path:
            yield
            return
        hidden = {name: sys.modules.pop(name) for name in self.sources if name in sys.modules}
        sys.modules.update(self.modules)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self.modules = {n: sys.modules.pop(n) for n in self.sources if n in sys.modules}
            sys.modules.update(hidden)

    def import_module(self, name: str) -> types.ModuleType:
        with self.active():
            return importlib.import_module(name)


def _describe(error: BaseException) -> str:
    return on_one_line(f"{type(error).__name__}: {error}")[:300]


def failure_status(error: BaseException) -> str:
    return USER_ERROR + _describe(error)


def seeded_generator(seed_words: Seeds) -> np.random.Generator:
    """Make a replicate's generator. The global ones are seeded too, for code that ignores it."""
    random.seed(int(seed_words[0]))
    np.random.seed(seed_words.view(np.uint32))
    return np.random.default_rng(seed_words)


def _imported_names(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module


def _gather(path: Path, sources: dict[str, str]) -> None:
    """Add a file's text to `sources`, and that of each file beside it that it imports."""
    text, _ = decode(path.read_bytes())
    sources[path.stem] = text
    try:
        tree = ast.parse(text)
    except SyntaxError as error:
        raise GhlsimError(f"{path}, line {error.lineno}: {error.msg}.") from None
    for name in _imported_names(tree):
        neighbour = path.with_name(f"{name}.py")
        if name not in sources and neighbour.is_file():
            _gather(neighbour, sources)


def is_reference(text: str) -> bool:
    return ":" in text or "." in text


def find_function(reference: str, folders: Sequence[Path]) -> UserFunction:
    """Resolve 'file.py:function', 'module:function' or 'module.function'."""
    separator = ":" if ":" in reference else "."
    where, _, name = reference.rpartition(separator)
    if not where or not name.isidentifier() or reference.endswith(".py"):
        raise GhlsimError(f"name a function as 'file.py:function', not as {reference!r}.")
    relative = where if where.endswith(".py") else f"{where.replace('.', '/')}.py"
    for folder in folders:
        path = folder / relative
        if path.is_file():
            sources: dict[str, str] = {}
            _gather(path, sources)
            return UserFunction(path.stem, name, tuple(sources.items()))
    try:
        spec = None if where.endswith(".py") else importlib.util.find_spec(where)
    except (ImportError, ValueError):
        spec = None
    if spec is None or not spec.origin or not spec.origin.endswith(".py"):
        raise GhlsimError(
            f"cannot find {relative}. Put it beside the setting file, in the config folder or in "
            "the working directory."
        )
    text, _ = decode(Path(spec.origin).read_bytes())
    return UserFunction(where, name, ((where, text),), installed=True)
