"""From a formula's terms to the design matrix. patsy codes the factors and names the columns."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.data.evaluation import Factor, FormulaExpression
from ghlsim.data.formula import MAX_COLUMNS, Formula
from ghlsim.data.rows import Rows
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, abridged, brief

MAX_VALUES = 100_000_000  # rows × columns
_LIKE_MISSING = {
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
}


def note_levels(rows: Rows, name: str, levels: pd.Categorical) -> None:
    names, notes = [str(level) for level in levels.categories], rows.reading.notes
    folded = Counter(level.casefold() for level in names)
    if alike := [level for level in names if folded[level.casefold()] > 1]:
        notes.append(f"{name} has levels that differ only in case: {abridged(alike)}.")
    if (lone := np.flatnonzero(np.bincount(levels.codes) == 1)).size:
        places = (
            f"{brief(names[k])} in row {rows.numbers[(levels.codes == k).argmax()]}"
            for k in lone[:5]
        )
        rest = f" and {len(lone) - 5:,} more" * (len(lone) > 5)
        notes.append(
            f"{name} has levels that occur only once, and may be typing errors: "
            f"{', '.join(places)}{rest}."
        )
    for level in names:
        if (
            level.casefold() in _LIKE_MISSING or level.startswith("#")
        ) and level not in rows.options.not_missing:
            notes.append(
                Message(
                    f"{name} has the level {brief(level)}. If it means missing, give ",
                    Option("missing", level),
                    ".",
                )
            )


def _value(rows: Rows, expression: FormulaExpression, whole_levels: bool) -> Floats | Factor:
    value = expression(rows.variables, rows.reading.notes, whole_levels)
    if isinstance(value, Variable):
        if value.objection:
            raise GhlsimError(value.objection)
        value = value.values if value.kind == "numbers" else Factor(value.levels)
    if isinstance(value, np.ndarray) and value.dtype == bool and value.ndim == 1:
        value = Factor(pd.Categorical.from_codes(value.astype(np.int8), [False, True]))
    if isinstance(value, Factor):
        count = len(value.levels.categories)
        if count > MAX_COLUMNS:
            raise GhlsimError(
                f"{expression.label} has {count:,} levels; a factor may have {MAX_COLUMNS}."
            )
        if value.levels.categories.dtype.kind == "O" and len(expression.columns) == 1:
            note_levels(rows, expression.columns[0], value.levels)
        return value
    if (
        not isinstance(value, np.ndarray)
        or value.shape[:1] != rows.positions.shape
        or value.dtype.kind not in "fb"
    ):
        raise GhlsimError(f"the term {expression.label} must have a value for each row.")
    finite = np.isfinite(value).reshape(len(value), -1)
    rows.require(
        np.asarray(finite.all(axis=1)),
        value.reshape(finite.shape).sum(axis=1),
        f"the term {expression.label}",
        "finite",
    )
    return value


def _require_size(columns: int, rows: int, exact: bool) -> None:
    if columns > MAX_COLUMNS or columns * rows > MAX_VALUES:
        raise GhlsimError(
            f"the design would have {'' if exact else 'at least '}{columns:,} columns and {rows:,} "
            f"rows; the limits are {MAX_COLUMNS} columns and {MAX_VALUES:,} values. Fit fewer "
            "terms."
        )


def _least_width(value: Floats | Factor) -> int:
    return len(value.levels.categories) - 1 if isinstance(value, Factor) else value[0].size


def _for_patsy(value: Floats | Factor) -> Any:
    if not isinstance(value, Factor):
        return value
    if value.contrast is None:
        return value.levels
    return C(np.asarray(value.levels, object), value.contrast, value.levels.categories.tolist())


def _factors(info: Any) -> dict[str, dict[str, Any]]:
    """Each factor's levels and, where it is coded against one, its reference."""
    found: dict[str, dict[str, Any]] = {}
    for subterm in (subterm for subterms in info.term_codings.values() for subterm in subterms):
        for factor, contrast in subterm.contrast_matrices.items():
            levels = [str(level) for level in info.factor_infos[factor].categories]
            entry = found.setdefault(factor.name(), {"levels": levels, "reference": None})
            if all(suffix.startswith("[T.") for suffix in contrast.column_suffixes):
                entry["reference"] = levels[int((~contrast.matrix.any(axis=1)).argmax())]
    return found


def design_matrix_of(rows: Rows, formula: Formula) -> tuple[Floats, list[str]]:
    factors = list(dict.fromkeys(factor for term in formula.terms for factor in term))
    # A numeric factor's whole levels read 2 if the formula names it once, and otherwise 2.0.
    values = {
        x: _value(rows, x, all(formula.mentions[name] <= 1 for name in x.columns)) for x in factors
    }
    n = len(rows.positions)
    _require_size(
        sum(math.prod(_least_width(values[x]) for x in term) for term in formula.terms), n, False
    )
    if not formula.terms:
        if not formula.intercept:
            raise GhlsimError("the formula has no terms.")
        return np.ones((n, 1)), ["Intercept"]
    data = {factor.label: _for_patsy(value) for factor, value in values.items()}
    terms = [patsy.Term([patsy.LookupFactor(x.label) for x in term]) for term in formula.terms]
    keep_all = patsy.NAAction(NA_types=[])
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT] * formula.intercept + terms], lambda: iter([data]), 0, keep_all
        )
        _require_size(len(info.column_names), n, True)
        design = np.asarray(patsy.build_design_matrices([info], data, keep_all)[0])
    except (GhlsimError, MemoryError):
        raise
    except Exception:  # patsy has many errors for a contrast that does not suit its factor
        contrasted = [
            x.label
            for x, value in values.items()
            if isinstance(value, Factor) and value.contrast is not None
        ]
        raise GhlsimError(
            f"cannot code {abridged(contrasted or data)}. Check the contrast, as in C(site, "
            "Treatment('South'))."
        ) from None
    rows.reading.factors = _factors(info)
    for name, entry in rows.reading.factors.items():
        if len(entry["levels"]) == 1:
            rows.reading.notes.append(f"{name} has only one level in these rows, and so no effect.")
    return design, list(info.column_names)
