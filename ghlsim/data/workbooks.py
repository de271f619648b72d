"""Excel workbooks."""

import io
import warnings

import pandas as pd

from ghlsim.advice import Option
from ghlsim.data.layout import HEADER_WITHIN, filled, mentions, sheet_of
from ghlsim.data.sheet import ReadOptions, Sheet
from ghlsim.errors import GhlsimError, abridged, unknown

MAX_BYTES = 30_000_000
MAX_UNPACKED_BYTES = 400_000_000
TOO_LARGE = (
    f"a workbook may have {MAX_BYTES // 10**6} MB, and {MAX_UNPACKED_BYTES // 10**6} MB unpacked. "
    "Save it as CSV."
)


def read_workbook(content: bytes, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet:
    if len(content) > MAX_BYTES:
        raise GhlsimError(TOO_LARGE)
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other things unread
            book = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False
            )
    except Exception:  # each engine has its own errors
        raise GhlsimError("it is not a readable Excel workbook. Save it as .xlsx or CSV.") from None
    sheets = {
        str(name): [row for row in enumerate(sheet.to_numpy().tolist(), start=1) if filled(row[1])]
        for name, sheet in book.items()
    }
    if options.sheet is None:
        scores = {
            name: max((mentions(cells, wanted) for _, cells in rows[:HEADER_WITHIN]), default=-1)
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
    if len(sheets) > 1:
        notes.append(f"The sheet '{chosen}' was read.")
    return sheet_of(sheets[chosen], wanted, options, notes)
