"""A scenario's sample sizes and numbers of groups, which may be expressions, and `skip`."""

import ast
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import Values, constant, parse_tree, uses_covariate, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.parameter_keys import plain_parameters


class Size(NamedTuple):
    """A level of `n` or of `groups`."""

    value: int
    expression: str | None

    @property
    def name(self) -> str:
        return self.expression or str(self.value)


class Sizes(NamedTuple):
    n: Size
    groups: Size


def is_expression(item: Node) -> bool:
    """Say whether a level has a variable in it. Plain arithmetic is only a number."""
    return isinstance(item.value, str) and uses_covariate(parse_tree(item)[1], parameters={})


def read_sizes(node: Node, values: Values, low: int, high: int) -> tuple[Size, ...]:
    """Read the levels. An expression is rounded down, and `skip` may yet drop one out of range."""

    def size(item: Node) -> Size:
        if not is_expression(item):
            return Size(whole(item, {}, low, high), expression=None)
        return Size(math.floor(constant(item, values) + 1e-9), " ".join(item.text().split()))

    return node.distinct(size)


def _require_range(node: Node, size: Size, low: int, high: int, place: str) -> None:
    if not low <= size.value <= high:
        raise node.error(
            f"{size.name} is {size.value:,} in {place}, but must be from {low} to {high:,}. Change "
            "it, or leave such cells out with 'skip'."
        )


def sizes_of(
    label: str,
    keys: dict[str, Node],
    levels: Values,
    *,
    n: Node,
    groups: Node,
    skip: Sequence[Node],
    absent: Values,
) -> Iterator[Sizes]:
    """Yield a scenario's n and groups, where no condition skips them.

    `absent` has values that no comparison holds for, for the factors that only others have.
    """
    for rows in read_sizes(n, plain_parameters(keys, levels), 3, limits.ROWS):
        values = plain_parameters(keys, {"n": float(rows.value), **levels})
        for count in read_sizes(groups, values, 2, MAX_GROUPS):
            known = {**absent, **values, "groups": float(count.value)}
            if any(constant(_as_condition(condition), known) for condition in skip):
                continue
            _require_range(n, rows, 3, limits.ROWS, place=label)
            _require_range(groups, count, 2, MAX_GROUPS, place=f"{label} at n = {rows.value}")
            yield Sizes(rows, count)


def _as_condition(node: Node) -> Node:
    """Refuse what is not true or false, such as a number or a bare name."""
    text, tree = parse_tree(node)
    if not isinstance(tree, ast.Compare | ast.BoolOp | ast.UnaryOp):
        raise node.error(f"'{text}' is not a condition. Write one such as groups <= d + 1.")
    return node
