"""A user's modules as text: finding those that a file imports, and importing them from that text.

The text is read once and travels with the work. So workers need no shared disk, and an edit during
a run changes nothing.
"""

import ast
import importlib
import importlib.util
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from ghlsim.errors import GhlsimError
from ghlsim.text import decode


class Source(NamedTuple):
    text: str
    path: str  # the module's __file__


Sources = dict[str, Source]  # by the module's name


@cache
def _library_folders() -> tuple[Path, ...]:
    paths = sysconfig.get_paths()
    folders = [paths["stdlib"], paths["purelib"], paths["platlib"], site.getusersitepackages()]
    ghlsim_itself = Path(__file__).parents[2]
    return (*(Path(x).resolve() for x in [*folders, *site.getsitepackages()]), ghlsim_itself)


@cache
def is_in_a_library(path: str) -> bool:
    """Say whether a file is part of Python or of an installed package, and not the user's own."""
    resolved = Path(path).resolve()
    return any(resolved.is_relative_to(folder) for folder in _library_folders())


def _file_in(root: Path, module: str) -> Path | None:
    place = root.joinpath(*module.split("."))
    for path in (place / "__init__.py", place.parent / f"{place.name}.py"):
        if path.is_file():
            return path
    return None


def _spec_of(top_level: str) -> ModuleSpec | None:
    """Find where Python would import a name from, without importing it."""
    try:
        return PathFinder.find_spec(top_level) or importlib.util.find_spec(top_level)
    except (ImportError, ValueError):
        return None


def file_of_module(name: str) -> Path | None:
    """Find the file of a module that can be imported, or the folder of a package."""
    spec = _spec_of(name) if name.isidentifier() else None
    if spec is None or spec.origin is None or not spec.has_location:
        return None
    origin = Path(spec.origin)
    return origin.parent if origin.stem == "__init__" else origin


def root_of(module: str, beside: Sequence[Path], elsewhere: Sequence[Path]) -> Path | None:
    """Find the folder from which one of the user's own modules is imported.

    One `beside` the importing file hides a library of its name, and one `elsewhere` does not.
    """
    top_level = module.partition(".")[0]
    if top_level in ("__main__", "ghlsim"):
        return None
    folders = list(beside)
    importable = file_of_module(top_level)
    if importable is not None:
        folders.append(importable.parent)
    elif top_level not in sys.stdlib_module_names:  # a plain folder can be a package too
        folders += [*elsewhere, *(Path(entry) for entry in sys.path)]
    for folder in folders:
        path = _file_in(folder, module) or _file_in(folder, top_level)
        if path is not None and not is_in_a_library(str(path)):
            return folder.absolute()
    return None


def _imported_names(tree: ast.AST, package: str) -> Iterator[str]:
    """Yield what may be the names of modules: `from a import b` could mean a.b."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or node.level == 0):
            relative = "." * node.level + (node.module or "")
            try:
                module = importlib.util.resolve_name(relative, package)
            except ImportError:  # loading it will say so
                continue
            yield module
            yield from (f"{module}.{alias.name}" for alias in node.names)


class SourceGatherer:
    """It collects the text of modules, and of the user's own modules that they import."""

    def __init__(self, beside: Sequence[Path] = (), elsewhere: Sequence[Path] = ()) -> None:
        self.sources: Sources = {}
        self._beside = beside
        self._elsewhere = elsewhere

    def add_file(self, module: str, path: Path) -> None:
        text, _ = decode(path.read_bytes())
        self.sources[module] = Source(text, str(path.absolute()))
        try:
            tree = ast.parse(text)
        except SyntaxError as error:
            raise GhlsimError(f"{path}, line {error.lineno}: {error.msg}.") from None
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        for name in _imported_names(tree, package):
            self.add(name)

    def add(self, module: str, root: Path | None = None) -> None:
        """Add a module and the packages that it is in, unless they are a library's."""
        if module in self.sources:
            return
        root = root or root_of(module, self._beside, self._elsewhere)
        if root is None:
            return
        parts = module.split(".")
        for depth in range(1, len(parts) + 1):
            name = ".".join(parts[:depth])
            path = _file_in(root, name)
            folder = root.joinpath(*parts[:depth])
            if name in self.sources:
                continue
            if path is not None:
                self.add_file(name, path)
            elif folder.is_dir():
                self.sources[name] = Source("", str(folder / "__init__.py"))


class Importer(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """It imports modules from their text, and keeps them out of `sys.modules` when not in use."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._modules: dict[str, types.ModuleType] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._sources:
            return None
        return importlib.util.spec_from_file_location(name, self.get_filename(name), loader=self)

    def get_filename(self, name: str) -> str:
        return self._sources[name].path

    def get_data(self, path: str) -> bytes:
        for source in self._sources.values():
            if source.path == path:
                return source.text.encode()
        return Path(path).read_bytes()

    def _take_out_of_sys_modules(self) -> dict[str, types.ModuleType]:
        top_levels = {name.partition(".")[0] for name in self._sources}
        names = [name for name in self._sources if name in sys.modules]
        if any(source.path.endswith("__init__.py") for source in self._sources.values()):
            names = [name for name in list(sys.modules) if name.partition(".")[0] in top_levels]
        return {name: sys.modules.pop(name) for name in names}

    @contextmanager
    def active(self) -> Iterator[None]:
        if self in sys.meta_path:
            yield
            return
        hidden = self._take_out_of_sys_modules()
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = self._take_out_of_sys_modules()
            sys.modules.update(hidden)
