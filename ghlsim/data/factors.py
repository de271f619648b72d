"""The functions that make a factor: patsy's C, with the arguments of R's factor, and R's cut."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from ghlsim.data.functions import MAX_COLUMNS
from ghlsim.data.values import Factor, as_numbers, no_level
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.validation import whole_number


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
