"""The functions that make a factor: patsy's C, with the arguments of R's factor, and R's cut."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import patsy
from pandas.arrays import BooleanArray

from ghlsim.data.columns.variables import Factor, Variable, as_numbers, no_level
from ghlsim.data.formula.vocabulary import OF_ALL_ROWS, OF_EACH_ROW
from ghlsim.errors import GhlsimError, abridged, brief, whole_number
from ghlsim.support.arrays import Floats

MAX_COLUMNS = 500  # of a design
MAX_VALUES = 100_000_000  # its rows × columns
_HIGHEST_DEGREE = 20
CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")}
# How to call those that take more than one column of numbers.
USAGE = {
    "log": "log(x) or log(x, 2)",
    "round": "round(x) or round(x, 1)",
    **{name: f"{name}(x, z)" for name in ("minimum", "pmin", "maximum", "pmax")},
    "min": "min(x) for a column's least value, or min(x, z) for each row's",
    "max": "max(x) for a column's greatest value, or max(x, z) for each row's",
    "quantile": "quantile(x, 0.9)",
    "poly": "poly(x, 2) or poly(x, 2, raw = TRUE)",
    "scale": "scale(x) or scale(x, center = TRUE, scale = FALSE)",
    "bs": "bs(x, df=4), with a df of at least its degree, which is 3",
    **{name: f"{name}(x, df=4, constraints='center')" for name in ("cr", "cc")},
    "te": "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "C": "C(g), C(g, Treatment('b')) or factor(g, levels = c(1, 2), labels = c('a', 'b'))",
    "cut": "cut(x, 3) or cut(x, c(-Inf, 10, 20, Inf), right = FALSE)",
    **{name: f"{name}(x > 2, a, b), where a and b are numbers" for name in ("ifelse", "where")},
    "as.Date": "as.Date('2024-07-01'), with no format",
    "Treatment": "Treatment('South')",
}


def require_size(columns: int, rows: int, exact: bool = True) -> None:
    """Refuse a design, or a part of one, that would be too large."""
    if columns > MAX_COLUMNS or columns * rows > MAX_VALUES:
        width = f"{columns:,}" if exact else f"at least {columns:,}"
        raise GhlsimError(
            f"the design would have {width} columns and {rows:,} rows; the limits are "
            f"{MAX_COLUMNS} columns and {MAX_VALUES:,} values. Fit fewer terms."
        )


def _poly(x: Floats, degree: Any = 1, *, raw: Any = False) -> Floats:
    """Make the columns of R's poly: orthonormal polynomials or, with `raw`, the powers."""
    if np.ndim(degree):
        raise GhlsimError("poly takes one column and a degree, as in poly(x, 2).")
    highest = min(_HIGHEST_DEGREE, len(np.unique(x)) - 1)
    degree = whole_number("the degree of poly", degree, 1, highest)
    if raw:
        return np.vander(x, degree + 1, increasing=True)[:, 1:]
    standardised = (x - x.mean()) / x.std()
    basis, triangle = np.linalg.qr(np.vander(standardised, degree + 1, increasing=True))
    basis *= np.sign(triangle.diagonal())  # as in R, each has a positive leading coefficient
    return basis[:, 1:]


def _require_spline_size(x: Floats, df: Any, knots: Any) -> None:
    if df is not None:
        columns = whole_number("the df of a spline", df, 1, 10**18)
    else:
        columns = np.size(knots)
    require_size(columns, len(x), exact=False)


def _b_spline(x: Floats, df: Any = None, knots: Any = None, degree: Any = 3, **more: Any) -> Any:
    _require_spline_size(x, df, knots)
    degree = whole_number("the degree of bs", degree, 0, _HIGHEST_DEGREE)
    return patsy.bs(x, df, knots, degree, **more)


def _cubic_spline(spline: Callable[..., Any]) -> Callable[..., Any]:
    def checked(x: Floats, df: Any = None, knots: Any = None, *others: Any, **more: Any) -> Any:
        _require_spline_size(x, df, knots)
        return spline(x, df, knots, *others, **more)

    return checked


def _tensor_product(*bases: Floats, **more: Any) -> Any:
    columns = math.prod(basis[0].size for basis in bases)
    require_size(columns - 1, len(bases[0]), exact=False)  # a constraint may remove one
    return patsy.te(*bases, **more)


def _scale(x: Floats, center: Any = True, rescale: Any = True, ddof: Any = 0, **more: Any) -> Any:
    """Evaluate patsy's scale, whose `rescale` R calls `scale`."""
    rescale = more.pop("scale", rescale)
    if center not in (True, False) or rescale not in (True, False):
        raise GhlsimError("scale takes TRUE or FALSE. For other values, write I((x - 5) / 2).")
    return patsy.standardize(x, center=center, rescale=rescale, ddof=ddof, **more)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **OF_EACH_ROW,
    **OF_ALL_ROWS,
    "poly": _poly,
    "center": patsy.center,
    "standardize": _scale,
    "scale": _scale,
    "bs": _b_spline,
    "cr": _cubic_spline(patsy.cr),
    "cc": _cubic_spline(patsy.cc),
    "te": _tensor_product,
}


def _levels_of(data: Any, whole_levels: bool) -> pd.Categorical:
    if isinstance(data, Factor):
        return data.levels
    if isinstance(data, BooleanArray):
        return pd.Categorical(data.to_numpy(bool))
    if not isinstance(data, Variable):
        return pd.Categorical(data)
    found = data.levels
    is_whole = found.categories.dtype.kind == "f" and (found.categories % 1 == 0).all()
    if is_whole and whole_levels:
        return found.rename_categories([int(level) for level in found.categories])
    return found


def _relabelled(name: str, found: pd.Categorical, labels: Any) -> pd.Categorical:
    count = len(found.categories)
    if not isinstance(labels, list) or len(labels) != count or len(set(labels)) != count:
        raise GhlsimError(
            f"give {count} different labels, for the levels of {name}: "
            f"{abridged(map(brief, found.categories.tolist()))}."
        )
    return found.rename_categories(pd.Index([str(label) for label in labels], object))


def factor(
    data: Any,
    contrast: Any = None,
    levels: list[Any] | None = None,
    *,
    labels: Any = None,
    whole_levels: bool,
) -> Factor:
    """Evaluate C(data, contrast, levels). With `whole_levels`, a level reads 2, and not 2.0."""
    name = data.name if isinstance(data, Variable) else "the factor"
    found = _levels_of(data, whole_levels)
    if isinstance(contrast, list) and not any(isinstance(row, list) for row in contrast):
        raise GhlsimError(f"name the levels, as in factor({name}, levels = c(...)).")

    if levels:
        for level in levels:
            if level not in found.categories:
                raise no_level(name, level, found.categories.tolist())
        unlisted = [level for level in found.categories if level not in levels]
        if unlisted:
            raise GhlsimError(
                f"the levels given for {name} leave out {abridged(map(brief, unlisted))}."
            )
        found = found.reorder_categories(levels)
    if labels is not None:
        found = _relabelled(name, found, labels)

    # In a factor of text, a whole number picks the reference by its position.
    reference = getattr(contrast, "reference", None)
    count = len(found.categories)
    is_numeric = found.categories.dtype.kind in "fi"
    is_position = not is_numeric and isinstance(reference, int) and -count <= reference < count
    if reference is not None and not is_position and reference not in found.categories:
        raise no_level(name, reference, found.categories.tolist())
    return Factor(found, contrast)


def cut(
    x: Any, breaks: Any, labels: Any = None, *, include_lowest: bool = False, right: bool = True
) -> Factor:
    """Evaluate R's cut. `breaks` is the ends of the intervals, or a number of equal ones."""
    numbers = as_numbers(x)
    if isinstance(breaks, list):
        ends = np.sort(np.array(breaks, float))
    else:
        count = whole_number("the number of intervals in cut", breaks, 2, MAX_COLUMNS)
        low, high = np.nanmin(numbers), np.nanmax(numbers)
        ends = np.linspace(low, high, count + 1)
        ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000  # R's margin

    codes = np.searchsorted(ends, numbers, side="left" if right else "right") - 1
    if include_lowest and right:
        codes[numbers == ends[0]] = 0
    elif include_lowest:
        codes[numbers == ends[-1]] = len(ends) - 2
    is_outside = (codes < 0) | (codes >= len(ends) - 1)
    if is_outside.any():
        raise GhlsimError(
            f"the value {numbers[is_outside][0]:g} lies in none of the intervals of cut. Start its "
            "breaks with -Inf, and end them with Inf."
        )

    layout = "({:g},{:g}]" if right else "[{:g},{:g})"
    names = [layout.format(low, high) for low, high in pairwise(ends)]
    found = pd.Categorical.from_codes(codes, pd.Index(names, object))
    if labels is not None:
        found = _relabelled("cut", found, labels)
    return Factor(found.remove_unused_categories())
