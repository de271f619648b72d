"""A file's rows on their way into a model: which are kept, and why the others are not."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.data.columns.cell_types import CellTypes
from ghlsim.data.columns.variables import Variable, as_condition, as_numbers
from ghlsim.data.formula.expressions import FormulaExpression
from ghlsim.data.formula.tokens import Tokeniser
from ghlsim.data.read.sheet import ReadOptions, Sheet
from ghlsim.errors import GhlsimError, Option, abridged
from ghlsim.support.arrays import Bools, Floats, Ints


@dataclass
class Reading:
    """What became of the file. `check --json` prints these fields."""

    rows: int = 0
    used: int = 0
    dropped: dict[str, int] = field(default_factory=dict)  # how many rows, by the reason
    event: str | None = None
    notes: list[str] = field(default_factory=list)
    factors: dict[str, dict[str, Any]] = field(default_factory=dict)  # their levels and reference

    @property
    def reasons_for_dropping(self) -> str:
        return "; ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())


def listed(rows: Ints) -> str:
    noun = "row" if len(rows) == 1 else "rows"
    return f"{noun} {abridged(rows)}"


class Rows:
    """The rows still in play, and the columns read so far."""

    def __init__(self, sheet: Sheet, options: ReadOptions, reading: Reading) -> None:
        self.sheet = sheet
        self.options = options
        self.reading = reading
        self.types = CellTypes(sheet, options, reading.notes)
        self.names = Tokeniser(sheet.names)
        self.positions = np.arange(len(sheet.rows))  # in the sheet, of the rows in play
        self.variables: dict[str, Variable] = {}
        reading.rows = len(self.positions)
        reading.used = len(self.positions)

    @property
    def numbers(self) -> Ints:
        """The numbers that the rows in play have in the file."""
        return self.sheet.rows[self.positions]

    def expression(self, text: str) -> FormulaExpression:
        return FormulaExpression.of(self.names.split(text), self.names)

    def drop(self, unwanted: Bools, reason: str) -> None:
        count = int(unwanted.sum())
        if count:
            self.reading.dropped[reason] = self.reading.dropped.get(reason, 0) + count
            self.reading.used -= count
            self.positions = self.positions[~unwanted]
            self.variables = {name: x.take(~unwanted) for name, x in self.variables.items()}
        if not len(self.positions):
            raise GhlsimError(f"no rows are left to fit ({self.reading.reasons_for_dropping}).")

    def use(self, columns: Iterable[str]) -> None:
        """Say which columns will be read. Only they have a say in how any of them is."""
        self.types.used_columns = list(dict.fromkeys(columns))

    def _read(self, columns: Iterable[str]) -> None:
        names = dict.fromkeys(columns)
        self.variables = {name: self.types.read(name, self.positions) for name in names}

    def unused_columns(self, besides: Collection[str], most: int) -> pd.DataFrame:
        """Read the other columns, without notes. Any with a gap or a fault is passed over."""
        used = self.types.used_columns
        others = [x for x in self.sheet.names if x and x not in self.variables and x not in besides]
        columns: dict[str, Any] = {}
        for name in others[:most]:
            types = CellTypes(self.sheet, self.options, notes=[], used_columns=[*used, name])
            try:
                variable = types.read(name, self.positions)
            except GhlsimError:
                continue
            if variable.missing.any():
                continue
            if variable.kind == "numbers":
                columns[name] = variable.values
            elif variable.kind != "text" or len(variable.texts.unique()) <= len(self.positions) / 2:
                columns[name] = variable.levels
        return pd.DataFrame(columns, index=self.numbers)

    def _drop_for_missing(self, lacking: dict[str, Bools]) -> Bools:
        """Drop the rows that lack each column in turn, and return which were kept."""
        kept = np.ones(len(self.positions), bool)
        for name, unwanted in lacking.items():
            self.drop(unwanted[kept], f"with {name} missing")
            kept &= ~unwanted
        return kept

    def load(self, expressions: Sequence[FormulaExpression]) -> None:
        """Read the expressions' columns, and drop the rows where a missing one leaves no value."""
        self._read(name for expression in expressions for name in expression.columns)
        lacking = {name: np.zeros(len(self.positions), bool) for name in self.variables}
        for expression in expressions:
            has_no_value = expression.lacks_data(self.variables)
            for name in expression.columns:
                lacking[name] |= has_no_value & self.variables[name].missing
        self._drop_for_missing(lacking)

    def load_columns(self, columns: Iterable[str]) -> None:
        """Read columns from the rows in play, and drop the rows where one is missing."""
        self._read(columns)
        self._drop_for_missing({name: x.missing for name, x in self.variables.items()})

    def filter(self, condition: FormulaExpression) -> None:
        """Keep the rows where the condition is true. As in R, it may be neither true nor false."""
        self._read(condition.columns)
        truth = as_condition(condition(self.variables, self.reading.notes))
        is_unknown = truth.isna()
        is_true = truth.to_numpy(bool, na_value=False)
        if is_true.all():
            self.reading.notes.append("The row filter keeps every row.")
        lacking = {name: is_unknown & x.missing for name, x in self.variables.items()}
        kept = self._drop_for_missing(lacking)
        self.drop(~is_true[kept], "outside the row filter")

    def evaluate(self, what: str, expression: FormulaExpression) -> Floats:
        """Evaluate an expression to a finite number for each row. Errors call it `what`."""
        values = as_numbers(expression(self.variables, self.reading.notes))
        has_right_shape = np.shape(values) in ((), self.positions.shape)
        if not has_right_shape or np.asarray(values).dtype.kind not in "fiub":
            raise GhlsimError(what, " must be one number for each row.")
        numbers = np.broadcast_to(np.asarray(values, float), len(self.positions))
        self.require(np.isfinite(numbers), numbers, what, rule="finite")
        return numbers

    def require(self, holds: Bools, values: Floats, what: str, rule: str) -> None:
        """Unless `holds` in every row, say that `what` must follow `rule`, and name the rows."""
        if holds.all():
            return
        rows = self.numbers[~holds]
        place = f"row {rows[0]}"
        if len(rows) > 1:
            place += f" (also in {listed(rows[1:])})"
        raise GhlsimError(
            what,
            " must be ",
            rule,
            f", but is {values[~holds][0]:g} in {place}. Fix such rows, or leave them out with ",
            Option("where"),
            ".",
        )
