"""Excel workbooks."""

import io
import warnings

import pandas as pd

from ghlsim.advice import Option
from ghlsim.data.layout import HEADER_WITHIN, NumberedRow, count_mentions, filled_width, sheet_of
from ghlsim.data.sheet import ReadOptions, Sheet
from ghlsim.errors import GhlsimError, abridged
from ghlsim.text import on_one_line
from ghlsim.validation import one_of

OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # the first bytes of an .xls file
MAX_BYTES = 30_000_000
MAX_UNPACKED_BYTES = 400_000_000
TOO_LARGE = (
    f"a workbook may have {MAX_BYTES // 10**6} MB, and {MAX_UNPACKED_BYTES // 10**6} MB unpacked. "
    "Save it as CSV."
)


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
    except ImportError as error:  # pandas wants a newer engine
        raise GhlsimError(on_one_line(str(error))) from None
    except Exception:  # each engine has its own errors
        raise GhlsimError("it is not a readable Excel workbook. Save it as .xlsx or CSV.") from None
    sheets = {}
    for name, frame in frames.items():
        rows = enumerate(frame.to_numpy().tolist(), start=1)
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
