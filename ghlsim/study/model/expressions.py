"""Arithmetic in setting files. It is interpreted from its syntax tree, and never given to `eval`.

A value is a number, or an array of (replicate, component, row) with 1 on any axis it lacks.
"""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ghlsim.data.formula.vocabulary import (
    CONSTANTS,
    OF_ALL_ROWS,
    OF_EACH_ROW,
    NumberFunction,
    is_of_all_rows,
)
from ghlsim.errors import GhlsimError, brief, one_of, unknown, whole_number
from ghlsim.study.model import limits
from ghlsim.study.model.nodes import Node
from ghlsim.support.text import on_one_line

Values = Mapping[Any, Any]  # by name, and a level's code by its factor and text
_DEEPEST = 151
# R's signs, as Python has them. Text in quotes is matched first, and so is left alone.
_SIGNS = {
    "^": "**",
    "%%": "%",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
}
_SIGN = re.compile(r"""'[^']*'|"[^"]*"|\^|%%|&&?|\|\|?|!(?!=)""")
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


def as_array(value: Any) -> Any:
    return np.reshape(value, (1, 1, 1)) if np.ndim(value) == 0 else value


def component_count(value: Any) -> int:
    """Count a value's components. It is 1 unless the value is a vector."""
    return int(as_array(value).shape[1])


def _sum(vector: Any) -> Any:
    return as_array(vector).sum(axis=1, keepdims=True)


def _dot(a: Any, b: Any) -> Any:
    return _sum(np.multiply(a, b))


FUNCTIONS = (
    OF_ALL_ROWS
    | OF_EACH_ROW
    | {
        "sum": NumberFunction(_sum),
        "dot": NumberFunction(_dot, 2, 2),
        "I": NumberFunction(np.asarray),
    }
)


def _call(name: str, arguments: list[Any]) -> Any:
    if is_of_all_rows(name, len(arguments)):
        return OF_ALL_ROWS[name](as_array(arguments[0]), *arguments[1:])[..., None]
    return FUNCTIONS[name](*arguments)


@dataclass(frozen=True)
class TextValue:
    """What a name stands for if it is text: a covariate, or one level of a study's factor."""

    levels: Sequence[str]
    level: str | None = None


def level_comparison(tree: ast.AST) -> tuple[str, str] | None:
    """Return the factor and the level if the tree is like `site == 'north'`."""
    match tree:
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(str() as level)]):
            return name, level
    return None


def _effects_by_code(name: str, position: ast.expr, known: Values) -> Any:
    """Put a parameter's effects in the order of the codes of what picks among them."""
    effects = known[name]
    if isinstance(position, ast.Constant):
        wanted: Sequence[str] = [str(position.value)]
    elif isinstance(position, ast.Name) and isinstance(known.get(position.id), TextValue):
        text = known[position.id]
        wanted = text.levels if text.level is None else [text.level]
    else:
        raise GhlsimError(f"{name} has named levels, so pick with a covariate that has them too.")
    for level in wanted:
        if level not in effects:
            raise GhlsimError(f"{name} has no effect for the level {brief(level)}. Add one.")
    return np.reshape([effects[level] for level in wanted], (1, -1, 1))


def _level_codes(tree: ast.AST, names: Collection[str], allows_factors: bool) -> dict[Any, Any]:
    """Look up each level that is compared with or has an effect, and refuse other uses of text."""
    known = names if isinstance(names, Mapping) else {}
    codes: dict[Any, Any] = {}
    settled: list[ast.AST] = []
    for part in ast.walk(tree):  # it meets a comparison or an index before the names in it
        comparison = level_comparison(part)
        match part:
            case _ if comparison is not None:
                name, level = comparison
                text = known.get(name)
                if not isinstance(text, TextValue):
                    raise GhlsimError(f"{name} has no named levels, so compare it with a number.")
                one_of(f"level of {name}", level, text.levels)
                codes[comparison] = float(text.levels.index(level))
                if text.level is not None:
                    codes[name] = float(text.levels.index(text.level))
                settled += ast.iter_child_nodes(part)
            case ast.Subscript(ast.Name(name), position) if isinstance(known.get(name), dict):
                codes[name, ast.dump(position)] = _effects_by_code(name, position, known)
                settled += ast.iter_child_nodes(part)
            case ast.Subscript(_, ast.Constant(str())):
                raise GhlsimError("only a parameter with named levels can be picked from by name.")
            case ast.Subscript(_, ast.Name(name) as position) if _is_text_covariate(known, name):
                settled.append(position)  # a list takes its codes
            case ast.Name(name) if part not in settled:
                if not (allows_factors and _is_text_covariate(known, name)):
                    _require_number(name, known.get(name))
    return codes


def _is_text_covariate(known: Values, name: str) -> bool:
    return isinstance(known.get(name), TextValue) and known[name].level is None


def _require_number(name: str, value: Any) -> None:
    if isinstance(value, TextValue):
        example = f"({name} == {brief(value.levels[0])})"
        raise GhlsimError(
            f"{name} is text. Compare it with a level, as in {example}, or give each level an "
            f"effect, as in w[{name}]."
        )
    if isinstance(value, dict):
        raise GhlsimError(f"{name} has an effect for each level. Pick one, as in {name}[site].")


def _check_call(name: str, arguments: int, has_keywords: bool) -> None:
    function = FUNCTIONS[one_of("function", name, FUNCTIONS)]
    if is_of_all_rows(name, arguments):
        function = OF_ALL_ROWS[name]
    if has_keywords or not function.fewest <= arguments <= function.most:
        wanted = str(function.fewest)
        if function.most > function.fewest:
            wanted += " or 2" if function.most == 2 else " or more"
        raise GhlsimError(f"{name} takes {wanted} argument(s), without names.")


def _check(tree: ast.AST, names: Collection[str]) -> None:
    """Refuse any name or syntax that `_evaluate` does not know."""
    children = list(ast.iter_child_nodes(tree))
    match tree:
        case ast.Compare(left) if level_comparison(tree):
            children = [left]
        case ast.Subscript(indexed, ast.Constant(str())):
            children = [indexed]
        case ast.Name(name):
            if name not in names and name not in CONSTANTS:
                raise GhlsimError(unknown("variable", name, names))
        case ast.Call(ast.Name(name), arguments, keywords):
            _check_call(name, len(arguments), has_keywords=bool(keywords))
            children = list(arguments)
        case ast.Tuple():
            raise GhlsimError("write decimals with a point, and a vector in square brackets.")
        case ast.Attribute() | ast.Call(ast.Attribute()):
            raise GhlsimError("attributes are not allowed. Name functions plainly, as in exp(x).")
        case ast.Constant(value) if type(value) in (int, float):
            pass
        case _ if not isinstance(tree, _STRUCTURE) and type(tree) not in _OPERATORS:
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


def _chained_comparison(relations: list[ast.cmpop], operands: list[Any]) -> Any:
    """Evaluate a < b < c as a < b and b < c."""
    results = []
    for relation, (left, right) in zip(relations, pairwise(operands), strict=True):
        results.append(_OPERATORS[type(relation)](left, right))
    return reduce(np.logical_and, results)


def _picked(vector: Any, index: Any) -> Any:
    """Take one of a vector's components, or one for each row. An index of NaN gives NaN."""
    vector = as_array(vector)
    index = as_array(index)
    is_missing = np.isnan(index)
    positions = np.where(is_missing, 0, index)
    is_wrong = (positions < 0) | (positions >= vector.shape[1]) | (positions % 1 != 0)
    for wrong in positions[is_wrong][:1].tolist():
        whole_number("an index, which counts from 0,", wrong, 0, vector.shape[1] - 1)
    return np.where(is_missing, np.nan, np.take_along_axis(vector, positions.astype(int), axis=1))


def _evaluate(tree: ast.AST, values: Values) -> Any:
    def each(trees: list[ast.expr]) -> list[Any]:
        return [_evaluate(part, values) for part in trees]

    result: Any
    match tree:
        case ast.Constant(value=int() | float() as number):
            result = float(number)
        case ast.Name(id=name):
            result = values[name] if name in values else CONSTANTS[name]
        case ast.BinOp(left, operator, right):
            result = _OPERATORS[type(operator)](_evaluate(left, values), _evaluate(right, values))
        case ast.UnaryOp(sign, operand):
            result = _OPERATORS[type(sign)](_evaluate(operand, values))
        case ast.BoolOp(junction, operands):
            result = reduce(_OPERATORS[type(junction)], each(operands))
        case ast.Compare(left, [relation]) if level_comparison(tree):
            code = values[level_comparison(tree)]
            result = _OPERATORS[type(relation)](_evaluate(left, values), code)
        case ast.Compare(left, relations, others):
            result = _chained_comparison(relations, each([left, *others]))
        case ast.Call(ast.Name(id=name), arguments):
            result = _call(name, each(arguments))
        case ast.List(items):
            components = [as_array(item) for item in each(items)]
            result = np.concatenate(np.broadcast_arrays(*components), axis=1)
        case ast.Subscript(ast.Name(name), position) if isinstance(values.get(name), dict):
            result = values[name, ast.dump(position)]
            if result.size > 1:
                result = _picked(result, _evaluate(position, values))
        case ast.Subscript(indexed, position):
            result = _picked(_evaluate(indexed, values), _evaluate(position, values))
    if component_count(result) > limits.COLUMNS:
        raise GhlsimError(f"a vector may have up to {limits.COLUMNS} components.")
    return np.asarray(result, dtype=float)


def _as_text(value: Any) -> str:
    """Write a YAML number, text or list as an expression."""
    if isinstance(value, list):
        return f"[{', '.join(map(_as_text, value))}]"
    text = _SIGN.sub(lambda match: _SIGNS.get(match[0], match[0]), str(value))
    return on_one_line(text.replace("\u2212", "-"))


def _depth(tree: ast.AST) -> int:
    """Measure a tree a level at a time, as recursion would fail on one that is too deep."""
    depth = 0
    level = [tree]
    while level:
        depth += 1
        level = [child for part in level for child in ast.iter_child_nodes(part)]
    return depth


def parse_tree(node: Node) -> tuple[str, ast.expr]:
    """Return an expression's text and its syntax, which is not checked yet."""
    if isinstance(node.value, dict | bool | None):
        raise node.error(f"expected a number or an expression, not {brief(node.value)}.")
    text = _as_text(node.value)
    if len(text) > limits.EXPRESSION_LENGTH:
        raise node.error(f"an expression may have {limits.EXPRESSION_LENGTH:,} characters.")
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        if ":" in text:
            hint = "Write an interaction as x*b."
        else:
            hint = "Write each product with *, and put quotes around a value that has a comma."
        raise node.error(f"cannot read {brief(text)} as an expression. {hint}") from None
    if _depth(tree) > _DEEPEST:
        raise node.error(
            "the expression is too deep. List terms, or use a vector covariate and dot()."
        )
    return text, tree


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.AST
    node: Node
    level_codes: Values = field(default_factory=dict)

    @classmethod
    def parse(
        cls, node: Node, names: Collection[str], allows_factors: bool = False
    ) -> "Expression":
        """Check an expression in these names. Only a model's term `allows_factors` alone."""
        text, tree = parse_tree(node)
        with node.blamed():
            _check(tree, names)
            return cls(text, tree, node, _level_codes(tree, names, allows_factors))

    def __call__(self, values: Values) -> Any:
        with self.node.blamed(), np.errstate(all="ignore"):
            try:
                return _evaluate(self.tree, {**values, **self.level_codes})
            except GhlsimError:
                raise
            except OverflowError:
                raise GhlsimError("a number is too large.") from None
            except ValueError:
                raise GhlsimError(f"the vectors in {brief(self.text)} differ in length.") from None

    def single(self, values: Values) -> Any:
        """Evaluate it to a number, or to one for each row, and refuse a vector."""
        value = self(values)
        if component_count(value) != 1:
            raise self.node.error("this is a vector. Use sum(x), dot(x, [...]) or x[0].")
        return value


def constant(node: Node, values: Values) -> float:
    """Read a number, which may be written as an expression of the parameters."""
    if isinstance(node.value, list) and len(node.value) > 1:
        message = "expected one number, not a list."
        if not node.source:  # it is an option, which can be swept
            message += f" For a run with each, write -m {node.key}=A,B."
        raise node.error(message)
    expression = Expression.parse(node, names=values)
    with node.blamed():
        number = _scalar(expression(values))
    if not np.isfinite(number):
        raise node.error(f"{brief(node.value)} is {number}, not a finite number.")
    return number


def evaluated(node: Node, values: Values) -> Node:
    """Return a node for the same place, which holds the value of its expression."""
    return Node(constant(node, values), node.source, node.key)


def whole(node: Node, values: Values, low: int, high: int) -> int:
    """Read a whole number in a range. A plain one is not evaluated, as that would round a seed."""
    exact = node if type(node.value) is int else evaluated(node, values)
    return exact.checked(whole_number, low, high)


def whole_numbers(node: Node, low: int, high: int) -> tuple[int, ...]:
    return node.distinct(lambda item: whole(item, {}, low, high))


def new_name(name: str, node: Node, taken: Collection[str]) -> str:
    """Check a name that the setting gives to a parameter or covariate."""
    if not name.isidentifier() or keyword.iskeyword(name):
        raise node.error("a name must be letters, digits and _, and not a Python keyword.")
    if name in taken:
        raise node.error(f"the name '{name}' is already in use. Choose another.")
    return name


def words_in(value: object) -> set[str]:
    """List the words in the values of some YAML, and leave out its keys."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return set().union(*map(words_in, value))
    return set(re.findall(r"\w+", str(value)))


def multiplicands_of(tree: ast.AST) -> list[ast.AST]:
    """Split a product into its parts. A divisor b becomes the part 1 / b."""
    match tree:
        case ast.BinOp(left, ast.Mult(), right):
            return multiplicands_of(left) + multiplicands_of(right)
        case ast.BinOp(left, ast.Div(), right):
            return [*multiplicands_of(left), ast.BinOp(ast.Constant(1), ast.Div(), right)]
    return [tree]


def uses_covariate(tree: ast.AST, parameters: Values) -> bool:
    """Say whether an expression has any variable besides the parameters and pi."""
    functions = [part.func for part in ast.walk(tree) if isinstance(part, ast.Call)]
    for part in ast.walk(tree):
        is_function = part in functions
        if isinstance(part, ast.Name) and not is_function and part.id not in (*parameters, "pi"):
            return True
    return False


def names_used_as_numbers(tree: ast.AST) -> set[str]:
    """List an expression's variables, other than in a comparison with a level, or as an index."""
    if isinstance(tree, ast.Name):
        return {tree.id}
    if level_comparison(tree):
        return set()
    if isinstance(tree, ast.Subscript) and isinstance(tree.slice, ast.Name):
        return names_used_as_numbers(tree.value)
    parts = tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree)
    return {name for part in parts for name in names_used_as_numbers(part)}


@dataclass(frozen=True)
class ModelTerm:
    text: str  # as it was written
    product: Expression  # with C(g) as g
    declared: frozenset[str]  # the names in C()

    @cached_property
    def multiplicands(self) -> list[Expression]:
        return [
            replace(self.product, text=ast.unparse(tree), tree=tree)
            for tree in multiplicands_of(self.product.tree)
        ]

    def factors(
        self, level_counts: dict[str, int], text_names: Collection[str], parameters: Values
    ) -> list[str]:
        """Name the multiplicands that are factors. `level_counts` is of categorical covariates."""
        parts = self.multiplicands
        written = [part.text for part in parts]
        covariates = sum(uses_covariate(part.tree, parameters) for part in parts)

        def is_factor(name: str) -> bool:
            if name in self.declared or name in text_names:
                return True
            if name not in level_counts:
                return False
            if len(parts) == 1:
                return True
            # In g * g and 2 * g the codes are scores, and two levels are an indicator already.
            return level_counts[name] > 2 and covariates > 1 and written.count(name) == 1

        return [name for name in dict.fromkeys(written) if is_factor(name)]
