"""The terms of a setting's model, as written."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from ghlsim.study.model.expressions import Expression, Values, level_comparison, parse_tree
from ghlsim.study.model.nodes import Node


@dataclass(frozen=True)
class Term:
    text: str
    product: Expression  # with C(g) as g
    declared: frozenset[str]  # the names in C()

    @cached_property
    def multiplicands(self) -> list[Expression]:
        return [
            replace(self.product, text=ast.unparse(tree), tree=tree)
            for tree in _multiplicands(self.product.tree)
        ]


def _multiplicands(tree: ast.AST) -> list[ast.AST]:
    match tree:
        case ast.BinOp(left, ast.Mult(), right):
            return _multiplicands(left) + _multiplicands(right)
        case ast.BinOp(left, ast.Div(), right):
            return [*_multiplicands(left), ast.BinOp(ast.Constant(1), ast.Div(), right)]
    return [tree]


def names_in(tree: ast.AST) -> set[str]:
    called = [part.func for part in ast.walk(tree) if isinstance(part, ast.Call)]
    return {x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and x not in called} - {"pi"}


def taken_as_numbers(tree: ast.AST) -> set[str]:
    """The names, other than in a comparison with a level."""
    if isinstance(tree, ast.Name):
        return {tree.id}
    parts = tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree)
    return set() if level_comparison(tree) else set().union(*map(taken_as_numbers, parts))


def _term(node: Node, names: Collection[str]) -> Term:
    text, tree = parse_tree(node)
    marked = re.compile(r"\b(?:C|factor)\( ?(\w+) ?\)")
    found = [marked.fullmatch(ast.unparse(part)) for part in _multiplicands(tree)]
    declared = [match[1] for match in found if match]
    if len(declared) != len(re.findall(r"\b(?:C|factor) ?\(", text)):
        raise node.error("C() takes a name, and stands alone or in a product, as in x * C(g).")
    product = Expression.parse(replace(node, value=marked.sub(r"\1", text)), names, factors=True)
    return Term(text, product, frozenset(declared))


def _summands(node: Node, parameters: Values) -> list[Node]:
    """`dose + age` is two terms, as in any model formula. In brackets it is their sum."""
    text, tree = parse_tree(node)
    parts: list[tuple[bool, ast.expr]] = []  # whether each is added
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        if tree.col_offset or (not parts and tree.end_col_offset != len(text.encode())):
            break
        parts.insert(0, (isinstance(tree.op, ast.Add), tree.right))
        tree = tree.left
    written = [(added, ast.get_source_segment(text, x), x) for added, x in [(True, tree), *parts]]
    if parts and any(pair[:2] in [(True, "0"), (False, "1"), (True, "-1")] for pair in written):
        raise node.error(
            f"for no intercept, give 'intercept: false'. For one column, write [{text}]."
        )
    terms = [x for added, x, part in written if added and names_in(part) - parameters.keys()]
    if len(terms) < 2:
        return [node]
    if len(terms) < sum(x != "1" for _, x, _ in written):
        raise node.error(f"list the terms, as in [x, z]. For one column, write [{text}].")
    return [replace(node, value=x) for x in terms]


def parse_terms(node: Node, parameters: Values, names: Collection[str]) -> tuple[Term, ...]:
    items = node.items() if isinstance(node.value, list) else _summands(node, parameters)
    return tuple(_term(item, names) for item in items)


def factors_in(
    term: Term, levels: dict[str, int], text: Collection[str], fixed: Values
) -> list[str]:
    """The multiplicands that are factors. `levels` counts those of each categorical covariate."""
    parts = term.multiplicands
    written = [part.text for part in parts]
    varying = sum(bool(names_in(part.tree) - fixed.keys()) for part in parts)

    def is_factor(name: str) -> bool:
        if name in term.declared or name in text or (name in levels and len(parts) == 1):
            return True
        # In g * g and 2 * g the codes are scores, and two levels are an indicator already.
        return levels.get(name, 0) > 2 and varying > 1 and written.count(name) == 1

    return [name for name in dict.fromkeys(written) if is_factor(name)]
