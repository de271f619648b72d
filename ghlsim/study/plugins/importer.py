"""A user's modules as text: finding those that a file imports, and importing them from that text.

The text is read once and travels with the work. So workers need no shared disk, and an edit during
a run changes nothing. A module whose name is known only as the function runs is read from disk.
"""

import ast
import importlib
import importlib.util
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from ghlsim.errors import GhlsimError
from ghlsim.support.text import decode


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
    if {"site-packages", "dist-packages"}.intersection(resolved.parts):
        return True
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


def _location_of(module: Any) -> str | None:
    """Return the file or folder that a module was imported from."""
    spec = getattr(module, "__spec__", None)
    if not isinstance(spec, ModuleSpec):
        return None
    if spec.has_location:
        return spec.origin
    with suppress(KeyError):  # the package above it has left sys.modules
        return next(iter(spec.submodule_search_locations or ()), None)
    return None


_not_users_modules = {"__main__", "__mp_main__"}  # it grows, so that each is looked at only once


def _users_modules() -> list[str]:
    """Name the user's imported modules, but not a compiled package's, which loads only once."""
    locations = {}
    for name in set(sys.modules) - _not_users_modules:
        location = _location_of(sys.modules.get(name))
        if location is None or is_in_a_library(location):
            _not_users_modules.add(name)
        else:
            locations[name] = location
    compiled = [name for name, x in locations.items() if x.endswith(tuple(EXTENSION_SUFFIXES))]
    packages = {name.partition(".")[0] for name in compiled}
    return [name for name in locations if name.partition(".")[0] not in packages]


class Importer(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """It gives a function its own copy of each of the user's modules, as a new process would.

    They are kept out of `sys.modules` when not in use. `on_search` is told of each other module
    that is looked for, and of what was found.
    """

    def __init__(
        self, sources: Sources, home: Path | None, on_search: Callable[[str, Any], None]
    ) -> None:
        self.sources = dict(sources)  # those that it finds are added
        self._home = home  # the function's folder, which is searched last
        self._on_search = on_search
        self._modules: dict[str, types.ModuleType] = {}
        importlib.invalidate_caches()

    def _search(self, name: str, path: Any) -> ModuleSpec | None:
        for finder in sys.meta_path:
            if not isinstance(finder, Importer) and hasattr(finder, "find_spec"):
                spec = finder.find_spec(name, path)
                if spec is not None:
                    return spec
        if path is None and self._home is not None:
            return PathFinder.find_spec(name, [str(self._home)])
        return None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self.sources:
            spec = self._search(name, path)
            self._on_search(name, spec)
            file = str(getattr(spec, "origin", None))
            if not file.endswith(".py") or is_in_a_library(file) or not Path(file).is_file():
                return spec
            # Python's own loader could take stale bytecode, after two edits within a second.
            self.sources[name] = Source(decode(Path(file).read_bytes())[0], file)
            _not_users_modules.discard(name)
        return importlib.util.spec_from_file_location(name, self.get_filename(name), loader=self)

    def get_filename(self, name: str) -> str:
        return self.sources[name].path

    def get_data(self, path: str) -> bytes:
        for source in self.sources.values():
            if source.path == path:
                return source.text.encode()
        return Path(path).read_bytes()

    def _take_out_of_sys_modules(self) -> dict[str, types.ModuleType]:
        top_levels = {name.partition(".")[0] for name in self.sources}
        names = [name for name in self.sources if name in sys.modules]
        if any(source.path.endswith("__init__.py") for source in self.sources.values()):
            names = [name for name in list(sys.modules) if name.partition(".")[0] in top_levels]
        return {name: sys.modules.pop(name) for name in {*names, *_users_modules()}}

    @contextmanager
    def active(self) -> Iterator[None]:
        hidden = self._take_out_of_sys_modules()
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = self._take_out_of_sys_modules()
            sys.modules.update(hidden)
