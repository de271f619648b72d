"""From a formula's terms to the design matrix. patsy codes the factors and names the columns."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import patsy
from pandas.arrays import BooleanArray
from patsy.builtins import C

from ghlsim.data.columns.variables import Factor, Variable, as_numbers
from ghlsim.data.formula.expressions import FormulaExpression
from ghlsim.data.formula.functions import MAX_COLUMNS, require_size
from ghlsim.data.formula.terms import Formula
from ghlsim.data.frame.rows import Rows
from ghlsim.errors import GhlsimError, Message, Option, abridged, brief
from ghlsim.glm.user.source import Parts
from ghlsim.support.arrays import Floats

_LIKE_MISSING = (
    "?",
    "??",
    "-",
    "--",
    "*",
    "missing",
    "unknown",
    "n.a.",
    "n/a",
    "nan",
    "na",
    "null",
)


def note_odd_levels(rows: Rows, name: str, levels: pd.Categorical) -> None:
    """Point out a factor's levels that may be typing errors, or marks of a missing value."""
    names = [str(level) for level in levels.categories]
    notes = rows.reading.notes

    spellings = Counter(level.casefold() for level in names)
    alike = [level for level in names if spellings[level.casefold()] > 1]
    if alike:
        notes.append(f"{name} has levels that differ only in case: {abridged(alike)}.")

    lone_codes = np.flatnonzero(np.bincount(levels.codes) == 1)
    if lone_codes.size:
        codes, first_positions = np.unique(levels.codes, return_index=True)
        first_rows = dict(zip(codes, rows.numbers[first_positions], strict=True))
        places = [f"{brief(names[code])} in row {first_rows[code]}" for code in lone_codes]
        notes.append(
            f"{name} has levels that occur only once, and may be typing errors: "
            f"{abridged(places, most=5)}."
        )

    for level in names:
        looks_missing = level.casefold() in _LIKE_MISSING or level.startswith("#")
        if looks_missing and level not in rows.options.not_missing:
            cause = f"{name} has the level {brief(level)}."
            notes.append(
                Message(cause, " If it means missing, give ", Option("missing", level), ".")
            )


def _check_factor(rows: Rows, expression: FormulaExpression, factor: Factor) -> None:
    categories = factor.levels.categories
    if len(categories) > MAX_COLUMNS:
        raise GhlsimError(
            f"{expression.label} has {len(categories):,} levels; a factor may have {MAX_COLUMNS}."
        )
    if categories.dtype.kind == "O" and len(expression.columns) == 1:
        note_odd_levels(rows, expression.columns[0], factor.levels)


def _check_numbers(rows: Rows, expression: FormulaExpression, value: Any) -> None:
    term = f"the term {expression.label}"
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fb"
    if not is_numeric or value.shape[:1] != rows.positions.shape:
        raise GhlsimError(f"{term} must have a value for each row.")
    by_row = value.reshape(len(value), -1)  # a spline has several columns
    is_finite = np.asarray(np.isfinite(by_row).all(axis=1))
    rows.require(is_finite, values=by_row.sum(axis=1), what=term, rule="finite")


def _value(rows: Rows, expression: FormulaExpression, whole_levels: bool) -> Floats | Factor:
    """Evaluate one part of a term, as numbers or as a factor."""
    value = expression(rows.variables, rows.reading.notes, whole_levels)
    if isinstance(value, Variable):
        if value.objection:
            raise GhlsimError(value.objection)
        value = value.values if value.kind == "numbers" else Factor(value.levels)
    if isinstance(value, BooleanArray):
        numbers = as_numbers(value)
        rows.require(~value.isna(), numbers, f"the term {expression.label}", rule="true or false")
        value = Factor(pd.Categorical.from_codes(numbers.astype(np.int8), [False, True]))
    if isinstance(value, Factor):
        _check_factor(rows, expression, value)
    else:
        _check_numbers(rows, expression, value)
    return value


def _count_columns(formula: Formula, values: dict[FormulaExpression, Floats | Factor]) -> int:
    """Count the design's columns, or stop once they are too many.

    patsy's own count takes minutes for an interaction of twelve factors. A term stands for the
    contrasts of each subset of its factors, times its numeric parts, unless another term has those.
    """
    counted: set[tuple[frozenset[FormulaExpression], ...]] = set()  # numeric parts, and factors
    if formula.intercept:
        counted.add((frozenset(), frozenset()))
    columns = len(counted)
    for term in formula.terms:
        parts = {part: values[part] for part in term}
        levels = {p: len(x.levels.categories) for p, x in parts.items() if isinstance(x, Factor)}
        widths = {p: x[0].size for p, x in parts.items() if not isinstance(x, Factor)}
        width = math.prod(widths.values())
        # A factor of one level adds no columns, but costs patsy as much time as any other.
        own_columns = width * math.prod(max(count, 2) for count in levels.values())
        if own_columns > MAX_COLUMNS:
            return own_columns
        for size in range(len(levels) + 1):
            for subset in itertools.combinations(levels, size):
                key = (frozenset(widths), frozenset(subset))
                if key not in counted:
                    counted.add(key)
                    columns += width * math.prod(levels[part] - 1 for part in subset)
        if columns > MAX_COLUMNS:
            break
    return columns


def _for_patsy(value: Floats | Factor) -> Any:
    if not isinstance(value, Factor):
        return value
    if value.contrast is None:
        return value.levels
    levels = value.levels.categories.tolist()
    return C(np.asarray(value.levels, object), contrast=value.contrast, levels=levels)


def _describe_factors(design_info: Any) -> dict[str, dict[str, Any]]:
    """List each factor's levels and, where it is coded against one, its reference."""
    factors: dict[str, dict[str, Any]] = {}
    for subterm in itertools.chain.from_iterable(design_info.term_codings.values()):
        for factor, contrast in subterm.contrast_matrices.items():
            levels = [str(level) for level in design_info.factor_infos[factor].categories]
            entry = factors.setdefault(factor.name(), {"levels": levels, "reference": None})
            if all(suffix.startswith("[T.") for suffix in contrast.column_suffixes):
                has_no_column = ~contrast.matrix.any(axis=1)
                entry["reference"] = levels[int(has_no_column.argmax())]
    return factors


def _coded_by_patsy(
    formula: Formula, values: dict[FormulaExpression, Floats | Factor], n: int
) -> tuple[Floats, Any]:
    """Return the design matrix, and patsy's description of it."""
    data = {part.label: _for_patsy(value) for part, value in values.items()}
    terms = [patsy.INTERCEPT] if formula.intercept else []
    for term in formula.terms:
        terms.append(patsy.Term([patsy.LookupFactor(part.label) for part in term]))
    keep_all_rows = patsy.NAAction(NA_types=[])
    try:
        design_info = patsy.design_matrix_builders(
            [terms], data_iter_maker=lambda: iter([data]), eval_env=0, NA_action=keep_all_rows
        )[0]
        require_size(len(design_info.column_names), n)
        design = patsy.build_design_matrices([design_info], data, NA_action=keep_all_rows)[0]
    except (GhlsimError, MemoryError):
        raise
    except Exception:  # patsy has many errors for a contrast that does not suit its factor
        contrasted = [
            part.label
            for part, value in values.items()
            if isinstance(value, Factor) and value.contrast is not None
        ]
        raise GhlsimError(
            f"cannot code {abridged(contrasted or data)}. Check the contrast, as in C(site, "
            "Treatment('South'))."
        ) from None
    return np.asarray(design), design_info


def design_matrix_of(rows: Rows, formula: Formula) -> tuple[Floats, dict[Parts, tuple[str, ...]]]:
    """Return the design matrix of the rows in play, and the names of each term's columns."""
    n = len(rows.positions)
    values = {}
    numeric_columns = 0
    for part in formula.term_parts:
        # A numeric factor's whole levels read 2 if the formula names it once, and otherwise 2.0.
        named_once = all(formula.mentions[name] <= 1 for name in part.columns)
        value = _value(rows, part, whole_levels=named_once)
        values[part] = value
        if not isinstance(value, Factor):  # many splines must not all be built first
            numeric_columns += value[0].size
            require_size(numeric_columns, n, exact=False)

    require_size(_count_columns(formula, values), n, exact=False)
    if not formula.terms:
        if not formula.intercept:
            raise GhlsimError("the formula has no terms.")
        return np.ones((n, 1)), {(): ("Intercept",)}

    design, design_info = _coded_by_patsy(formula, values, n)
    rows.reading.factors.update(_describe_factors(design_info))
    for name, entry in rows.reading.factors.items():
        if len(entry["levels"]) == 1:
            rows.reading.notes.append(f"{name} has only one level in these rows, and so no effect.")
    codes = {part.label: part.code for part in values}
    terms = {}
    for term, place in design_info.term_slices.items():
        parts = tuple(codes[factor.name()] for factor in term.factors)
        terms[parts] = tuple(design_info.column_names[place])
    return design, terms
