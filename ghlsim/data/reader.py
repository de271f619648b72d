"""CSV, TSV, Excel and Parquet files as columns of cells, however they were saved."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.advice import Message, Option
from ghlsim.errors import GhlsimError, abridged, unknown
from ghlsim.text import GUESSED_ENCODING, decode

MAX_BYTES = 200_000_000
MAX_EXCEL_BYTES = 30_000_000
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SUMMARY_WORDS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b:?", re.I)

NumberedCells = list[tuple[int, list[Any]]]  # each row's number in the file, and its cells


@dataclass(frozen=True)
class ReadOptions:
    """What a user can say where the file is ambiguous."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_footer: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


@dataclass(frozen=True)
class RawTable:
    cells: pd.DataFrame  # indexed by the row's number in the file; names may repeat
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)


def _name(cell: Any) -> str:
    return " ".join(str(cell).replace("\u200b", "").split())


def _mentions(cells: list[Any], wanted: str) -> int:
    """How many of the cells are names that occur in the user's formula and options."""
    names = {_name(cell) for cell in cells if isinstance(cell, str) and re.search(r"[^\W\d]", cell)}
    found = (n for n in names if n in wanted and re.search(rf"(?<!\w){re.escape(n)}(?!\w)", wanted))
    return sum(1 for _ in found)


def _filled(cells: list[Any]) -> int:
    """The position of the last cell that holds anything."""
    for position in range(len(cells), 0, -1):
        if not isinstance(cells[position - 1], str) or cells[position - 1].strip():
            return position
    return 0


def _split(text: str, delimiter: str, most: int | None = None) -> NumberedCells:
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in itertools.islice(reader, most):
            if reader.line_num > number and sum(cell.count(delimiter) for cell in cells) >= len(
                cells
            ):
                swallowed = max(cells, key=len).split("\n")[1:-1]
                # Whole rows inside one cell are the work of a stray quote, not a long comment.
                if most is None and any(
                    line.count(delimiter) >= len(cells) - 1 for line in swallowed
                ):
                    raise csv.Error
            if _filled(cells):
                rows.append((number, cells))
            number = reader.line_num + 1
    except csv.Error:
        if most is None:
            raise GhlsimError(
                f"row {number} opens a quote that it does not close. Mend it."
            ) from None
    return rows


def _guess_delimiter(text: str, wanted: str) -> str:
    def merit(delimiter: str) -> tuple[bool, int, float]:
        rows = [cells for _, cells in _split(text[:500_000], delimiter, 200)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        names = max((_mentions(cells, wanted) for cells in rows[:50] if len(cells) > 1), default=0)
        return width > 1 and names > 0, names if delimiter != " " else 0, count * (width > 1)

    return max(_DELIMITERS, key=merit)


def _header_position(rows: NumberedCells, wanted: str, header_row: int | None) -> int:
    if header_row is not None:
        for position, (number, _) in enumerate(rows):
            if number == header_row:
                return position
        raise GhlsimError(
            f"row {header_row} is empty or past the end. Check ", Option("header_row"), "."
        )

    def merit(position: int) -> tuple[int, int]:
        cells = rows[position][1]
        words = sum(isinstance(c, str) and bool(re.search(r"[^\W\d]", c)) for c in cells)
        return _mentions(cells, wanted), words

    return max(range(min(len(rows), 50)), key=merit)


def _without_footer(body: NumberedCells, skip_footer: int | None) -> NumberedCells:
    if skip_footer is not None:
        return body[: max(len(body) - skip_footer, 0)]
    for back, (number, cells) in enumerate(body[:-4:-1], start=1):
        for k, cell in enumerate(cells):
            is_summary = isinstance(cell, str) and _SUMMARY_WORDS.fullmatch(cell.strip())
            if is_summary and all(row[k : k + 1] != [cell] for _, row in body[:-back]):
                raise GhlsimError(
                    f"row {number} looks like a summary ({cell.strip()!r}). Drop it with ",
                    Option("skip_footer", back),
                    ", or keep it with ",
                    Option("skip_footer", 0),
                    ".",
                )
    return body


def _frame(
    rows: NumberedCells, wanted: str, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    if not rows:
        raise GhlsimError("it is empty.")
    position = _header_position(rows, wanted, options.header_row)
    header_number, header = rows[position]
    body = _without_footer(rows[position + 1 :], options.skip_footer)
    if not body:
        raise GhlsimError(f"it has no data under the header in row {header_number}.")
    if position:
        notes.append(f"The header is row {header_number}; the rows above it were skipped.")
    names = [_name(cell) for cell in header[: _filled(header)]]
    if all(_filled(cells) == len(names) + 1 for _, cells in body) and all(
        cells[0] == str(k) for k, (_, cells) in enumerate(body, start=1)
    ):
        names.insert(0, "")  # R's write.table gives its row numbers no header
    width = len(names)
    for back, (number, cells) in zip(range(len(body), 0, -1), body, strict=True):
        if len(cells) < width or (len(cells) > width and _filled(cells) > width):
            remedy = (
                Option("skip_footer", back)
                if back <= 5
                else Message(Option("delimiter"), " or ", Option("header_row"))
            )
            raise GhlsimError(
                f"row {number} has {len(cells)} fields, but the header in row {header_number} has "
                f"{width}. Mend the row, or use ",
                remedy,
                ".",
            )
    numbers = [number for number, _ in body]
    return pd.DataFrame([cells[:width] for _, cells in body], numbers, names, dtype=object)


def _read_text(content: bytes, wanted: str, options: ReadOptions) -> RawTable:
    text, encoding = decode(content, options.encoding)
    notes: list[str] = []
    if encoding == GUESSED_ENCODING and options.encoding is None:
        notes.append(
            Message(
                "The file is not UTF-8, and was read as cp1252; ",
                Option("encoding"),
                " sets another.",
            )
        )
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        options.delimiter or "", options.delimiter
    )
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's convention
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _guess_delimiter(text, wanted)
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise GhlsimError(Option("delimiter"), " must be one character, 'tab' or 'space'.")
    return RawTable(_frame(_split(text, delimiter), wanted, options, notes), delimiter, notes)


def _read_excel(content: bytes, wanted: str, options: ReadOptions) -> RawTable:
    if len(content) > MAX_EXCEL_BYTES:
        raise GhlsimError(f"a workbook may have {MAX_EXCEL_BYTES // 10**6} MB. Save it as CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other things unread
            book = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False
            )
    except Exception:  # each engine has its own errors
        raise GhlsimError("it is not a readable Excel workbook. Save it as .xlsx or CSV.") from None
    sheets = {
        str(name): [row for row in enumerate(sheet.to_numpy().tolist(), start=1) if _filled(row[1])]
        for name, sheet in book.items()
    }
    if options.sheet is None:
        scores = {
            name: max((_mentions(cells, wanted) for _, cells in rows[:50]), default=-1)
            for name, rows in sheets.items()
        }
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            raise GhlsimError(
                f"the data could be on the sheets {abridged(best)}. Give ", Option("sheet"), "."
            )
    elif options.sheet not in sheets:
        raise GhlsimError(unknown("sheet", options.sheet, sheets))
    chosen = options.sheet or best[0]
    notes = [f"The sheet '{chosen}' was read."] if len(sheets) > 1 else []
    return RawTable(_frame(sheets[chosen], wanted, options, notes), None, notes)


def _read_parquet(content: bytes) -> RawTable:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except (OSError, ValueError):
        raise GhlsimError("it is a damaged Parquet file. Save it again.") from None
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    return RawTable(frame.rename(columns=_name).set_axis(range(1, len(frame) + 1)))


def read_table(path: Path, wanted: str, options: ReadOptions) -> RawTable:
    """The content decides the format. `wanted` is text naming columns, which finds the header."""
    if not path.is_file():
        raise GhlsimError(
            "it is a folder, not a file." if path.is_dir() else "there is no such file."
        )
    if path.stat().st_size > MAX_BYTES:
        raise GhlsimError(
            f"a data file may have {MAX_BYTES // 10**6} MB. Fit larger data in Python."
        )
    content = path.read_bytes()
    if content.startswith(b"PAR1\x15"):
        return _read_parquet(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_excel(content, wanted, options)
    return _read_text(content, wanted, options)
