"""A file's rows on their way into a model: which are kept, and why the others are not."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ghlsim.advice import Option
from ghlsim.array_types import Bools, Floats
from ghlsim.data.columns import Columns
from ghlsim.data.formula import FUNCTIONS, Names
from ghlsim.data.reader import RawTable, ReadOptions
from ghlsim.errors import GhlsimError, abridged, brief


@dataclass
class Reading:
    """What became of the file's rows."""

    rows: int
    used: int
    dropped: dict[str, int] = field(default_factory=dict)
    event: str | None = None
    notes: list[str] = field(default_factory=list)


@contextmanager
def evaluating(what: str, names: Names) -> Iterator[None]:
    """patsy and pandas raise many kinds of error for a mistyped expression."""
    try:
        with np.errstate(all="ignore"):
            yield
    except GhlsimError:
        raise
    except Exception as error:
        cause = (
            str(getattr(error, "message", error))
            .split("\n")[0]
            .replace("Error evaluating factor: ", "")
        )
        raise GhlsimError(
            "cannot evaluate ", what, f": {names.restore(cause).rstrip('.')}."
        ) from None


class Rows:
    """The rows still in play, and the columns read so far."""

    def __init__(self, table: RawTable, options: ReadOptions) -> None:
        self.columns = Columns(table, options)
        self.names = Names(table.cells.columns)
        self.frame = pd.DataFrame(index=table.cells.index)
        self.reading = Reading(len(self.frame), len(self.frame), notes=table.notes)

    def drop(self, unwanted: Any, reason: str) -> None:
        if count := int(unwanted.sum()):
            self.reading.dropped[reason] = self.reading.dropped.get(reason, 0) + count
            self.reading.used -= count
            self.frame = self.frame[~unwanted]
        if not len(self.frame):
            reasons = "; ".join(f"{n:,} {why}" for why, n in self.reading.dropped.items())
            raise GhlsimError(f"no rows are left to fit ({reasons or 'the file has none'}).")

    def load(self, text: str, factors: str) -> None:
        """Read the columns in `text`, and drop the rows where one is missing."""
        identifiers = self.names.named_in(text)
        for name in identifiers:
            declared = re.search(rf"\bC\(\s*{name}\s*[,)]", factors) is not None
            self.frame[name] = self.columns.read(self.names.used[name], self.frame.index, declared)
        for name in identifiers:
            self.drop(self.frame[name].isna(), f"with {self.names.used[name]} missing")

    def is_text(self, identifier: str) -> bool:
        return identifier in self.frame and self.frame[identifier].dtype.kind not in "fiu"

    def filter(self, where: str, formula: str) -> None:
        text = self.names.rewrite(where)
        if re.search(r"(?<![=!<>])=(?!=)", re.sub(r"'[^']*'|\"[^\"]*\"", "", text)):
            raise GhlsimError("write == to compare values in the row filter.")
        # A column that is compared with text is text.
        compared = re.findall(r"(_c\d+_)\s*(?:[=!]=|(?:not )?in\s*[(\[])\s*['\"]", text)
        self.load(text, formula + "".join(f" C({name})" for name in compared))
        for name in compared:
            if not self.is_text(name):
                raise GhlsimError(
                    f"{self.names.used[name]} holds numbers: drop the filter's quotes."
                )
        with evaluating("the row filter", self.names):
            kept = self.frame.eval(text, engine="python")
        if not isinstance(kept, pd.Series) or kept.dtype.kind != "b":
            raise GhlsimError('the row filter must be a condition on columns, such as "age > 30".')
        self.drop(~kept, "outside the row filter")

    def numbers(self, what: str, text: str) -> Floats:
        for name in self.names.named_in(text):
            if self.is_text(name) and text.strip() == name:
                example = brief(self.frame[name].iloc[0])
                raise GhlsimError(
                    what, f" must be numbers, but {self.names.used[name]} has {example}."
                )
        with evaluating(what, self.names):
            values = patsy.EvalEnvironment([FUNCTIONS]).eval(
                text, inner_namespace=patsy.builtins.__dict__ | dict(self.frame.items())
            )
            numbers = np.broadcast_to(np.asarray(values, dtype=float), len(self.frame))
        self.require(np.isfinite(numbers), numbers, what, "finite")
        return numbers

    def require(self, holds: Bools, values: Floats, what: str, rule: str) -> None:
        if not holds.all():
            rows = self.frame.index[~holds]
            more = (
                f" (also in {'row' if len(rows) == 2 else 'rows'} {abridged(rows[1:])})"
                if len(rows) > 1
                else ""
            )
            raise GhlsimError(
                what,
                " must be ",
                rule,
                f", but is {values[~holds][0]:g} in row {rows[0]}{more}. "
                "Mend such rows, or leave them out with ",
                Option("where"),
                ".",
            )
