"""Reading the `terms` of a setting's fit."""

import ast
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ghlsim.study.model.expressions import Expression, Values, parse_tree
from ghlsim.study.model.fit_terms import ModelTerm, multiplicands_of, uses_covariate
from ghlsim.study.model.nodes import Node

_DECLARED_FACTOR = re.compile(r"\b(?:C|factor)\( ?(\w+) ?\)")


class Summand(NamedTuple):
    is_added: bool  # or else subtracted
    text: str
    tree: ast.expr


def _parse_term(node: Node, names: Collection[str]) -> ModelTerm:
    text, tree = parse_tree(node)
    declared = []
    for part in multiplicands_of(tree):
        match = _DECLARED_FACTOR.fullmatch(ast.unparse(part))
        if match:
            declared.append(match[1])
    if len(declared) != len(re.findall(r"\b(?:C|factor) ?\(", text)):
        raise node.error("C() takes a name, and stands alone or in a product, as in x * C(g).")
    undeclared = replace(node, value=_DECLARED_FACTOR.sub(r"\1", text))
    product = Expression.parse(undeclared, names, allows_factors=True)
    return ModelTerm(text, product, frozenset(declared))


def _summands(text: str, tree: ast.expr) -> list[Summand]:
    """Split an expression at its + and − signs, but not at those in brackets."""

    def summand(is_added: bool, part: ast.expr) -> Summand:
        return Summand(is_added, ast.get_source_segment(text, part) or "", part)

    # The tree has no brackets, but a sum in them does not start at the text's first character.
    from_the_right: list[Summand] = []
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        ends_early = not from_the_right and tree.end_col_offset != len(text.encode())
        if tree.col_offset > 0 or ends_early:
            break
        from_the_right.append(summand(isinstance(tree.op, ast.Add), tree.right))
        tree = tree.left
    return [summand(True, tree), *reversed(from_the_right)]


def _removes_intercept(summand: Summand) -> bool:
    if summand.is_added:
        return summand.text in ("0", "-1")
    return summand.text == "1"


def _split_formula(node: Node, parameters: Values) -> list[Node]:
    """Take `dose + age` as two terms, as in any model formula. In brackets it is their sum."""
    text, tree = parse_tree(node)
    summands = _summands(text, tree)
    if len(summands) > 1 and any(map(_removes_intercept, summands)):
        raise node.error(
            f"for no intercept, give 'intercept: false'. For one column, write [{text}]."
        )
    terms = [x.text for x in summands if x.is_added and uses_covariate(x.tree, parameters)]
    if len(terms) < 2:
        return [node]
    besides_intercept = [x for x in summands if x.text != "1"]
    if len(terms) < len(besides_intercept):
        raise node.error(f"list the terms, as in [x, z]. For one column, write [{text}].")
    return [replace(node, value=term) for term in terms]


def parse_terms(node: Node, parameters: Values, names: Collection[str]) -> tuple[ModelTerm, ...]:
    items = node.items() if isinstance(node.value, list) else _split_formula(node, parameters)
    return tuple(_parse_term(item, names) for item in items)
