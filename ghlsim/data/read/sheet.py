"""A file's table as columns of cells, whatever its format. No cell has a type yet.

Decoding the text in a typed file, a column at a time.

One stray byte then affects only its own column, and only if that column is used.
"""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ghlsim.data.read.notation import duration_text
from ghlsim.errors import GhlsimError, Message, Option, abridged
from ghlsim.support.arrays import Floats, Ints
from ghlsim.support.text import GUESSED_ENCODING, on_one_line

# A library that reads text in this encoding never fails, and leaves each byte recoverable.
BYTE_FOR_BYTE = "latin1"
EXACT = 2**53  # whole numbers from here on would merge as floats, so they are kept as text
NEVER_COMPUTED = "#UNCOMPUTED!"  # it stands for a workbook's formula that has no value


class Decoded(NamedTuple):
    texts: list[str]
    note: str = ""
    problem: str = ""


def _is_known(encoding: str) -> bool:
    try:
        codecs.lookup(encoding)
    except LookupError:
        return False
    return True


@dataclass(frozen=True)
class Decoder:
    chosen: str | None  # by the user
    declared: str | None = None  # by the file

    def decode(self, texts: Sequence[bytes]) -> Decoded:
        encodings = [self.chosen] if self.chosen else [self.declared or "utf-8", "utf-8"]
        for encoding in filter(_is_known, encodings):
            try:
                return Decoded([text.decode(encoding) for text in texts])
            except UnicodeError:
                continue
        guessed = [text.decode(GUESSED_ENCODING, errors="replace") for text in texts]
        if self.chosen:
            cause = f"is not valid {self.chosen} text."
            return Decoded(guessed, problem=Message(cause, " Check ", Option("encoding"), "."))
        cause = f"is not UTF-8, and was read as {GUESSED_ENCODING}; "
        return Decoded(guessed, note=Message(cause, Option("encoding"), " sets another."))

    def again(self, texts: Sequence[str]) -> Decoded:
        """Decode texts that a library has read byte for byte."""
        return self.decode([text.encode(BYTE_FOR_BYTE) for text in texts])


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say where the file is ambiguous."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    skip_footer: int | None = None
    skip_rows: tuple[int, ...] = ()
    keep_rows: tuple[int, ...] = ()
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()


def _is_number(cell: Any) -> bool:
    if isinstance(cell, bool):
        return False
    if isinstance(cell, int):
        return abs(cell) < EXACT
    return isinstance(cell, Real)


def _text_of(cell: Any) -> str | None:
    if cell is None or cell is pd.NaT or _is_number(cell):
        return None
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, timedelta):
        return duration_text(cell.total_seconds())
    return str(cell)


@dataclass(frozen=True)
class Cells:
    """A column. A cell has text, or a number that the format stored as one, or neither."""

    texts: Any  # a pyarrow array of strings
    numbers: Floats | None = None
    labels: dict[float, str] = field(default_factory=dict)  # of the numbers
    is_factor: bool = False  # as the file declares
    order: tuple[str, ...] = ()  # the factor's levels from the lowest, if it is ordered
    # These are kept until the column is used, as it must otherwise have no effect.
    note: str = ""
    problem: str = ""  # why it cannot be read

    @classmethod
    def unreadable(cls, size: int, problem: str) -> "Cells":
        return cls(pa.nulls(size, pa.string()), problem=problem)

    @classmethod
    def of_numbers(cls, numbers: Floats, labels: dict[float, str] | None = None) -> "Cells":
        return cls(pa.nulls(len(numbers), pa.string()), numbers, labels or {})

    @classmethod
    def of_objects(cls, cells: Sequence[Any]) -> "Cells":
        """Make a column from Python objects of any types, as a worksheet has."""
        texts = [_text_of(cell) for cell in cells]
        numbers = [cell if _is_number(cell) else np.nan for cell in cells]
        return cls(pa.array(texts, pa.string()), np.array(numbers, float))

    def take(self, positions: Ints) -> "Cells":
        if len(positions) == len(self.texts):
            return self
        numbers = None if self.numbers is None else self.numbers[positions]
        return replace(self, texts=self.texts.take(positions), numbers=numbers)


@dataclass(frozen=True)
class Sheet:
    names: list[str]  # which may repeat, or be empty
    columns: list[Cells]
    rows: Ints  # each one's number in the file
    delimiter: str | None = None
    short_rows: tuple[int, ...] = ()  # those at its foot that lack fields, and were padded
    footer_skipped: int = 0  # rows of the file below its last

    def column(self, name: str) -> Cells:
        if self.names.count(name) > 1:
            raise GhlsimError(f"more than one column is named '{name}'. Rename all but one.")
        cells = self.columns[self.names.index(name)]
        if cells.problem:
            raise GhlsimError(f"column '{name}' ", cells.problem)
        return cells

    def without(self, options: ReadOptions) -> "Sheet":
        """Return the sheet without the rows that the user skips."""
        absent = [row for row in options.skip_rows + options.keep_rows if row not in self.rows]
        if absent:
            raise GhlsimError(f"there is no row of data numbered {abridged(absent)}.")
        kept = ~np.isin(self.rows, options.skip_rows)
        if options.skip_footer:
            kept[-options.skip_footer :] = False
        if not kept.any():
            raise GhlsimError("it has no data, besides any rows that are skipped.")
        positions = np.flatnonzero(kept)
        columns = [column.take(positions) for column in self.columns]
        skipped = len(kept) - 1 - int(positions[-1])
        return replace(self, columns=columns, rows=self.rows[positions], footer_skipped=skipped)

    def skipping_from(self, position: int) -> Message:
        """Advise the option that drops this row and all below it."""
        return Message(Option("skip_footer", len(self.rows) - int(position) + self.footer_skipped))


def column_name(cell: Any) -> str:
    return on_one_line(str(cell).replace("\u200b", ""))
