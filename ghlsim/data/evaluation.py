"""Expressions of a file's columns. They are interpreted from their syntax trees, never run."""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from pandas.arrays import BooleanArray

from ghlsim.data import comparisons, factors
from ghlsim.data.date_comparisons import as_days_or_seconds
from ghlsim.data.functions import CONTRASTS, FUNCTIONS, SUMMARIES, USAGE
from ghlsim.data.values import as_condition, as_numbers, is_missing
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError

# The functions that take more than numbers, and so are evaluated here.
SPECIAL_FUNCTIONS = ("I", "C", "c", "cut", "is.na", "ifelse", "as.numeric", "as.Date")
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


def _identity(x: Any) -> Any:
    return x


def _is_na(x: Any) -> BooleanArray:
    missing = np.array(is_missing(x), bool)
    return BooleanArray(missing, mask=np.zeros_like(missing))


def _if_else(test: Any, yes: Any, no: Any) -> Any:
    holds = as_numbers(as_condition(test))
    chosen = np.where(holds == 1, as_numbers(yes), as_numbers(no))
    return np.where(np.isnan(holds), np.nan, chosen)


@dataclass(frozen=True)
class Interpreter:
    """It evaluates a syntax tree, and refuses any kind of node that it does not list."""

    variables: Mapping[str, Variable]
    notes: list[str]
    whole_levels: bool  # whether whole levels read 2, not 2.0
    _lacking: dict[ast.AST, Any] = field(default_factory=dict)  # the answers of `lacks_data`

    def value(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self.variables[name] if name in self.variables else CONTRASTS[name]
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name(id="c"), items, []):
                return self._list(items)
            case ast.UnaryOp(ast.Not(), operand):
                return ~as_condition(self.value(operand))
            case ast.UnaryOp(sign, operand):
                return _ARITHMETIC[type(sign)](as_numbers(self.value(operand)))
            case ast.BinOp(left, sign, right):
                return _ARITHMETIC[type(sign)](self._as_float(left), self._as_float(right))
            case ast.BoolOp(junction, operands):
                join = operator.and_ if isinstance(junction, ast.And) else operator.or_
                return reduce(join, [as_condition(self.value(operand)) for operand in operands])
            case ast.Compare(first, relations, others):
                return self._chained_comparison(first, relations, others)
            case ast.Call(ast.Name(id=name), arguments, keywords):
                return self._checked_call(name, arguments, keywords)
        raise GhlsimError(
            "only columns, numbers, arithmetic, comparisons and named functions are allowed."
        )

    def lacks_data(self, tree: ast.AST) -> Any:
        """Find the rows where an expression is missing because a column in it is.

        Logic can do without a value: is.na(x) always can, and `a | b` can where the other is true.
        """
        if tree not in self._lacking:
            self._lacking[tree] = self._find_lacking(tree)
        return self._lacking[tree]

    def _find_lacking(self, tree: ast.AST) -> Any:
        if isinstance(tree, ast.Name) and tree.id in self.variables:
            return self.variables[tree.id].missing
        in_parts = [self.lacks_data(part) for part in ast.iter_child_nodes(tree)]
        lacking = reduce(np.logical_or, in_parts, np.False_)
        if not lacking.any():
            return lacking
        match tree:
            case ast.BoolOp() | ast.Compare() | ast.Call(ast.Name(id="is_na" | "ifelse")):
                return lacking & is_missing(self.value(tree))
        return lacking

    def _list(self, items: list[ast.expr]) -> list[Any]:
        values = [self.value(item) for item in items]
        return [x.item() if isinstance(x, np.generic) else x for x in values]

    def _as_float(self, tree: ast.expr) -> Any:
        """Evaluate an operand in floats, as whole numbers would overflow without a sign."""
        return np.float64(1) * as_numbers(self.value(tree))

    def _checked_call(
        self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]
    ) -> Any:
        options = {str(keyword.arg): self.value(keyword.value) for keyword in keywords}
        values = [self.value(argument) for argument in arguments]
        try:
            if name in FUNCTIONS:
                lacking = reduce(np.logical_or, map(self.lacks_data, arguments), np.False_)
                return _call_on_numbers(name, values, options, lacking)
            return self._call(name, values, options)
        except (GhlsimError, MemoryError):
            raise
        except Exception:  # numpy and patsy have many errors for a wrong argument
            shown = name.replace("_", ".")
            usage = USAGE.get(shown, f"{shown}(x)")
            raise GhlsimError(f"the arguments of {shown} are wrong. Write {usage}.") from None

    def _call(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        if name == "C":
            return factors.factor(*arguments, **options, whole_levels=self.whole_levels)
        functions: dict[str, Callable[..., Any]] = {
            "I": _identity,
            "as_Date": _identity,  # a date is recognised wherever it is compared
            "as_numeric": self._as_numeric,
            "cut": factors.cut,
            "is_na": _is_na,
            "ifelse": _if_else,
            **CONTRASTS,
        }
        return functions[name](*arguments, **options)

    def _as_numeric(self, x: Any) -> Any:
        if isinstance(x, Variable) and x.kind == "text" and x.times:
            return as_days_or_seconds(x, self.notes)
        return as_numbers(x)

    def _chained_comparison(
        self, first: ast.expr, relations: list[ast.cmpop], others: list[ast.expr]
    ) -> BooleanArray:
        """Evaluate a < b < c as a < b and b < c."""
        results = []
        left = self.value(first)
        for relation, other in zip(relations, others, strict=True):
            right = self.value(other)
            results.append(self._compare(relation, left, right))
            left = right
        return reduce(operator.and_, results)

    def _compare(self, relation: ast.cmpop, left: Any, right: Any) -> BooleanArray:
        match relation:
            case ast.Eq():
                return comparisons.equal(left, right, self.notes)
            case ast.NotEq():
                return ~comparisons.equal(left, right, self.notes)
            case ast.In():
                return comparisons.among(left, right, self.notes)
            case ast.NotIn():
                return ~comparisons.among(left, right, self.notes)
        return comparisons.in_order(_ORDERS[type(relation)], left, right, self.notes)


def _call_on_numbers(name: str, arguments: list[Any], options: dict[str, Any], lacking: Any) -> Any:
    """Call a function on the rows that have data. Its value is NaN in the others."""
    numbers = [as_numbers(argument) for argument in arguments]
    given = {key: x.numbers if isinstance(x, Variable) else x for key, x in options.items()}
    if name in SUMMARIES:
        given.pop("na_rm", None)  # they always leave out what is missing
    if not lacking.any():
        return np.asarray(FUNCTIONS[name](*numbers, **given))

    complete = [x[~lacking] if np.shape(x)[:1] == lacking.shape else x for x in numbers]
    result = np.asarray(FUNCTIONS[name](*complete, **given))
    if name in SUMMARIES:
        return result
    in_all_rows = np.full((len(lacking), *result.shape[1:]), np.nan)
    in_all_rows[~lacking] = result
    return in_all_rows
