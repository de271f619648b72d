"""CSV and its relatives. pyarrow reads a plain file, and Python's csv module any other."""

import csv
import io
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv as arrow_csv

from ghlsim.data.read.sheet import (
    HEADER_WITHIN,
    Cells,
    NumberedRow,
    ReadOptions,
    Sheet,
    count_mentions,
    filled_width,
    header_names,
    header_position,
    sheet_of,
)
from ghlsim.errors import GhlsimError, Message, Option
from ghlsim.support.text import GUESSED_ENCODING, decode

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_BYTES = 500_000
_NUMBER = re.compile(r"\s*-?[\d.,]*\d\s*")
_NUMBER_OR_MISSING = re.compile(rf"{_NUMBER.pattern}|\s*(NA|\.)?\s*")

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_FIRST_LOOK = 200  # rows


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Say whether a record's lines are rows of their own, after a stray quote or a ditto mark.

    The alternative is a real cell with line breaks in it. Then at most one line looks like a whole
    row: one with all the fields, and with numbers where the record has them.
    """
    numeric_places = [k for k, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
    whole_rows = 0
    for line in lines:
        fields = line.split(delimiter)
        if len(fields) < len(cells):
            continue
        if all(_NUMBER_OR_MISSING.fullmatch(fields[k]) for k in numeric_places):
            whole_rows += 1
    return whole_rows > 1


def _split(text: str, delimiter: str, first_look: bool = False) -> list[NumberedRow]:
    """Split text into its rows that are not empty. A first look is short, and refuses nothing."""
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text.replace("\t", " "), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    number = 1
    lines: list[str] = []  # split only if a record spans several
    usual_limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        for cells in itertools.islice(reader, _FIRST_LOOK if first_look else None):
            if reader.line_num > number and not first_look:
                lines = lines or text.split("\n")
                if _swallows_rows(lines[number - 1 : reader.line_num], cells, delimiter):
                    raise csv.Error
            if filled_width(cells):
                rows.append(NumberedRow(number, cells))
            number = reader.line_num + 1
    except csv.Error:
        if not first_look:
            raise GhlsimError(
                f"row {number} opens a quote that it does not close, as a ditto mark does. Fix it."
            ) from None
    finally:
        csv.field_size_limit(usual_limit)  # it holds for the whole process
    return rows


class DelimiterMerit(NamedTuple):
    """How well a delimiter splits a file. An earlier field counts for more."""

    finds_header: bool  # a row that names the model's columns, and is as wide as most
    names_found: int
    even_rows: int


def _merit(delimiter: str, text: str, wanted: str) -> DelimiterMerit:
    rows = [row.cells for row in _split(text[:_HEAD_BYTES], delimiter, first_look=True)]
    if not rows:
        return DelimiterMerit(finds_header=False, names_found=0, even_rows=0)
    usual_width, even_rows = Counter(map(len, rows)).most_common(1)[0]
    top = rows[:HEADER_WITHIN]
    names_found = max((count_mentions(cells, wanted) for cells in top if len(cells) > 1), default=0)
    # A header may be one short, where the rows have names.
    full_rows = [cells for cells in top if len(cells) in (usual_width, usual_width - 1)]
    header_is_full = any(count_mentions(cells, wanted) == names_found for cells in full_rows)
    return DelimiterMerit(
        finds_header=usual_width > 1 and names_found > 0 and header_is_full,
        names_found=0 if delimiter == " " else names_found,  # spaces find words in any title
        even_rows=even_rows if usual_width > 1 else 0,
    )


def _find_delimiter(text: str, wanted: str, options: ReadOptions) -> tuple[str, str]:
    """Return the text without Excel's line that declares a delimiter, and the delimiter."""
    delimiter = options.delimiter or ""
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]  # its line break stays, so that rows keep their numbers
    if not delimiter:
        delimiter = max(_DELIMITERS, key=lambda candidate: _merit(candidate, text, wanted))
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise GhlsimError(Option("delimiter"), " must be one character, 'tab' or 'space'.")
    return text, delimiter


def _has_odd_bytes(content: bytes) -> bool:
    """Look for what pyarrow would read in another way than the csv module does."""
    if any(mark in content for mark in (b"\0", b"\x1a", b' "', b"\r\r")):
        return True
    return content.count(b"\r") != content.count(b"\r\n")


def _has_an_empty_row(table: pa.Table) -> bool:
    for k in range(table.num_columns):
        table = table.filter(pc.equal(pc.utf8_trim_whitespace(table[k]), ""))
    return len(table) > 0


def _read_body(content: bytes, start: int, delimiter: str, width: int) -> pa.Table | None:
    """Read the content from byte `start` as strings, if each of its lines is one row of data."""
    end = len(content)
    while content[end - 1] in b"\r\n":
        end -= 1
    names = [str(k) for k in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[start:end]),
        arrow_csv.ReadOptions(column_names=names, block_size=2**22),
        arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in content),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    lines = content.count(b"\n", start, end) + 1
    if len(table) != lines or _has_an_empty_row(table):
        return None
    return table


def read_plain(content: bytes, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet | None:
    """Read UTF-8 with one full row on each line under the header. For any other, return None."""
    if options.encoding or _has_odd_bytes(content):
        return None
    head = content[: content.rfind(b"\n", 0, _HEAD_BYTES) + 1]
    header_notes: list[str] = []
    try:
        text, _ = decode(head, "utf-8-sig")
        text, delimiter = _find_delimiter(text, wanted, options)
        rows = _split(text, delimiter, first_look=True)
        position = header_position(rows, wanted, options.header_row)
        header = rows[position]
        names = header_names(rows, position, header_notes)
        if delimiter == " " or not delimiter.isascii():
            return None
        if len(names) < len(header.cells) or len(rows) <= HEADER_WITHIN:
            return None
        lines_above = head.split(b"\n", header.number)[: header.number]
        start = sum(len(line) + 1 for line in lines_above)
        table = _read_body(content, start, delimiter, width=len(names))
    except (GhlsimError, pa.ArrowException):  # the other reader words the errors
        return None
    if table is None:
        return None
    notes += header_notes
    row_numbers = np.arange(len(table)) + header.number + 1
    return Sheet(names, [Cells(column) for column in table.columns], row_numbers, delimiter)


def read_any(content: bytes, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet:
    """Read delimited text in any encoding and layout, more slowly than `read_plain` does."""
    text, encoding = decode(content, options.encoding)
    if encoding == GUESSED_ENCODING and options.encoding is None:
        cause = "The file is not UTF-8, and was read as cp1252; "
        notes.append(Message(cause, Option("encoding"), " sets another."))
    text, delimiter = _find_delimiter(text, wanted, options)
    last_line = text.rstrip().rpartition("\n")[2]
    rows = _split(text, delimiter)
    return sheet_of(rows, wanted, options, notes, delimiter, quoted=last_line.startswith('"'))
