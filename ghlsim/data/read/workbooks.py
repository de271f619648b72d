"""Excel workbooks."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.data.read.sheet import (
    HEADER_WITHIN,
    NEVER_COMPUTED,
    NumberedRow,
    ReadOptions,
    Sheet,
    count_mentions,
    filled_width,
    sheet_of,
)
from ghlsim.errors import GhlsimError, Option, abridged, one_of
from ghlsim.support.text import on_one_line

OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # the first bytes of an .xls file
MAX_BYTES = 30_000_000
MAX_UNPACKED_BYTES = 400_000_000
TOO_LARGE = (
    f"a workbook may have {MAX_BYTES // 10**6} MB, and {MAX_UNPACKED_BYTES // 10**6} MB unpacked. "
    "Save it as CSV."
)
_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|\st=["']e["']""")
_COMPUTE_ON_OPENING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


Marks = dict[tuple[str, int, int], str]  # by a cell's sheet, row and column, counted from 0


def _marks_in_xls(content: bytes, encoding: str | None) -> Marks:
    import xlrd

    marks = {}
    book = xlrd.open_workbook(
        file_contents=content, encoding_override=encoding, logfile=io.StringIO()
    )
    for sheet in book.sheets():
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    marks[sheet.name, row, column] = xlrd.error_text_from_code[cell.value]
    return marks


def _marks_in_xlsx(content: bytes) -> Marks:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        if not any(_FORMULA_OR_ERROR.search(archive.read(name)) for name in parts):
            return {}  # which spares most files a second reading
        # Some libraries write 0 for each formula, and ask Excel to compute them on opening.
        has_placeholders = bool(_COMPUTE_ON_OPENING.search(archive.read("xl/workbook.xml")))

    marks = {}
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    for sheet, as_typed in zip(values.worksheets, formulas.worksheets, strict=True):
        sheet.reset_dimensions()
        as_typed.reset_dimensions()
        cells = itertools.chain.from_iterable(sheet.rows)
        for cell, typed in zip(cells, itertools.chain.from_iterable(as_typed.rows), strict=True):
            has_no_value = cell.value is None or (has_placeholders and cell.value == 0)
            if cell.data_type == "e":
                marks[sheet.title, cell.row - 1, cell.column - 1] = str(cell.value)
            elif typed.data_type == "f" and cell.data_type == "n" and has_no_value:
                marks[sheet.title, typed.row - 1, typed.column - 1] = NEVER_COMPUTED
    return marks


def _with_marks(frame: pd.DataFrame, sheet: str, marks: Marks) -> list[list[Any]]:
    """Put back the errors and the formulas without values, which pandas reads as missing."""
    own = {(row, column): text for (name, row, column), text in marks.items() if name == sheet}
    height = max([len(frame), *(row + 1 for row, _ in own)])
    width = max([frame.shape[1], *(column + 1 for _, column in own)])
    cells = np.full((height, width), "", object)
    cells[: len(frame), : frame.shape[1]] = frame.to_numpy()
    for place, text in own.items():
        cells[place] = text
    return cells.tolist()


def _read_sheets(content: bytes, encoding: str | None) -> dict[str, list[NumberedRow]]:
    """Return the rows that are not empty, by the name of their sheet."""
    for_engine = {"encoding_override": encoding} if content.startswith(OLD_EXCEL) else {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other things unread
            frames = pd.read_excel(
                io.BytesIO(content),
                sheet_name=None,
                header=None,
                dtype=object,
                na_filter=False,
                engine_kwargs=for_engine,
            )
            marks = _marks_in_xls(content, encoding) if for_engine else _marks_in_xlsx(content)
    except ImportError as error:  # pandas wants a newer engine
        raise GhlsimError(on_one_line(str(error))) from None
    except Exception:  # each engine has its own errors
        raise GhlsimError("it is not a readable Excel workbook. Save it as .xlsx or CSV.") from None
    sheets = {}
    for name, frame in frames.items():
        rows = enumerate(_with_marks(frame, str(name), marks), start=1)
        sheets[str(name)] = [NumberedRow(n, cells) for n, cells in rows if filled_width(cells)]
    return sheets


def _likeliest_sheet(sheets: dict[str, list[NumberedRow]], wanted: str) -> str:
    """Choose the sheet whose header names most of the model's columns, and refuse a tie."""
    scores = {}
    for name, rows in sheets.items():
        mentions = [count_mentions(row.cells, wanted) for row in rows[:HEADER_WITHIN]]
        scores[name] = max(mentions, default=-1)
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise GhlsimError(
            f"the data could be on the sheets {abridged(best)}. Give ", Option("sheet"), "."
        )
    return best[0]


def read_workbook(content: bytes, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet:
    if len(content) > MAX_BYTES:
        raise GhlsimError(TOO_LARGE)
    sheets = _read_sheets(content, options.encoding)
    if options.sheet is None:
        chosen = _likeliest_sheet(sheets, wanted)
    else:
        chosen = one_of("sheet", options.sheet, sheets)
    if len(sheets) > 1:
        notes.append(f"The sheet '{chosen}' was read.")
    return sheet_of(sheets[chosen], wanted, options, notes)
