"""A file's rows on their way into a model: which are kept, and why the others are not."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ghlsim.advice import Option
from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.data.cell_types import CellTypes
from ghlsim.data.evaluation import FormulaExpression, as_condition, as_numbers
from ghlsim.data.sheet import ReadOptions, Sheet
from ghlsim.data.tokens import Tokeniser
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, abridged


@dataclass
class Reading:
    """What became of the file."""

    rows: int = 0
    used: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    event: str | None = None
    notes: list[str] = field(default_factory=list)
    factors: dict[str, dict[str, Any]] = field(default_factory=dict)  # their levels and reference


def listed(rows: Ints) -> str:
    return f"{'row' if len(rows) == 1 else 'rows'} {abridged(rows)}"


class Rows:
    """The rows still in play, and the columns read so far."""

    def __init__(self, sheet: Sheet, options: ReadOptions, reading: Reading) -> None:
        self.sheet, self.options, self.reading = sheet, options, reading
        self.types, self.names = CellTypes(sheet, options, reading.notes), Tokeniser(sheet.names)
        self.positions = np.arange(len(sheet.rows))
        self.variables: dict[str, Variable] = {}
        reading.rows = reading.used = len(self.positions)

    @property
    def numbers(self) -> Ints:
        """Of the rows in the file."""
        return self.sheet.rows[self.positions]

    def expression(self, text: str) -> FormulaExpression:
        return FormulaExpression.of(self.names.split(text), self.names)

    def drop(self, unwanted: Bools, reason: str) -> None:
        if count := int(unwanted.sum()):
            self.reading.dropped[reason] = self.reading.dropped.get(reason, 0) + count
            self.reading.used -= count
            self.positions = self.positions[~unwanted]
            self.variables = {name: x.take(~unwanted) for name, x in self.variables.items()}
        if not len(self.positions):
            reasons = "; ".join(f"{n:,} {why}" for why, n in self.reading.dropped.items())
            raise GhlsimError(f"no rows are left to fit ({reasons}).")

    def load(self, expressions: Iterable[FormulaExpression]) -> None:
        self.load_columns(name for expression in expressions for name in expression.columns)

    def load_columns(self, columns: Iterable[str]) -> None:
        """Read them from the rows in play, and drop the rows where one is missing."""
        names = list(dict.fromkeys(columns))
        self.variables = {name: self.types.read(name, self.positions) for name in names}
        for name in names:
            self.drop(self.variables[name].missing, f"with {name} missing")

    def filter(self, where: str) -> None:
        condition = self.expression(where)
        self.load([condition])
        kept = as_condition(condition(self.variables, self.reading.notes))
        if kept.all():
            self.reading.notes.append("The row filter keeps every row.")
        self.drop(~kept, "outside the row filter")

    def evaluate(self, what: str, expression: FormulaExpression) -> Floats:
        values = as_numbers(expression(self.variables, self.reading.notes))
        if (
            np.shape(values) not in ((), self.positions.shape)
            or np.asarray(values).dtype.kind not in "fiub"
        ):
            raise GhlsimError(what, " must be one number for each row.")
        numbers = np.broadcast_to(np.asarray(values, float), len(self.positions))
        self.require(np.isfinite(numbers), numbers, what, "finite")
        return numbers

    def require(self, holds: Bools, values: Floats, what: str, rule: str) -> None:
        if not holds.all():
            rows = self.numbers[~holds]
            more = f" (also in {listed(rows[1:])})" if len(rows) > 1 else ""
            raise GhlsimError(
                what,
                " must be ",
                rule,
                f", but is {values[~holds][0]:g} in row {rows[0]}{more}. "
                "Mend such rows, or leave them out with ",
                Option("where"),
                ".",
            )
