"""Expressions of a file's columns. They are interpreted from their syntax trees, never run."""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Bools
from ghlsim.data.functions import CONTRASTS, FUNCTIONS
from ghlsim.data.numerals import parse_number
from ghlsim.data.variables import Variable, level_text
from ghlsim.errors import GhlsimError, abridged, brief

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}


@dataclass(frozen=True)
class Factor:
    levels: pd.Categorical
    contrast: Any = None


def as_numbers(value: Any) -> Any:
    """Turn a value into a number or an array of them, or refuse text and factors."""
    if isinstance(value, Variable):
        return value.numbers
    if isinstance(value, str):
        raise GhlsimError(f"{brief(value)} cannot be used as a number.")
    if isinstance(value, Factor):
        raise GhlsimError("a factor cannot be used as a number.")
    if isinstance(value, np.ndarray):
        return value.astype(float)
    return value


def as_condition(value: Any) -> Bools:
    if isinstance(value, Variable) and np.isin(value.values, (0, 1)).all():
        return value.values == 1
    if not isinstance(value, np.ndarray) or value.dtype != bool:
        raise GhlsimError('expected a condition on columns, such as "age > 30".')
    return value


def _no_level(name: str, wanted: Any, levels: pd.Categorical) -> GhlsimError:
    return GhlsimError(
        f"{name} has no level {brief(wanted)}. Its levels are "
        f"{abridged(map(brief, levels.categories.tolist()), 20)}."
    )


def _as_text(value: Any) -> Any:
    if isinstance(value, Variable) and value.kind == "text":
        return np.asarray(value.levels, object)
    if not isinstance(value, str):
        raise GhlsimError("numbers are compared with text. Drop the quotes.")
    return value


def _in_order(relation: ast.cmpop, left: Any, right: Any) -> Bools:
    """Compare by <, <=, > or >=. Text is ordered as text, which suits dates such as 2024-03-01."""
    convert = _as_text if isinstance(left, str) or isinstance(right, str) else as_numbers
    return np.asarray(_ORDERS[type(relation)](convert(left), convert(right)))


def _matches_constant(variable: Variable, constant: Any) -> Bools:
    if not isinstance(constant, str):
        return variable.values == constant
    if variable.kind == "booleans" and constant.lower() in ("true", "false"):
        return variable.values == (constant.lower() == "true")
    if variable.levels.categories.dtype.kind == "f":
        return variable.values == parse_number(constant)
    return np.asarray(variable.levels == level_text(constant))


def _identity(x: Any) -> Any:
    return x


@dataclass(frozen=True)
class Interpreter:
    """It evaluates a syntax tree, and refuses any kind of node that it does not list."""

    variables: Mapping[str, Variable]
    notes: list[str]
    whole_levels: bool  # whether whole levels read 2, not 2.0

    def value(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self.variables[name] if name in self.variables else CONTRASTS[name]
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name(id="c"), items, []):
                return [self.value(item) for item in items]
            case ast.UnaryOp(ast.Not(), operand):
                return ~as_condition(self.value(operand))
            case ast.UnaryOp(sign, operand):
                return _ARITHMETIC[type(sign)](as_numbers(self.value(operand)))
            case ast.BinOp(left, sign, right):
                return _ARITHMETIC[type(sign)](self._as_float(left), self._as_float(right))
            case ast.BoolOp(junction, operands):
                join = np.logical_and if isinstance(junction, ast.And) else np.logical_or
                return reduce(join, [as_condition(self.value(operand)) for operand in operands])
            case ast.Compare(first, relations, others):
                return self._chained_comparison(first, relations, others)
            case ast.Call(ast.Name(id=name), arguments, keywords):
                options = {str(keyword.arg): self.value(keyword.value) for keyword in keywords}
                return self._call(name, [self.value(argument) for argument in arguments], options)
        raise GhlsimError(
            "only columns, numbers, arithmetic, comparisons and named functions are allowed."
        )

    def _as_float(self, tree: ast.expr) -> Any:
        """Evaluate an operand in floats, as whole numbers would overflow without a sign."""
        return np.float64(1) * as_numbers(self.value(tree))

    def _call(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        if name == "I":
            return _identity(*arguments, **options)
        if name == "C":
            return self._factor(*arguments, **options)
        if name in CONTRASTS:
            return CONTRASTS[name](*arguments, **options)
        given = {key: x.numbers if isinstance(x, Variable) else x for key, x in options.items()}
        return np.asarray(FUNCTIONS[name](*map(as_numbers, arguments), **given))

    def _factor(self, data: Any, contrast: Any = None, levels: list[Any] | None = None) -> Factor:
        """Evaluate C(data, contrast, levels), as patsy defines it."""
        if isinstance(data, Variable):
            name = data.name
            found = data.levels
        else:
            name = "the factor"
            found = pd.Categorical(data)
        count = len(found.categories)
        is_numeric = found.categories.dtype.kind == "f"
        is_whole = is_numeric and (found.categories % 1 == 0).all()
        if is_whole and self.whole_levels and isinstance(data, Variable):
            found = found.rename_categories([int(level) for level in found.categories])

        named_levels = list(levels or [])
        reference = getattr(contrast, "reference", None)
        # In a factor of text, a whole number picks the reference by its position.
        is_position = not is_numeric and isinstance(reference, int) and -count <= reference < count
        if reference is not None and not is_position:
            named_levels.append(reference)
        for level in named_levels:
            if level not in found.categories:
                raise _no_level(name, level, found)

        if not levels:
            return Factor(found, contrast)
        unlisted = [level for level in found.categories if level not in levels]
        if unlisted:
            raise GhlsimError(
                f"the levels given for {name} leave out {abridged(map(brief, unlisted))}."
            )
        return Factor(found.reorder_categories(levels), contrast)

    def _chained_comparison(
        self, first: ast.expr, relations: list[ast.cmpop], others: list[ast.expr]
    ) -> Bools:
        """Evaluate a < b < c as a < b and b < c."""
        results = []
        left = self.value(first)
        for relation, other in zip(relations, others, strict=True):
            right = self.value(other)
            results.append(self._compare(relation, left, right))
            left = right
        return reduce(np.logical_and, results)

    def _compare(self, relation: ast.cmpop, left: Any, right: Any) -> Bools:
        if type(relation) in _ORDERS:
            return _in_order(relation, left, right)
        if isinstance(relation, ast.Is | ast.IsNot):
            raise GhlsimError("compare with == or !=.")
        if isinstance(right, Variable) and not isinstance(left, Variable | np.ndarray):
            left, right = right, left  # the constant goes on the right
        choices = right if isinstance(right, list) else [right]
        is_among = reduce(np.logical_or, [self._equal(left, choice) for choice in choices])
        if isinstance(relation, ast.Eq | ast.In):
            return np.asarray(is_among)
        return np.asarray(~is_among)

    def _equal(self, left: Any, right: Any) -> Bools:
        both_are_columns = isinstance(left, Variable) and isinstance(right, Variable)
        if both_are_columns and "text" in (left.kind, right.kind):
            return np.asarray(left.levels.astype(str) == right.levels.astype(str))
        if not isinstance(left, Variable) or isinstance(right, Variable | np.ndarray):
            return np.asarray(as_numbers(left) == as_numbers(right))

        # A constant that no row has is probably mistyped.
        matches = _matches_constant(left, right)
        if not matches.any():
            if isinstance(right, str) or left.kind in ("text", "codes"):
                raise _no_level(left.name, right, left.levels)
            self.notes.append(f"{left.name} is never {right}.")
        return matches
