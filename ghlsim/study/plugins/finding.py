"""From a function's name in a setting, or the callable itself, to a `UserFunction`."""

import functools
import importlib.util
import io
import logging
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle

from ghlsim.errors import GhlsimError
from ghlsim.study.plugins.callables import name_of
from ghlsim.study.plugins.fingerprints import (
    Fingerprint,
    code_of,
    is_users_own,
    process_wide_objects,
    side_effects_of,
)
from ghlsim.study.plugins.importer import SourceGatherer, Sources, root_of
from ghlsim.study.plugins.user_code import UserFunction, describe, process_wide_object

_IMPORT_BY_ANY_NAME = {"import_module", "__import__", "modules"}
_CachedFunction: Any = type(functools.cache(len))
log = logging.getLogger("ghlsim")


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
