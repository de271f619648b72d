"""Expressions of a file's columns. They are interpreted from their syntax trees, never run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ghlsim.array_types import Bools
from ghlsim.data.functions import CONTRASTS, FUNCTIONS, R_HABITS
from ghlsim.data.numerals import parse_one
from ghlsim.data.tokens import KEYWORDS, Token, Tokeniser
from ghlsim.data.variables import Variable, level_text
from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.validation import one_of

_LOGIC = {"&": "and", "|": "or", "~": "not"}  # which then bind as loosely as they do in R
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
class FormulaExpression:
    tokens: tuple[Token, ...]

    @classmethod
    def of(cls, tokens: Sequence[Token], names: Tokeniser) -> "FormulaExpression":
        """Any word that means nothing here is a mistyped column or function."""
        for k, (kind, text) in enumerate(tokens):
            before, after = (tokens[j].text if 0 <= j < len(tokens) else "" for j in (k - 1, k + 1))
            if (
                kind != "word"
                or text in KEYWORDS
                or after == "="
                or (text in CONTRASTS and before in (",", "="))
            ):
                continue
            if after != "(":
                raise names.no_column(text)
            if text in R_HABITS:
                raise GhlsimError(R_HABITS[text])
            one_of("function", text, [*FUNCTIONS, "I", "C", "c"])
        return cls(tuple(tokens))

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(text for kind, text in self.tokens if kind == "column"))

    @property
    def column(self) -> str | None:
        """Its name, if it is just one column."""
        return self.tokens[0].text if len(self.tokens) == 1 and self.columns else None

    def _code(self, spellings: Mapping[str, str]) -> str:
        return " ".join(
            f"_{self.columns.index(text)}_" if kind == "column" else spellings.get(text, text)
            for kind, text in self.tokens
        )

    @cached_property
    def tree(self) -> ast.expr:
        try:
            return ast.parse(self._code(_LOGIC), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            typed = " ".join(text for _, text in self.tokens)
            hint = (
                "Compare with ==."
                if Token("sign", "=") in self.tokens
                else "Check its brackets and operators."
            )
            raise GhlsimError(f"cannot read {brief(typed)}. {hint}") from None

    @cached_property
    def label(self) -> str:
        """As patsy spaces it."""
        self.tree  # noqa: B018 (patsy must not be the one to find a mistake)
        spaced = patsy.EvalFactor(self._code({})).name()
        return re.sub(r"\b_(\d+)_\b", lambda match: self.columns[int(match[1])], spaced)

    def __call__(
        self, variables: Mapping[str, Variable], notes: list[str], whole_levels: bool = True
    ) -> Any:
        """Numbers, booleans, or a `Variable` or `Factor`."""
        bound = {f"_{k}_": variables[name] for k, name in enumerate(self.columns)}
        try:
            with np.errstate(all="ignore"):
                return _Interpreter(bound, notes, whole_levels).value(self.tree)
        except (GhlsimError, MemoryError):
            raise
        except Exception:  # numpy and patsy have many errors for a wrong argument
            raise GhlsimError(
                f"cannot evaluate {brief(self.label)}. Check the number and kind of each "
                "function's arguments; a spline needs its df, as in bs(x, df=4)."
            ) from None


@dataclass(frozen=True)
class Factor:
    levels: pd.Categorical
    contrast: Any = None


def as_numbers(value: Any) -> Any:
    if isinstance(value, Variable):
        return value.numbers
    if isinstance(value, Factor | str):
        raise GhlsimError(
            f"{brief(value) if isinstance(value, str) else 'a factor'} cannot be used as a number."
        )
    return value.astype(float) if isinstance(value, np.ndarray) else value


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


@dataclass(frozen=True)
class _Interpreter:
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
                return _ARITHMETIC[type(sign)](
                    *(np.float64(1) * as_numbers(self.value(x)) for x in (left, right))
                )
            case ast.BoolOp(junction, operands):
                join = np.logical_and if isinstance(junction, ast.And) else np.logical_or
                return reduce(join, (as_condition(self.value(operand)) for operand in operands))
            case ast.Compare(left, relations, others):
                pairs = zip(relations, pairwise(map(self.value, [left, *others])), strict=True)
                return reduce(
                    np.logical_and, (self.compare(relation, *pair) for relation, pair in pairs)
                )
            case ast.Call(ast.Name(id=name), arguments, keywords):
                options = {str(keyword.arg): self.value(keyword.value) for keyword in keywords}
                return self.call(name, [self.value(argument) for argument in arguments], options)
        raise GhlsimError(
            "only columns, numbers, arithmetic, comparisons and named functions are allowed."
        )

    def call(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
        if name == "I":
            return (lambda x: x)(*arguments, **options)
        if name == "C":
            return self.factor(*arguments, **options)
        if name in CONTRASTS:
            return CONTRASTS[name](*arguments, **options)
        given = {key: x.numbers if isinstance(x, Variable) else x for key, x in options.items()}
        return np.asarray(FUNCTIONS[name](*map(as_numbers, arguments), **given))

    def factor(self, data: Any, contrast: Any = None, levels: list[Any] | None = None) -> Factor:
        name = data.name if isinstance(data, Variable) else "the factor"
        found = data.levels if isinstance(data, Variable) else pd.Categorical(data)
        names = found.categories
        if (
            isinstance(data, Variable)
            and names.dtype.kind == "f"
            and self.whole_levels
            and (names % 1 == 0).all()
        ):
            found = found.rename_categories([int(level) for level in names])
        reference = getattr(contrast, "reference", None)
        is_place = (
            isinstance(reference, int)
            and -len(names) <= reference < len(names)
            and names.dtype.kind != "f"
        )
        for wanted in [*(levels or []), *([] if reference is None or is_place else [reference])]:
            if wanted not in found.categories:
                raise _no_level(name, wanted, found)
        if levels and (unlisted := [level for level in found.categories if level not in levels]):
            raise GhlsimError(
                f"the levels given for {name} leave out {abridged(map(brief, unlisted))}."
            )
        return Factor(found.reorder_categories(levels) if levels else found, contrast)

    def compare(self, relation: ast.cmpop, left: Any, right: Any) -> Bools:
        if type(relation) in _ORDERS:
            textual = isinstance(left, str) or isinstance(right, str)
            return np.asarray(
                _ORDERS[type(relation)](*(_ordered(x, textual) for x in (left, right)))
            )
        if isinstance(relation, ast.Is | ast.IsNot):
            raise GhlsimError("compare with == or !=.")
        if isinstance(right, Variable) and not isinstance(left, Variable | np.ndarray):
            left, right = right, left
        equal = reduce(
            np.logical_or,
            (self.equal(left, x) for x in (right if isinstance(right, list) else [right])),
        )
        return np.asarray(equal if isinstance(relation, ast.Eq | ast.In) else ~equal)

    def equal(self, left: Any, right: Any) -> Bools:
        if (
            isinstance(left, Variable)
            and isinstance(right, Variable)
            and "text" in (left.kind, right.kind)
        ):
            return np.asarray(left.levels.astype(str) == right.levels.astype(str))
        if not isinstance(left, Variable) or isinstance(right, Variable | np.ndarray):
            return np.asarray(as_numbers(left) == as_numbers(right))
        if not isinstance(right, str):
            equal = left.values == right
        elif left.kind == "booleans" and right.lower() in ("true", "false"):
            equal = left.values == (right.lower() == "true")
        elif left.levels.categories.dtype.kind == "f":
            equal = left.values == parse_one(right)
        else:
            equal = np.asarray(left.levels == level_text(right))
        if not equal.any() and (isinstance(right, str) or left.kind in ("text", "codes")):
            raise _no_level(left.name, right, left.levels)
        if not equal.any():
            self.notes.append(f"{left.name} is never {right}.")
        return equal


def _ordered(value: Any, textual: bool) -> Any:
    """Text is ordered as text, which suits dates such as 2024-03-01."""
    if not textual:
        return as_numbers(value)
    if isinstance(value, Variable) and value.kind == "text":
        return np.asarray(value.levels, object)
    if not isinstance(value, str):
        raise GhlsimError("numbers are compared with text. Drop the quotes.")
    return value
