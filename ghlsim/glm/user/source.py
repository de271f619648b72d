"""What a model was made from: its formula's terms, and the table that its rows are in."""

import keyword
from dataclasses import dataclass, field

import pandas as pd

MOST_UNUSED = 100  # columns that are looked at, for an exposure or a grouping
Parts = tuple[str, ...]  # a term, as the codes that a formula joins by colons; () is the intercept


def in_formula(name: str) -> str:
    """Write a column's name so that a formula takes it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})"


@dataclass(frozen=True, kw_only=True)
class ModelSource:
    formula: str | None = None
    response: str | None = None  # the left side of a formula, if one can be written
    # The names of each term's columns. Without them, each column is a term.
    terms: dict[Parts, tuple[str, ...]] = field(default_factory=dict)
    curves: tuple[str, ...] = ()  # those whose names are code already, as log(x) is
    offsets: tuple[str, ...] = ()  # the terms that are offsets
    predictions: str = "predictions"  # how a formula would name them
    unused: pd.DataFrame = field(default_factory=pd.DataFrame)  # in the model's rows
    log: str = "np.log"  # how a formula takes a logarithm
    row_names: str = "positions, from 0"  # what the rows' labels are
