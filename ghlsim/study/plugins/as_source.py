"""Writing a function from a script or a notebook as a module that any version of Python can run.

The module has the function's code, with the values that it closes over and the globals that it
names, and the same for each function and class among those.
"""

import ast
import inspect
import linecache
import math
import sys
import textwrap
import types
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.study.plugins.callables import name_of
from ghlsim.study.plugins.fingerprints import is_users_own

_MOST_VALUES = 100_000  # of an array that is written out
_Definition = ast.FunctionDef | ast.Lambda


class NoSourceError(Exception):
    """Its message says what could not be written."""


def _is_users(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return is_users_own(vars(value))
    if isinstance(value, types.FunctionType):
        return is_users_own(value.__globals__)
    module = sys.modules.get(getattr(value, "__module__", ""))
    return module is None or is_users_own(vars(module))


def _tree_of(function: types.FunctionType) -> _Definition:
    """Find a function in its file or its cell, by the place of its instructions."""
    code = function.__code__
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except SyntaxError:
        tree = ast.Module([], [])
    places = [(line, column) for line, _, column, end in code.co_positions() if line and end]

    def holds_the_code(node: _Definition) -> bool:
        if isinstance(node, ast.FunctionDef):
            first_line = min([node.lineno, *(part.lineno for part in node.decorator_list)])
            return node.name == code.co_name and first_line == code.co_firstlineno
        body = node.body
        start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
        is_within = bool(places) and start <= max(places) <= end
        return code.co_name == "<lambda>" and node.lineno == code.co_firstlineno and is_within

    found = [x for x in ast.walk(tree) if isinstance(x, _Definition) and holds_the_code(x)]
    if not found:
        raise NoSourceError(f"Python has no text of {function.__name__}")
    return found[-1]


def _free_names(code: types.CodeType) -> set[str]:
    inner = [_free_names(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    return set(code.co_names).union(*inner)


class _Writer:
    def __init__(self) -> None:
        self.statements: list[str] = []
        self._bound: dict[str, Any] = {}  # each of the module's names, with its value

    def _imported(self, module: str) -> str:
        """Import a library under a name that nothing of the user's can hide."""
        alias = "_" + module.replace(".", "_")
        if alias not in self._bound:
            self._bound[alias] = sys.modules[module]
            self.statements.insert(0, f"import {module} as {alias}")
        return alias

    def _from_library(self, value: Any) -> str | None:
        name = getattr(value, "__name__", "")
        for module in [getattr(value, "__module__", None), "numpy", "scipy.special"]:
            library = sys.modules.get(str(module))
            if library and not _is_users(library) and getattr(library, name, None) is value:
                return f"{self._imported(str(module))}.{name}"
        law = str(getattr(value, "name", ""))  # such as chi2
        if value is not None and getattr(sys.modules.get("scipy.stats"), law, None) is value:
            return f"{self._imported('scipy.stats')}.{law}"
        return None

    def _arguments(self, values: Any, keywords: Mapping[str, Any]) -> str:
        named = [f"{key}={self.expression(value)}" for key, value in keywords.items()]
        return ", ".join([*map(self.expression, values), *named])

    def _table(self, value: pd.Series | pd.DataFrame) -> str:
        pandas = self._imported("pandas")
        index = self.expression(value.index.tolist())
        if isinstance(value, pd.DataFrame):
            columns = self.expression({name: value[name] for name in value})
            return f"{pandas}.DataFrame({columns}, index={index})"
        if isinstance(value.dtype, pd.CategoricalDtype):
            raise NoSourceError("it holds a categorical column")
        keywords = {"dtype": str(value.dtype), "name": value.name}
        return f"{pandas}.Series({self._arguments([value.tolist()], keywords)}, index={index})"

    def expression(self, value: Any) -> str:
        kind = type(value)
        if kind is float and not math.isfinite(value):
            return f"float('{value}')"
        if kind in (type(None), bool, int, float, complex, str, bytes, range, slice):
            return repr(value)
        if kind in (list, tuple, set, frozenset):
            items = f"[{self._arguments(value, {})}]"
            return items if kind is list else f"{kind.__name__}({items})"
        if kind is dict:
            pairs = [f"{self.expression(key)}: {self.expression(x)}" for key, x in value.items()]
            return "{" + ", ".join(pairs) + "}"
        if kind is partial:
            arguments = self._arguments([value.func, *value.args], value.keywords)
            return f"{self._imported('functools')}.partial({arguments})"
        if isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame):
            if value.size > _MOST_VALUES:
                raise NoSourceError(f"it holds an array of over {_MOST_VALUES:,} values")
            if isinstance(value, pd.Series | pd.DataFrame):
                return self._table(value)
            arguments = self._arguments([value.tolist()], {"dtype": str(value.dtype)})
            return f"{self._imported('numpy')}.array({arguments})" + ("" if value.ndim else "[()]")
        if isinstance(value, types.ModuleType) and not _is_users(value):
            return self._imported(value.__name__)
        if (imported := self._from_library(value)) is not None:
            return imported
        if callable(value) and hasattr(value, "__name__"):
            name = f"_{name_of(value)}_{len(self._bound)}"
            self.bind(name, value)
            return name
        raise NoSourceError(f"it holds a {kind.__name__}")

    def _define_function(self, name: str, function: types.FunctionType) -> None:
        """Write it without its decorators, and with the values that its defaults had."""
        tree = _tree_of(function)
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        known = {key: cell.cell_contents for key, cell in cells}
        named = {part.id for part in ast.walk(tree) if isinstance(part, ast.Name)}
        for key in sorted(named & _free_names(function.__code__) & function.__globals__.keys()):
            known.setdefault(key, function.__globals__[key])
        for key, value in known.items():
            self.bind(key, value)

        def parsed(value: Any) -> ast.expr:
            return ast.parse(self.expression(value), mode="eval").body

        keywords = function.__kwdefaults__ or {}
        tree.args.defaults = [parsed(value) for value in function.__defaults__ or ()]
        tree.args.kw_defaults = [
            parsed(keywords[x.arg]) if x.arg in keywords else None for x in tree.args.kwonlyargs
        ]
        if isinstance(tree, ast.Lambda):
            self.statements.append(f"{name} = {ast.unparse(tree)}")
            return
        if any(
            isinstance(part, ast.Nonlocal) and set(part.names) & known.keys()
            for part in ast.walk(tree)
        ):
            raise NoSourceError(f"{function.__name__} changes a variable of the function around it")
        tree.name = name
        tree.decorator_list = []
        self.statements.append(ast.unparse(tree))

    def _define_class(self, name: str, cls: type) -> None:
        try:
            text = textwrap.dedent(inspect.getsource(cls))
        except (OSError, TypeError):
            raise NoSourceError(f"Python has no text of the class {cls.__name__}") from None
        namespace = vars(sys.modules[cls.__module__])
        for part in ast.walk(ast.parse(text)):
            if isinstance(part, ast.Name) and part.id in namespace:
                self.bind(part.id, namespace[part.id])
        self.statements.append(text if name == cls.__name__ else f"{text}\n{name} = {cls.__name__}")

    def bind(self, name: str, value: Any) -> None:
        """Give the module's name this value, after all that the value needs."""
        if name in self._bound:
            if self._bound[name] is not value:
                raise NoSourceError(f"it uses two things that are both named {name}")
            return
        self._bound[name] = value
        # A compiled or cached function gives what the plain one does.
        if type(value).__name__ in ("CPUDispatcher", "_lru_cache_wrapper"):
            value = value.__wrapped__
        if isinstance(value, types.ModuleType):
            if _is_users(value):
                raise NoSourceError(f"it uses your module {value.__name__}")
            self.statements.insert(0, f"import {value.__name__} as {name}")
        elif isinstance(value, types.FunctionType) and _is_users(value):
            self._define_function(name, value)
        elif isinstance(value, type) and _is_users(value):
            self._define_class(name, value)
        elif callable(value) and hasattr(value, "__name__") and self._from_library(value) is None:
            raise NoSourceError(f"it holds the {type(value).__name__} {value.__name__}")
        else:
            self.statements.append(f"{name} = {self.expression(value)}")


def module_of(function: Callable[..., Any], name: str) -> str:
    """Write a module that has the function under this name, or raise `NoSourceError`."""
    writer = _Writer()
    try:
        writer.bind(name, function)
    except NoSourceError:
        raise
    except Exception:  # a user's object can raise anything, and must not end a finished run
        raise NoSourceError("it holds a value that cannot be written out") from None
    text = "\n\n".join(["from __future__ import annotations", *writer.statements])
    return f"{text}\n"
