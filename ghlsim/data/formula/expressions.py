"""An expression of a file's columns, such as `log(x)` or `age > 30`.

It is interpreted from its syntax tree, and never run.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import patsy
from pandas.arrays import BooleanArray

from ghlsim.data.columns.variables import Variable, as_condition, as_numbers, is_missing
from ghlsim.data.formula import comparisons, functions
from ghlsim.data.formula.comparisons import as_days_or_seconds
from ghlsim.data.formula.functions import CONTRASTS, FUNCTIONS, USAGE
from ghlsim.data.formula.tokens import (
    FUNCTION_ADVICE,
    KEYWORDS,
    RANGE,
    Token,
    Tokeniser,
    word_advice,
)
from ghlsim.data.formula.vocabulary import CONSTANTS, OF_ALL_ROWS, OF_EACH_ROW, is_of_all_rows
from ghlsim.errors import GhlsimError, brief, one_of
from ghlsim.glm.user.source import in_formula

# The functions that take more than numbers, and so are evaluated here.
SPECIAL_FUNCTIONS = ("I", "C", "c", "cut", "is.na", "as.numeric", "as.Date")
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
# As words, the signs of logic bind as loosely as they do in R.
_IN_PYTHON = {"&": "and", "|": "or", "~": "not", "Inf": "1e999"}
_LONGEST_RANGE = 1000
_COLON = Token("sign", ":")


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
                if name in self.variables:
                    return self.variables[name]
                return (CONSTANTS | CONTRASTS)[name]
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
            case ast.BoolOp() | ast.Compare() | ast.Call(ast.Name(id="is_na" | "ifelse" | "where")):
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
            if name in ("ifelse", "where"):  # a value that is not chosen may be missing
                return _if_else(*values, **options)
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
            return functions.factor(*arguments, **options, whole_levels=self.whole_levels)
        special: dict[str, Callable[..., Any]] = {
            "I": _identity,
            "as_Date": _identity,  # a date is recognised wherever it is compared
            "as_numeric": self._as_numeric,
            "cut": functions.cut,
            "is_na": _is_na,
            **CONTRASTS,
        }
        return special[name](*arguments, **options)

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
    complete = numbers
    if lacking.any():
        complete = [x[~lacking] if np.shape(x)[:1] == lacking.shape else x for x in numbers]
    if is_of_all_rows(name, len(numbers)):
        given.pop("na_rm", None)  # they always leave out what is missing
        return np.asarray(OF_ALL_ROWS[name](np.ravel(complete[0]), *complete[1:], **given))
    result = np.asarray(OF_EACH_ROW.get(name, FUNCTIONS[name])(*complete, **given))
    if not lacking.any():
        return result
    in_all_rows = np.full((len(lacking), *result.shape[1:]), np.nan)
    in_all_rows[~lacking] = result
    return in_all_rows


def _with_ranges_listed(tokens: Sequence[Token]) -> list[Token]:
    """Write out R's 1:3 as [1, 2, 3], where no other operator could claim its ends."""
    listed = list(tokens)
    while _COLON in listed:
        k = listed.index(_COLON)
        texts = ["", "", *(token.text for token in listed), "", ""]
        before, first, _, last, after = texts[k : k + 5]
        opens = before in ("in", "=", "(", ",")
        closes = after in ("", ")", ",", "&", "|", "and", "or")
        if not (opens and closes and first.isdecimal() and last.isdecimal()):
            raise GhlsimError(RANGE)
        if not 0 <= int(last) - int(first) < _LONGEST_RANGE:
            raise GhlsimError(f"a range must go upwards, by fewer than {_LONGEST_RANGE:,} steps.")
        listed[k - 1 : k + 2] = [Token("number", str(list(range(int(first), int(last) + 1))))]
    return listed


@dataclass(frozen=True)
class FormulaExpression:
    tokens: tuple[Token, ...]

    @classmethod
    def of(cls, tokens: Sequence[Token], names: Tokeniser) -> "FormulaExpression":
        """Check the words. Any that means nothing here is a mistyped column or function."""
        for k, token in enumerate(tokens):
            if token.kind != "word" or token.text in KEYWORDS:
                continue
            before = tokens[k - 1].text if k > 0 else ""
            after = tokens[k + 1].text if k + 1 < len(tokens) else ""
            is_argument_name = after == "="
            is_contrast = token.text in CONTRASTS and before in (",", "=")
            if token.text == "ordered" and is_argument_name:
                raise GhlsimError(FUNCTION_ADVICE["ordered"])
            if is_argument_name or is_contrast or (token.text in CONSTANTS and after != "("):
                continue
            if after != "(":
                raise names.no_column(token.text)
            advice = FUNCTION_ADVICE.get(token.text) or word_advice(token.text, names.columns)
            if advice:
                raise GhlsimError(advice)
            one_of("function", token.text, [*FUNCTIONS, *SPECIAL_FUNCTIONS])
        return cls(tuple(tokens))

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(token.text for token in self.tokens if token.kind == "column"))

    @property
    def is_one_column(self) -> bool:
        return len(self.tokens) == 1 and bool(self.columns)

    def _placeholder(self, column: str) -> str:
        """Name a column _0_, _1_ and so on, as Python may not allow its own name."""
        return f"_{self.columns.index(column)}_"

    def _as_python(self) -> str:
        words = []
        for token in _with_ranges_listed(self.tokens):
            if token.kind == "column":
                words.append(self._placeholder(token.text))
            elif token.kind == "word":  # R's is.na and na.rm become is_na and na_rm
                words.append(_IN_PYTHON.get(token.text, token.text.replace(".", "_")))
            else:
                words.append(_IN_PYTHON.get(token.text, token.text))
        return " ".join(words)

    def _parse(self) -> ast.expr:
        in_python = self._as_python()
        try:
            return ast.parse(in_python, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            typed = " ".join(token.text for token in self.tokens)
            if Token("sign", "=") in self.tokens:
                hint = "Compare with ==."
            elif re.search(r"\d - 0\d|\d / 0\d", typed):
                hint = "Put a date in quotes."
            else:
                hint = "Check its brackets and operators."
            raise GhlsimError(f"cannot read {brief(typed)}. {hint}") from None

    def _spaced(self, write_name: Callable[[str], str]) -> str:
        self._parse()  # our error for a mistake is clearer than patsy's
        words = [self._placeholder(x.text) if x.kind == "column" else x.text for x in self.tokens]
        spaced = patsy.EvalFactor(" ".join(words)).name()
        return re.sub(r"\b_(\d+)_\b", lambda match: write_name(self.columns[int(match[1])]), spaced)

    @cached_property
    def label(self) -> str:
        """Its text, spaced as patsy would, so that coefficients get statsmodels' names."""
        return self._spaced(write_name=str)

    @property
    def code(self) -> str:
        """Its text, with any odd name quoted, so that another formula can take it."""
        return self._spaced(write_name=in_formula)

    @contextmanager
    def _interpreter(
        self, variables: Mapping[str, Variable], notes: list[str], whole_levels: bool = True
    ) -> Iterator[Interpreter]:
        bound = {self._placeholder(name): variables[name] for name in self.columns}
        try:
            with np.errstate(all="ignore"):
                yield Interpreter(bound, notes, whole_levels)
        except (GhlsimError, MemoryError):
            raise
        except RecursionError:
            raise GhlsimError(
                f"{brief(self.label)} has too many operators in a row. Group them in brackets."
            ) from None
        except Exception:  # such as a sum of two splines of different widths
            raise GhlsimError(
                f"cannot evaluate {brief(self.label)}. Check what stands beside each operator."
            ) from None

    def __call__(
        self, variables: Mapping[str, Variable], notes: list[str], whole_levels: bool = True
    ) -> Any:
        """Evaluate it, to numbers, truth values, a `Variable` or a `Factor`."""
        with self._interpreter(variables, notes, whole_levels) as interpreter:
            return interpreter.value(self._parse())

    def lacks_data(self, variables: Mapping[str, Variable]) -> Any:
        """Find the rows where it has no value, because one of its columns is missing."""
        with self._interpreter(variables, notes=[]) as interpreter:
            return interpreter.lacks_data(self._parse())
