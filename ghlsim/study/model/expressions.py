"""Arithmetic in setting files. It is interpreted from its syntax tree, and never given to `eval`.

A value is a number, or an array of (replicate, component, row) with 1 on any axis it lacks.
"""

import ast
import keyword
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from ghlsim.errors import GhlsimError, brief, unknown
from ghlsim.study.model import limits
from ghlsim.study.model.nodes import Node
from ghlsim.validation import one_of, whole_number

Values = Mapping[Any, Any]  # by name, and a level's code by its factor and text


def as_array(value: Any) -> Any:
    return np.reshape(value, (1, 1, 1)) if np.ndim(value) == 0 else value


def _total(vector: Any) -> Any:
    return as_array(vector).sum(axis=1, keepdims=True)


_UNARY = ["exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"]
_UNARY += ["round", "sin", "cos", "tan", "arctan", "tanh"]
# Each function, and how many arguments it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    "expit": (special.expit, 1),
    "logit": (special.logit, 1),
    "normal_cdf": (special.ndtr, 1),
    "normal_quantile": (special.ndtri, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
    "sum": (_total, 1),
    "dot": (lambda a, b: _total(np.multiply(a, b)), 2),
}
_DEEPEST = 151
_CONSTANTS = {"pi": np.pi}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.Subscript, ast.List, ast.Load)


class Names(list[str]):
    """The variables that an expression may use, with the levels of those that are text."""

    def __init__(self, names: Iterable[str], text: Mapping[str, Sequence[str]]) -> None:
        super().__init__(names)
        self.text = text


def level_comparison(tree: ast.AST) -> tuple[str, str] | None:
    """The factor and the level in `site == 'north'`."""
    match tree:
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(str() as level)]):
            return name, level
    return None


def _level_codes(tree: ast.AST, names: Collection[str], factors: bool) -> dict[Any, float]:
    """Of the levels that are compared with. `factors` allows text to stand in other places too."""
    text, codes, compared = getattr(names, "text", {}), {}, list[ast.AST]()
    for part in ast.walk(tree):  # which meets a comparison before its name
        if pair := level_comparison(part):
            name, level = pair
            if name not in text:
                raise GhlsimError(f"{name} is not text from a design, so compare it with a number.")
            codes[pair] = float(text[name].index(one_of(f"level of {name}", level, text[name])))
            compared += ast.iter_child_nodes(part)
        elif isinstance(part, ast.Name) and part.id in text and not (factors or part in compared):
            raise GhlsimError(
                f"{part.id} is text. Compare it with a level, as in "
                f"({part.id} == {brief(text[part.id][0])})."
            )
    return codes


def _check(tree: ast.AST, names: Collection[str]) -> None:
    children = list(ast.iter_child_nodes(tree))
    if level_comparison(tree):
        children = children[:1]
    elif isinstance(tree, ast.Name):
        if tree.id not in names and tree.id not in _CONSTANTS:
            raise GhlsimError(unknown("variable", tree.id, names))
    elif isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        if tree.func.id not in FUNCTIONS:
            raise GhlsimError(unknown("function", tree.func.id, FUNCTIONS))
        if tree.keywords or len(tree.args) != FUNCTIONS[tree.func.id][1]:
            raise GhlsimError(f"{tree.func.id} takes {FUNCTIONS[tree.func.id][1]} argument(s).")
        children = list(tree.args)
    elif isinstance(tree, ast.BitXor):
        raise GhlsimError("write a power with **, as in x**2, not with ^.")
    elif isinstance(tree, ast.Tuple):
        raise GhlsimError("write decimals with a point, and a vector in square brackets.")
    elif isinstance(tree, ast.Attribute) or (
        isinstance(tree, ast.Call) and isinstance(tree.func, ast.Attribute)
    ):
        raise GhlsimError("attributes are not allowed. Name functions plainly, as in exp(x).")
    elif not (
        isinstance(tree, _STRUCTURE)
        or type(tree) in _OPERATORS
        or (isinstance(tree, ast.Constant) and type(tree.value) in (int, float))
    ):
        raise GhlsimError(
            "only numbers, variables, arithmetic, comparisons, and/or/not and the named "
            "functions are allowed."
        )
    for child in children:
        _check(child, names)


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise GhlsimError("expected a single number that does not depend on a covariate.")
    return float(np.ravel(value)[0])


def _evaluate(tree: ast.AST, values: Values) -> Any:
    def parts(nodes: list[ast.expr]) -> list[Any]:
        return [_evaluate(node, values) for node in nodes]

    result: Any
    match tree:
        case ast.Constant(value=int() | float() as number):
            result = float(number)
        case ast.Name(id=name):
            result = values[name] if name in values else _CONSTANTS[name]
        case ast.BinOp(left, operator, right):
            result = _OPERATORS[type(operator)](*parts([left, right]))
        case ast.UnaryOp(sign, operand):
            result = _OPERATORS[type(sign)](_evaluate(operand, values))
        case ast.BoolOp(junction, operands):
            result = reduce(_OPERATORS[type(junction)], parts(operands))
        case ast.Compare(left, [relation]) if level := level_comparison(tree):
            result = _OPERATORS[type(relation)](_evaluate(left, values), values[level])
        case ast.Compare(left, relations, others):
            pairs = zip(relations, pairwise(parts([left, *others])), strict=True)
            result = reduce(np.logical_and, [_OPERATORS[type(op)](*pair) for op, pair in pairs])
        case ast.Call(ast.Name(id=name), arguments):
            result = FUNCTIONS[name][0](*parts(arguments))
        case ast.List(items):
            result = np.concatenate(np.broadcast_arrays(*map(as_array, parts(items))), axis=1)
        case ast.Subscript(indexed, position):
            vector = as_array(_evaluate(indexed, values))
            index = _scalar(_evaluate(position, values))
            k = whole_number("an index, which counts from 0,", index, 0, vector.shape[1] - 1)
            result = vector[:, k : k + 1]
    if np.ndim(result) and result.shape[1] > limits.COLUMNS:
        raise GhlsimError(f"a vector may have up to {limits.COLUMNS} components.")
    return np.asarray(result, dtype=float)


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    return " ".join(str(value).replace("\u2212", "-").split())


def parse_tree(node: Node) -> tuple[str, ast.expr]:
    """An expression's text and syntax, which is not checked yet."""
    if isinstance(node.value, dict | bool | None):
        raise node.error(f"expected a number or an expression, not {brief(node.value)}.")
    text = _as_text(node.value)
    if len(text) > limits.EXPRESSION_LENGTH:
        raise node.error(f"an expression may have {limits.EXPRESSION_LENGTH:,} characters.")
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = "Write each product with *, and put quotes around a value that has a comma."
        hint = "Write an interaction as x*b." if ":" in text else hint
        raise node.error(f"cannot read {brief(text)} as an expression. {hint}") from None
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        if not (level := [child for part in level for child in ast.iter_child_nodes(part)]):
            return text, tree
    raise node.error("the expression is too deep. List terms, or use a vector covariate and dot().")


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.AST
    node: Node
    codes: Values = field(default_factory=dict)

    @classmethod
    def parse(cls, node: Node, names: Collection[str], factors: bool = False) -> "Expression":
        text, tree = parse_tree(node)
        with node.blamed():
            _check(tree, names)
            return cls(text, tree, node, _level_codes(tree, names, factors))

    def __call__(self, values: Values) -> Any:
        with self.node.blamed(), np.errstate(all="ignore"):
            try:
                return _evaluate(self.tree, {**values, **self.codes} if self.codes else values)
            except GhlsimError:
                raise
            except OverflowError:
                raise GhlsimError("a number is too large.") from None
            except ValueError:
                raise GhlsimError(f"the vectors in {brief(self.text)} differ in length.") from None

    def single(self, values: Values) -> Any:
        """A number, or one for each row."""
        value = self(values)
        if as_array(value).shape[1] != 1:
            raise self.node.error("this is a vector. Use sum(x), dot(x, [...]) or x[0].")
        return value


def constant(node: Node, values: Values) -> float:
    """A number that may be written as an expression of the parameters."""
    if isinstance(node.value, list) and len(node.value) > 1:
        sweep = "" if node.source else f" For a run with each, write -m {node.key}=A,B."
        raise node.error(f"expected one number, not a list.{sweep}")
    with node.blamed():
        number = _scalar(Expression.parse(node, values)(values))
    if not np.isfinite(number):
        raise node.error(f"{brief(node.value)} is {number}, not a finite number.")
    return number


def evaluated(node: Node, values: Values) -> Node:
    """The same place, holding the value of its expression."""
    return Node(constant(node, values), node.source, node.key)


def whole(node: Node, values: Values, low: int, high: int) -> int:
    """A whole number in a range. A plain one is not evaluated, as a float would round a seed."""
    exact = node if type(node.value) is int else evaluated(node, values)
    return exact.checked(whole_number, low, high)


def new_name(name: str, node: Node, taken: Collection[str]) -> str:
    if not name.isidentifier() or keyword.iskeyword(name):
        raise node.error("a name must be letters, digits and _, and not a Python keyword.")
    if name in taken:
        raise node.error(f"the name '{name}' is already in use. Choose another.")
    return name
