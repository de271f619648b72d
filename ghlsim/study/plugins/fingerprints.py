"""A digest of a function's code, and of the values that it holds.

That is its instructions, its defaults, the values that it closes over and the globals that it
reads, and the same for each function and class among those. A library counts by its version.
Comments, docstrings and the other functions of a file do not count. What it reads as it runs
is observed: see `observing`.
"""

import ast
import copyreg
import dis
import functools
import hashlib
import importlib
import itertools
import os
import random
import re
import sys
import types
from collections.abc import Iterable, Mapping
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np

from ghlsim.study.plugins.importer import is_in_a_library

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_OWN_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_REACH_ANY_GLOBAL = {"globals", "eval", "exec"}
# The types that wrap a function, and have no option that changes its values.
_PLAIN_WRAPPERS = re.compile(r"_lru_cache_wrapper|(static|class)method|\w+Dispatcher|[DG]UFunc")
_SMALL_PACKAGE = 100  # files
# What Python itself puts in a class, other than its methods.
_BOOKKEEPING = re.compile(
    r"_abc_\w+|__(doc|module|dict|weakref|firstlineno|slotnames|classdictcell)__"
    r"|__(annotat|dataclass_)\w+__"
)


def process_wide_objects() -> list[Any]:
    """List what a function must not have a copy of: the global generators, and the environment."""
    generators = [np.random.random.__self__, random.random.__self__]  # type: ignore[attr-defined]
    return [*generators, os.environ]


def is_users_own(module: Mapping[str, Any]) -> bool:
    """Say whether a module, given by its namespace, is the user's and not a library's."""
    file = module.get("__file__") or next(iter(module.get("__path__", ())), None)
    if file is None:  # a notebook has no file, and neither has a module that is built in
        return module.get("__spec__") is None and module.get("__name__") != "builtins"
    return not is_in_a_library(file)


def _is_users_class(cls: type) -> bool:
    module = sys.modules.get(cls.__module__)
    if module is None:
        return any(isinstance(member, types.FunctionType) for member in vars(cls).values())
    return is_users_own(vars(module))


def digest_of_files(paths: Iterable[Path]) -> str:
    """Digest some files' content. In Python's, only the code counts."""
    total = hashlib.sha256()
    for path in paths:
        if path.suffix == ".py":
            total.update(hashlib.sha256(code_of(path.read_bytes()).encode()).digest())
            continue
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]


def _is_docstring(statement: ast.AST) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def code_of(text: str | bytes) -> str:
    """Write a module's text without its comments, docstrings and layout."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return str(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef):
            node.body = [statement for statement in node.body if not _is_docstring(statement)]
    return ast.dump(tree)


def side_effects_of(text: str) -> list[str]:
    """List what a module does on being imported, besides giving values to names."""
    effects = []
    for statement in ast.parse(text).body:
        match statement:
            case ast.FunctionDef() | ast.ClassDef() | ast.Import() | ast.ImportFrom():
                continue
            case ast.Assign(targets=[ast.Name()]) | ast.AnnAssign() | ast.Expr(ast.Constant()):
                continue
            case ast.If(test=ast.Compare(left=ast.Name(id="__name__"))):
                continue
        effects.append(ast.dump(statement))
    return effects


def version_of(package: str) -> str:
    """Identify a library. A small one may be the user's, and be installed again after an edit."""
    if package in sys.stdlib_module_names or package == "ghlsim":
        return ""
    spec = PathFinder.find_spec(package)
    if spec is None or spec.origin is None or not is_in_a_library(spec.origin):
        return ""
    origin = Path(spec.origin)
    files = origin.parent.rglob("*.py") if origin.stem == "__init__" else iter([origin])
    first_files = sorted(itertools.islice(files, _SMALL_PACKAGE + 1))
    if len(first_files) > _SMALL_PACKAGE:
        return str(getattr(importlib.import_module(package), "__version__", ""))
    return hashlib.sha256(b"".join(path.read_bytes() for path in first_files)).hexdigest()


class Fingerprint:
    """It digests the values that it is given, and records what it meets among them."""

    def __init__(self) -> None:
        self.names_used: set[str] = set()
        self.own_modules: set[str] = set()
        self.imported_when_called: set[str] = set()
        self.has_own_generator = False
        self._total = hashlib.sha256()
        self._libraries: set[str] = set()
        self._seen: dict[int, tuple[int, Any]] = {}  # it keeps each value, so that no id recurs

    def hexdigest(self) -> str:
        total = self._total.copy()
        for package in sorted(self._libraries):
            total.update(f"{package} {version_of(package)}".encode())
        return total.hexdigest()[:16]

    def _write(self, *words: object) -> None:
        self._total.update(ascii(words).encode())

    def _add_all(self, kind: str, values: Iterable[Any]) -> None:
        self._write(kind)
        for value in values:
            self.add(value)
        self._write("end")

    def _add_from_library(self, module: str | None, name: str) -> None:
        if str(module).startswith("ghlsim."):  # so that moving our code changes no fingerprint
            module = "ghlsim"
        self._write(module, name)
        self.names_used.update([*str(module).split("."), name])
        self._libraries.add(str(module).partition(".")[0])

    def add(self, value: Any) -> None:
        """Digest any value. One that pickle could not handle raises what pickle would."""
        if type(value) in _PLAIN:
            self._write(value)
        elif type(value) is tuple:
            self._add_all("tuple", value)
        elif id(value) in self._seen:
            self._write("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = (len(self._seen), value)
            self._add_new(value)

    def _add_new(self, value: Any) -> None:
        if type(value) is list:
            self._add_all("list", value)
        elif type(value) in (dict, types.MappingProxyType):
            self._add_all("dict", list(value.items()))
        elif type(value) in (set, frozenset):
            self._add_all("set", sorted(value, key=repr))
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            self._write(value.dtype, value.shape)
            self._total.update(value.tobytes())
        elif isinstance(value, types.ModuleType):
            self._add_module(value)
        elif isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, property):
            self._add_all("property", [value.fget, value.fset])
        elif isinstance(value, functools.cached_property):
            self.add(value.func)
        elif isinstance(value, types.MethodType):
            self._add_all("method", [value.__func__, value.__self__])
        elif "__wrapped__" in dir(value) and not _is_users_class(type(value)):
            self._add_all(type(value).__name__, [value.__wrapped__])
            if not _PLAIN_WRAPPERS.fullmatch(type(value).__name__):  # a partial has arguments
                self._add_as_pickle_would(value)
        elif value is os.environ:
            self._write("the environment")
        elif any(value is shared for shared in process_wide_objects()):
            self._write("the process's own", type(value).__name__)
        else:
            self._add_as_pickle_would(value)

    def _add_as_pickle_would(self, value: Any) -> None:
        self.has_own_generator |= isinstance(value, _OWN_GENERATORS)
        if type(value).__name__ == "_tuplegetter":  # a field of a named tuple
            return
        reducer = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            self._add_from_library(getattr(value, "__module__", None), recipe)
            return
        self._add_all("object", recipe[:3])
        for items in recipe[3:5]:
            self._add_all("items", items or ())

    def _add_module(self, module: types.ModuleType) -> None:
        if not is_users_own(vars(module)):
            self._add_from_library(module.__name__, "")
            return
        self.own_modules.add(module.__name__)
        self._add_namespace(vars(module))

    def _add_namespace(self, namespace: Mapping[str, Any]) -> None:
        names = sorted(name for name in namespace if not name.startswith("__"))
        self._add_all("namespace", [(name, namespace[name]) for name in names])
        file = namespace.get("__file__") or ".py"
        if not file.endswith((".py", ".ipynb")) and Path(file).is_file():  # it is compiled
            self._write(digest_of_files([Path(file)]))

    def _add_class(self, cls: type) -> None:
        if not _is_users_class(cls):
            self._add_from_library(cls.__module__, cls.__qualname__)
            return
        self.own_modules.add(cls.__module__)
        members = [item for item in vars(cls).items() if not _BOOKKEEPING.fullmatch(item[0])]
        self._add_all("class", [cls.__name__, cls.__bases__, *members])

    def _add_function(self, function: types.FunctionType) -> None:
        namespace = function.__globals__
        if is_users_own(namespace):
            self.own_modules.add(namespace.get("__name__", ""))
            self._add_code(function.__code__, namespace)
            self._add_all("defaults", [function.__defaults__, function.__kwdefaults__])
            self.add(vars(function))
        else:
            self._add_from_library(namespace.get("__name__"), function.__code__.co_qualname)
            bears_users_name = is_users_own(vars(sys.modules.get(function.__module__, sys)))
            if not bears_users_name and "<locals>" not in function.__qualname__:
                return  # it does not wrap anything of the user's
        for cell in function.__closure__ or ():
            if cell != types.CellType():  # it is empty until its name has a value
                self.add(cell.cell_contents)

    def _add_code(self, code: types.CodeType, namespace: Mapping[str, Any]) -> None:
        self._write(code.co_varnames, code.co_argcount, code.co_kwonlyargcount)
        self._write(code.co_exceptiontable)
        self.names_used.update(code.co_names)
        if _REACH_ANY_GLOBAL.intersection(code.co_names):
            self._add_namespace(namespace)
        instructions = [x for x in dis.get_instructions(code) if x.opname != "EXTENDED_ARG"]
        for k, instruction in enumerate(instructions):
            argument = instruction.argval
            self._write(instruction.opname)
            if isinstance(argument, types.CodeType):
                self._add_code(argument, namespace)
                continue
            self.add(argument if instruction.opcode in dis.hasconst else str(argument))
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                self._add_global(argument, namespace, following=instructions[k + 1 : k + 9])
            elif instruction.opname == "IMPORT_NAME":
                self.imported_when_called.add(argument)
                self._add_from_library(argument, "")
            elif instruction.opname == "IMPORT_FROM":
                imports = [x for x in instructions[:k] if x.opname == "IMPORT_NAME"]
                self.imported_when_called.add(f"{imports[-1].argval}.{argument}")
            elif isinstance(argument, str) and re.search("[~@]", argument):
                # A model's formula can name a global in a string.
                for name in re.findall(r"\w+(?=\()|(?<=@)\w+", argument):
                    self._add_global(name, namespace, following=[])

    def _add_global(
        self, name: str, namespace: Mapping[str, Any], following: list[dis.Instruction]
    ) -> None:
        """Digest a global. Of the user's `package.module.function`, only the function counts."""
        if name not in namespace or name == "__file__":
            return
        value = namespace[name]
        for instruction in following:
            is_own_module = isinstance(value, types.ModuleType) and is_users_own(vars(value))
            is_attribute = instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
            if not (is_own_module and is_attribute and instruction.argval in vars(value)):
                break
            self.own_modules.add(value.__name__)
            value = vars(value)[instruction.argval]
        self.add(value)
