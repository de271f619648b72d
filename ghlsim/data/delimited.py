"""CSV and its relatives. pyarrow reads a plain file, and Python's csv module any other."""

import csv
import io
import itertools
import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc
from pyarrow import csv as arrow_csv

from ghlsim.advice import Message, Option
from ghlsim.data.layout import (
    HEADER_WITHIN,
    NumberedCells,
    filled,
    header_names,
    header_position,
    mentions,
    sheet_of,
)
from ghlsim.data.sheet import Cells, ReadOptions, Sheet
from ghlsim.errors import GhlsimError
from ghlsim.text import GUESSED_ENCODING, decode

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_BYTES = 500_000
_NUMBER = re.compile(r"\s*-?[\d.,]*\d\s*")


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Whether a record's later lines are rows of their own, after a stray quote or ditto mark."""
    numeric = [k for k, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
    for line in lines[1:]:
        fields = line.split(delimiter)
        if len(fields) >= len(cells) and (
            line is not lines[-1] or any(_NUMBER.fullmatch(fields[k]) for k in numeric)
        ):
            return True
    return False


def _split(text: str, delimiter: str, most: int | None = None) -> NumberedCells:
    """With `most`, only a first look, which tolerates anything."""
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text.replace("\t", " "), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, number, lines = [], 1, list[str]()
    try:
        for cells in itertools.islice(reader, most):
            if most is None and reader.line_num > number:
                lines = lines or text.split("\n")
                if _swallows_rows(lines[number - 1 : reader.line_num], cells, delimiter):
                    raise csv.Error
            if filled(cells):
                rows.append((number, cells))
            number = reader.line_num + 1
    except csv.Error:
        if most is None:
            raise GhlsimError(
                f"row {number} opens a quote that it does not close, as a ditto mark does. Mend it."
            ) from None
    return rows


def _guess_delimiter(text: str, wanted: str) -> str:
    def merit(delimiter: str) -> tuple[bool, int, float]:
        rows = [cells for _, cells in _split(text[:_HEAD_BYTES], delimiter, 200)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        names = max(
            (mentions(cells, wanted) for cells in rows[:HEADER_WITHIN] if len(cells) > 1), default=0
        )
        even = any(
            len(cells) in (width, width - 1) and mentions(cells, wanted) == names
            for cells in rows[:HEADER_WITHIN]
        )
        return (
            width > 1 and names > 0 and even,
            names if delimiter != " " else 0,
            count * (width > 1),
        )

    return max(_DELIMITERS, key=merit)


def _delimited(text: str, wanted: str, options: ReadOptions) -> tuple[str, str]:
    """The text without Excel's line that declares a delimiter, and the delimiter."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        options.delimiter or "", options.delimiter
    )
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _guess_delimiter(text, wanted)
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise GhlsimError(Option("delimiter"), " must be one character, 'tab' or 'space'.")
    return text, delimiter


def read_plain(content: bytes, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet | None:
    """For UTF-8 with one full row on each line under the header; None for anything else."""
    head = content[: content.rfind(b"\n", 0, _HEAD_BYTES) + 1]
    odd = (b"\0", b"\x1a", b' "', b"\r\r")
    if (
        options.encoding
        or any(mark in content for mark in odd)
        or content.count(b"\r") != content.count(b"\r\n")
    ):
        return None
    with suppress(GhlsimError, pa.ArrowException):  # the other reader words the errors
        text, delimiter = _delimited(decode(head, "utf-8-sig")[0], wanted, options)
        rows = _split(text, delimiter, 200)
        position, found = header_position(rows, wanted, options.header_row), list[str]()
        (number, header), names = rows[position], header_names(rows, position, found)
        if (
            delimiter == " "
            or not delimiter.isascii()
            or len(names) < len(header)
            or len(rows) <= HEADER_WITHIN
        ):
            return None
        start, end = sum(len(line) + 1 for line in head.split(b"\n", number)[:number]), len(content)
        while content[end - 1] in b"\r\n":
            end -= 1
        fields = [str(k) for k in range(len(names))]
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:end]),
            arrow_csv.ReadOptions(column_names=fields, block_size=2**22),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in content),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
        )
        if len(table) != content.count(b"\n", start, end) + 1 or _has_an_empty_row(table):
            return None
        notes += found
        return Sheet(
            names, list(map(Cells, table.columns)), np.arange(len(table)) + number + 1, delimiter
        )
    return None


def _has_an_empty_row(table: pa.Table) -> bool:
    for k in range(table.num_columns):
        table = table.filter(pc.equal(pc.utf8_trim_whitespace(table[k]), ""))
    return len(table) > 0


def read_any(content: bytes, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet:
    text, encoding = decode(content, options.encoding)
    if encoding == GUESSED_ENCODING and options.encoding is None:
        notes.append(
            Message(
                "The file is not UTF-8, and was read as cp1252; ",
                Option("encoding"),
                " sets another.",
            )
        )
    text, delimiter = _delimited(text, wanted, options)
    quoted = text.rstrip().rpartition("\n")[2].startswith('"')
    return sheet_of(_split(text, delimiter), wanted, options, notes, delimiter, quoted)
