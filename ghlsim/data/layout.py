"""Finding the header and the body among the rows of a text file or a worksheet."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ghlsim.advice import Option
from ghlsim.data.sheet import Cells, ReadOptions, Sheet, column_name
from ghlsim.errors import GhlsimError

NumberedCells = list[tuple[int, list[Any]]]  # each row's number in the file, and its cells
HEADER_WITHIN = 50  # rows of the top
FOOTER_WITHIN = 20


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.search(r"[^\W\d]", cell))


def mentions(cells: list[Any], wanted: str) -> int:
    """How many of the cells are names that occur in the user's formula and options."""
    names = {column_name(cell) for cell in cells if _is_word(cell)}
    return sum(
        n in wanted and bool(re.search(rf"(?<!\w){re.escape(n)}(?!\w)", wanted)) for n in names
    )


def filled(cells: list[Any]) -> int:
    """The position of the last cell that holds anything."""
    for position in range(len(cells), 0, -1):
        if not isinstance(cells[position - 1], str) or cells[position - 1].strip():
            return position
    return 0


def header_position(rows: NumberedCells, wanted: str, header_row: int | None) -> int:
    if not rows:
        raise GhlsimError("it is empty.")
    if header_row is not None:
        for position, (number, _) in enumerate(rows):
            if number == header_row:
                return position
        raise GhlsimError(
            f"row {header_row} is empty or past the end. Check ", Option("header_row"), "."
        )
    merits = [
        (mentions(cells, wanted), sum(map(_is_word, cells))) for _, cells in rows[:HEADER_WITHIN]
    ]
    position = merits.index(max(merits))
    cells = rows[position][1]
    if not merits[position][0] and any(
        re.fullmatch(r"\s*[-+]?[\d.,]*\d\s*", str(cell)) for cell in cells
    ):
        raise GhlsimError(
            "it seems to have no header: none of its first rows names the model's columns. Add a "
            "first row with the columns' names."
        )
    return position


def header_names(rows: NumberedCells, position: int, notes: list[str]) -> list[str]:
    number, header = rows[position]
    if position:
        notes.append(f"The header is row {number}; the rows above it were skipped.")
    return [column_name(cell) for cell in header[: filled(header)]]


def _has_row_names(body: NumberedCells, width: int, quoted: bool) -> bool:
    """R's write.table gives them no header."""
    if not all(filled(cells) == width + 1 for _, cells in body):
        return False
    first = [str(cells[0]) for _, cells in body]
    if all(name.isdecimal() for name in first) and all(int(a) < int(b) for a, b in pairwise(first)):
        return True
    return quoted and len(set(first)) == len(first)


def sheet_of(
    rows: NumberedCells,
    wanted: str,
    options: ReadOptions,
    notes: list[str],
    delimiter: str | None = None,
    quoted: bool = False,
) -> Sheet:
    """`quoted` says whether the rows start with a quote."""
    position = header_position(rows, wanted, options.header_row)
    names, body = header_names(rows, position, notes), rows[position + 1 :]
    if not body:
        raise GhlsimError(f"it has no data under the header in row {rows[position][0]}.")
    end = max(len(body) - (options.skip_footer or 0), 0)
    judged = [row for row in body[:end] if row[0] not in options.skip_rows]
    if judged and _has_row_names(judged, len(names), quoted):
        notes.append(
            "The header has one name fewer than the rows, so their first field is taken as a row "
            "name."
        )
        names.insert(0, "")
    width, short = len(names), list[int]()
    while len(judged) > 1 and len(judged[-1][1]) < width and len(short) < FOOTER_WITHIN:
        short.append(judged.pop()[0])  # a total above them may be the first thing to report
    for number, cells in judged:
        if len(cells) < width or (len(cells) > width and filled(cells) > width):
            raise GhlsimError(
                f"row {number} has {len(cells)} fields, but the header in row {rows[position][0]} "
                f"has {width}. Mend it, drop it with ",
                Option("skip_rows", number),
                ", or check ",
                Option("delimiter"),
                " and ",
                Option("header_row"),
                ".",
            )
    padded = (cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body)
    by_column = zip(*padded, strict=True)
    columns = [
        Cells(pa.array(cells, pa.string())) if delimiter else Cells.of_objects(cells)
        for cells in by_column
    ]
    return Sheet(names, columns, np.array([number for number, _ in body]), delimiter, tuple(short))
