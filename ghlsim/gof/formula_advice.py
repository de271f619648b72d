"""What to write in a formula, to add the term that a test of the mean found missing."""

import re
from collections.abc import Sequence

from ghlsim.glm.curves import Curve

_LEVEL_OR_INDEX = re.compile(r"\[.*\]$")
_MORE_DF = 3  # than a curve has now


def _in_formula(variable: str) -> str:
    if variable.isidentifier():
        return variable
    return f"Q({variable!r})"


def _is_whole_term(column: str) -> bool:
    """Say whether a column's name is an expression that a formula can compute with."""
    return ":" not in column and not _LEVEL_OR_INDEX.search(column)


def advise_spline(name: str, curve: Curve | None, fewest_df: int = 0) -> str:
    """Advise a spline in a covariate, which is more flexible than any curve that it has now."""
    if curve is not None:
        df = max(fewest_df, len(curve.columns) + _MORE_DF)
        spline = f"bs({_in_formula(curve.name)}, df={df})"
        return f"Give {curve.name} a more flexible curve: put {spline} in place of its terms."
    if not _is_whole_term(name):
        return f"The effect of {name} is not a straight line. Give its covariates splines."
    return (
        f"Put a spline, as bs({name}, df={fewest_df}), in place of {name}. If the plot shows a "
        "step, a cycle or a single bend, a simpler term may do."
    )


def advise_product(
    first: int, second: int, term: str, columns: Sequence[str], curves: Sequence[Curve]
) -> str:
    """Advise adding the product of two columns, which `term` describes."""
    for curve in curves:
        if first in curve.columns and second in curve.columns:
            return advise_spline(curve.name, curve)

    # A factor or a spline takes the place of one of its columns.
    factors = [_LEVEL_OR_INDEX.sub("", columns[k]) for k in (first, second)]
    if first == second and _is_whole_term(columns[first]):
        term += f" (in a formula, I({columns[first]}**2))"
    elif factors[0] != factors[1] and not any(":" in columns[k] for k in (first, second)):
        term += f" (in a formula, {factors[0]}:{factors[1]})"
    return f"Add {term} if it makes sense, or transform a covariate in it."
