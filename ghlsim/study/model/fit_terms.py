"""The terms of a setting's model, and which of their parts are factors."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from ghlsim.study.model.expressions import Expression, Values, level_comparison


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
    """List an expression's variables, other than in a comparison with a level."""
    if isinstance(tree, ast.Name):
        return {tree.id}
    if level_comparison(tree):
        return set()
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
