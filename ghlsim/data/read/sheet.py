"""A file's table as columns of cells under its header, in any format. No cell has a type yet.

A typed file's text is decoded a column at a time, so one stray byte affects only its own column,
and only if that column is used.

In a text file or a worksheet, the header must be found. `wanted` is the user's formula and options
as one text. The header is the row with most of the names that occur in it.
"""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import pairwise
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
HEADER_WITHIN = 50  # rows of the top
FOOTER_WITHIN = 20  # rows of the bottom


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


class NumberedRow(NamedTuple):
    number: int  # in the file, from 1
    cells: list[Any]


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.search(r"[^\W\d]", cell))


def _reads_as_number(cell: Any) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[\d.,]*\d\s*", str(cell)))


def count_mentions(cells: list[Any], wanted: str) -> int:
    """Count the cells that are names which occur in `wanted`. A number counts only if quoted."""
    count = 0
    for name in {column_name(cell) for cell in cells}:
        if not name or name not in wanted:
            continue
        if _is_word(name):
            pattern = rf"(?<!\w){re.escape(name)}(?!\w)"
        else:
            pattern = rf"""`{re.escape(name)}`|Q\(["']{re.escape(name)}["']\)"""
        if re.search(pattern, wanted):
            count += 1
    return count


def filled_width(cells: list[Any]) -> int:
    """Count the cells up to the last one that holds anything."""
    for width in range(len(cells), 0, -1):
        cell = cells[width - 1]
        if not isinstance(cell, str) or cell.strip():
            return width
    return 0


def header_position(rows: list[NumberedRow], wanted: str, header_row: int | None) -> int:
    if not rows:
        raise GhlsimError("it is empty.")
    if header_row is not None:
        for position, row in enumerate(rows):
            if row.number == header_row:
                return position
        raise GhlsimError(
            f"row {header_row} is empty or past the end. Check ", Option("header_row"), "."
        )

    def merit(position: int) -> tuple[int, int]:
        cells = rows[position].cells
        return count_mentions(cells, wanted), sum(map(_is_word, cells))

    best = max(range(min(len(rows), HEADER_WITHIN)), key=merit)
    header = rows[best].cells
    if count_mentions(header, wanted) == 0 and any(map(_reads_as_number, header)):
        raise GhlsimError(
            "it seems to have no header: none of its first rows names the model's columns. Add a "
            "first row with the columns' names. A name that is a number needs backticks: `2020`."
        )
    return best


def header_names(rows: list[NumberedRow], position: int, notes: list[str]) -> list[str]:
    header = rows[position]
    if position > 0:
        notes.append(f"The header is row {header.number}; the rows above it were skipped.")
    return [column_name(cell) for cell in header.cells[: filled_width(header.cells)]]


def _are_row_numbers(names: list[str]) -> bool:
    if not all(name.isdecimal() and len(name) < 20 for name in names):
        return False
    return all(int(a) < int(b) for a, b in pairwise(names))


def _are_row_names(names: list[str], quoted: bool) -> bool:
    """Recognise row names. Other numbers could be data, in rows that a decimal comma has split."""
    if len(set(names)) < len(names):
        return False
    return quoted or any(map(_is_word, names)) or _are_row_numbers(names)


def _with_unnamed_columns(
    names: list[str], header_fields: int, body: list[NumberedRow], quoted: bool, notes: list[str]
) -> list[str]:
    """Add an empty name for each column that the rows have, and the header does not name."""
    width = len(names)
    longer_rows = sum(len(row.cells) > width and filled_width(row.cells) > width for row in body)
    if longer_rows == 0:
        return names
    all_longer = all(len(row.cells) > width for row in body) and longer_rows > len(body) / 2
    first_fields = [str(row.cells[0]) for row in body]

    if header_fields > width:  # the header ends in empty fields
        if all_longer and names[0] and _are_row_numbers(first_fields):
            raise GhlsimError(
                "its last column has no name, and its first numbers the rows, so the names may "
                "have slipped to the left. Give each column its name."
            )
        return names + [""] * (header_fields - width)
    if not all_longer or any(filled_width(row.cells) > width + 1 for row in body):
        return names
    if not _are_row_names(first_fields, quoted):
        raise GhlsimError(
            f"the rows have {width + 1} fields, but the header has {width}. Add the name that it "
            "lacks, or check ",
            Option("delimiter"),
            " and ",
            Option("header_row"),
            ".",
        )
    # R's write.table gives the row names no header.
    notes.append(
        "The header has one name fewer than the rows, so their first field is taken as a row name."
    )
    return ["", *names]


def _require_even_rows(rows: list[NumberedRow], width: int, header_number: int) -> None:
    for row in rows:
        is_long = len(row.cells) > width and filled_width(row.cells) > width
        if len(row.cells) < width or is_long:
            raise GhlsimError(
                f"row {row.number} has {len(row.cells)} fields, but the header in row "
                f"{header_number} has {width}. Fix it, drop it with ",
                Option("skip_rows", row.number),
                ", or check ",
                Option("delimiter"),
                " and ",
                Option("header_row"),
                ".",
            )


def _with_width(cells: list[Any], width: int) -> list[Any]:
    if len(cells) == width:
        return cells
    return (cells + [""] * width)[:width]


def sheet_of(
    rows: list[NumberedRow],
    wanted: str,
    options: ReadOptions,
    notes: list[str],
    delimiter: str | None = None,
    quoted: bool = False,
) -> Sheet:
    """Turn rows into columns under their header. `quoted` says if the rows start with a quote."""
    position = header_position(rows, wanted, options.header_row)
    header_number = rows[position].number
    names = header_names(rows, position, notes)
    body = rows[position + 1 :]
    if not body:
        raise GhlsimError(f"it has no data under the header in row {header_number}.")

    # The rows that the user skips stay in the sheet for now, but may have any shape.
    end = max(len(body) - (options.skip_footer or 0), 0)
    kept = [row for row in body[:end] if row.number not in options.skip_rows]
    names = _with_unnamed_columns(names, len(rows[position].cells), kept, quoted, notes)
    width = len(names)

    # Short rows at the foot are refused later, since a total above them should be reported first.
    short_rows: list[int] = []
    while len(kept) > 1 and len(kept[-1].cells) < width and len(short_rows) < FOOTER_WITHIN:
        short_rows.append(kept.pop().number)
    _require_even_rows(kept, width, header_number)

    columns = []
    for cells in zip(*(_with_width(row.cells, width) for row in body), strict=True):
        if delimiter:
            columns.append(Cells(pa.array(cells, pa.string())))
        else:
            columns.append(Cells.of_objects(cells))
    row_numbers = np.array([row.number for row in body])
    return Sheet(names, columns, row_numbers, delimiter, tuple(short_rows))
