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

from ghlsim.errors import GhlsimError, unknown
from ghlsim.text import decode

ERROR = "error: "  # opens the status of a replicate in which a user's function raised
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
        """The function, with its neighbours importable and the global random state put back."""
        with _ONE_AT_A_TIME, _Importer.of(() if self.installed else self.sources).active():
            states = random.getstate(), np.random.get_state()
            try:
                yield self.load()
            finally:
                random.setstate(states[0])
                np.random.set_state(states[1])


class _Importer(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """Imports modules from their text, and keeps them out of `sys.modules` when not in use."""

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
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]


def failure(error: BaseException) -> str:
    return ERROR + _describe(error)


def seeded(words: Any) -> np.random.Generator:
    """A replicate's generator. The global ones are seeded too, for code that ignores it."""
    random.seed(int(words[0]))
    np.random.seed(words.view(np.uint32))
    return np.random.default_rng(words)


def _gather(path: Path, sources: dict[str, str]) -> None:
    sources[path.stem] = text = decode(path.read_bytes())[0]
    try:
        tree = ast.parse(text)
    except SyntaxError as error:
        raise GhlsimError(f"{path}, line {error.lineno}: {error.msg}.") from None
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        names += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
        for name in names:
            neighbour = path.with_name(f"{name}.py")
            if name not in sources and neighbour.is_file():
                _gather(neighbour, sources)


def is_reference(text: str) -> bool:
    return ":" in text or "." in text


def find_function(reference: str, folders: Sequence[Path]) -> UserFunction:
    """Resolve 'file.py:function', 'module:function' or 'module.function'."""
    where, _, name = reference.rpartition(":" if ":" in reference else ".")
    if not where or not name.isidentifier() or reference.endswith(".py"):
        raise GhlsimError(f"name a function as 'file.py:function', not as {reference!r}.")
    relative = where if where.endswith(".py") else f"{where.replace('.', '/')}.py"
    for folder in folders:
        if (path := folder / relative).is_file():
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
    text = decode(Path(spec.origin).read_bytes())[0]
    return UserFunction(where, name, ((where, text),), installed=True)
