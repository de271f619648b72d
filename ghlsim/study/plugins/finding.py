"""From a function's name in a setting, or the callable itself, to a `UserFunction`."""

import importlib.util
import io
import logging
import re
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
    shared_random_states,
    side_effects_of,
)
from ghlsim.study.plugins.importer import SourceGatherer, Sources, root_of
from ghlsim.study.plugins.user_code import UserFunction, describe

# Names by which code reads files or runs programs. No fingerprint can follow it there.
_OUTWARD = re.compile(
    r"subprocess|system|popen|rpy2|robjects|ctypes|cffi|runpy|exec|import_module|__import__"
    r"|read|readlines?|read_\w+|load|loadtxt|genfromtxt|fromfile|reader|DictReader|connect"
)
log = logging.getLogger("ghlsim")


def _with_fingerprint(function: UserFunction, found: Fingerprint, is_whole: bool) -> UserFunction:
    """Record what was found. Unless that `is_whole`, results are checked before they are reused."""
    if found.has_own_generator:
        log.warning(
            f"{function.name} has a random generator of its own. Each worker gets a copy, so "
            "replicates may repeat each other's numbers. Draw from the rng that it is given."
        )
    looks_outward = any(_OUTWARD.fullmatch(name) for name in found.names_used)
    return replace(
        function,
        fingerprint=found.hexdigest(),
        names_used=frozenset(found.names_used),
        may_read_files=looks_outward or not is_whole,
    )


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
    # What it imports only when it is called is not loaded yet, so the text must stand for it.
    own_names = {part for name in sources for part in name.split(".")}
    imports_late = any(own_names & set(name.split(".")) for name in found.imported_when_called)
    if not is_whole:
        _add_code_of(found, sources)
    else:
        if imports_late:
            _add_code_of(found, {x: sources[x] for x in sources if x != function.module})
        found.add([effect for x in sorted(sources) for effect in side_effects_of(sources[x].text)])
    return _with_fingerprint(function, found, is_whole)


def _module_and_root(path: Path) -> tuple[str, Path]:
    """Name a file's module, within any packages that hold it."""
    parts = [path.stem]
    root = path.absolute().parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        parts.insert(0, root.name)
        root = root.parent
    return ".".join(parts).removesuffix(".__init__"), root


def _gathered(path: Path, name: str, folders: Sequence[Path]) -> UserFunction:
    module, root = _module_and_root(path)
    gatherer = SourceGatherer(beside=[path.parent, root], elsewhere=folders)
    if "." in module:
        gatherer.add(module.rpartition(".")[0], root)
    gatherer.add_file(module, path)
    return UserFunction(name=name, module=module, sources=gatherer.sources)


def _from_file(path: Path, name: str, folders: Sequence[Path]) -> UserFunction:
    function = _gathered(path, name, folders)
    known_before = set(sys.modules)
    with function.loaded():
        new_modules = set(sys.modules) - known_before - set(function.sources)
        own_modules = [x for x in new_modules if is_users_own(vars(sys.modules[x]))]
        strays = [x for x in own_modules if root_of(x, beside=(), elsewhere=())]
    if strays:  # the file has added their folder to sys.path, where they can now be found
        for module in strays:
            sys.modules.pop(module, None)
        function = _gathered(path, name, folders)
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


def _shared_random_state(position: int) -> Any:
    return shared_random_states()[position]


class _Pickler(cloudpickle.Pickler):
    """A frozen scipy distribution holds the global generator, and must not get a copy of it."""

    def reducer_override(self, value: Any) -> Any:
        for position, state in enumerate(shared_random_states()):
            if value is state:
                return _shared_random_state, (position,)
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
    return _with_fingerprint(copied, found, is_whole=True)
