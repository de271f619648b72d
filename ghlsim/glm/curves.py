"""The variables that a model enters as curves: by several columns, as a spline or a polynomial.

A test that works along a covariate should work along such a variable, and not along its columns.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints

_LEVEL_OR_INDEX = re.compile(r"\[[^\]]*\](?=:|$)")
_QUOTED_NAME = re.compile(r"""Q\("([^"]*)"\)|Q\('([^']*)'\)|`([^`]*)`""")
_PLAIN_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*+(?!\(|\s*=[^=])")  # no function or keyword


@dataclass(frozen=True)
class Curve:
    """A variable of a single fit, and the columns of the design that are made from it alone."""

    name: str
    columns: tuple[int, ...]
    values: Floats  # for each row

    def of_rows(self, rows: Ints | Bools) -> "Curve":
        return replace(self, values=self.values[rows])


def _variables_in(column: str, known: Collection[str]) -> set[str]:
    """Find the variables that a column's name mentions, as `age` in `bs(age, df=4)[2]`."""
    if column in known:
        return {column}
    text = _LEVEL_OR_INDEX.sub("", column)
    mentioned = ["".join(groups) for groups in _QUOTED_NAME.findall(text)]
    mentioned += _PLAIN_NAME.findall(_QUOTED_NAME.sub("", text))
    return {name for name in mentioned if name in known}


def find_curves(
    columns: Sequence[str], known: Collection[str], numbers_of: Callable[[str], Floats | None]
) -> tuple[Curve, ...]:
    """Find the curves of a design that a formula made from the `known` variables.

    `numbers_of` gives a variable's value in each row, or None if it is not a number.
    """
    columns_of = defaultdict(list)
    for position, column in enumerate(columns):
        variables = _variables_in(column, known)
        if len(variables) == 1 and not column.startswith("C("):
            columns_of[variables.pop()].append(position)

    curves = []
    for name, positions in columns_of.items():
        if len(positions) == 1:
            continue
        values = numbers_of(name)
        if values is not None and np.isfinite(values).all():
            curves.append(Curve(name, tuple(positions), values))
    return tuple(curves)
