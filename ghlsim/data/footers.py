"""Keeping totals, other summaries and footnotes out of the fit."""

import re

import numpy as np
from pyarrow import compute as pc

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.data.layout import FOOTER_WITHIN
from ghlsim.data.rows import Rows, listed
from ghlsim.data.sheet import Sheet
from ghlsim.data.summary_rows import CERTAIN, summary_rows
from ghlsim.errors import GhlsimError

_SUMMARY_WORD = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b:?", re.IGNORECASE
)
_MOST_OTHERS = 12  # columns besides the model's that are searched


def _numeric_columns(rows: Rows) -> list[Floats]:
    """For all the sheet's rows, since a summary covers those that the model leaves out too."""
    sheet, read = rows.sheet, rows.variables
    others = [name for name in sheet.names if name and name not in read][:_MOST_OTHERS]
    whole = len(rows.positions) == len(sheet.rows)
    columns = (
        read[name].values if whole and name in read else rows.types.numbers_in(cells)
        for name, cells in zip(sheet.names, sheet.columns, strict=True)
        if name in read or name in others
    )
    return [values for values in columns if np.isnan(values).mean() < 0.5]


def _labelled(sheet: Sheet) -> list[int]:
    """The last rows that say what they are. This finds a total of rows that have since changed."""
    return [
        position
        for position in range(max(len(sheet.rows) - 3, 0), len(sheet.rows))
        for texts in (cells.texts for cells in sheet.columns)
        if _SUMMARY_WORD.fullmatch((text := texts[position].as_py() or "").strip())
        if pc.index(texts, text).as_py() == position
    ]


def _stands_out(sheet: Sheet, position: int) -> bool:
    """Whether the row alone has its text, or its blank, in a column whose other texts recur."""
    for cells in sheet.columns:
        counts = pc.value_counts(cells.texts) if len(sheet.rows) < 10_000 else []
        lone = [x["values"].as_py() for x in counts if x["counts"].as_py() == 1]
        own = cells.texts[position].as_py()
        if (
            own is not None
            and own in lone
            and not re.search(r"\d", own)
            and (len(lone) == 1 or not own.strip())
        ):
            return True
    return False


def _remedy(rows: Rows, summaries: list[int], found: list[int], columns: list[Floats]) -> object:
    sheet, first = rows.sheet, summaries[0]
    if len(sheet.rows) - first <= 2 * FOOTER_WITHIN:
        below = [position for position in range(first, len(sheet.rows)) if position not in found]
        if all(np.isnan(values[below]).all() for values in columns):
            return sheet.skipping_from(first)
    skipped = {*rows.options.skip_rows, *sheet.rows[summaries].tolist()}
    return Option("skip_rows", ",".join(map(str, sorted(skipped))))


def refuse_summaries(rows: Rows) -> None:
    sheet, options, columns = rows.sheet, rows.options, _numeric_columns(rows)
    evidence = {
        p: digits + 2 * _stands_out(sheet, p) for p, digits in summary_rows(columns).items()
    }
    if options.skip_footer is None:
        evidence |= dict.fromkeys(_labelled(sheet), CERTAIN)
    kept = [*options.keep_rows, *sheet.rows[-FOOTER_WITHIN:].tolist() * (options.skip_footer == 0)]
    fitted = [p for p in sorted(evidence) if p in rows.positions and sheet.rows[p] not in kept]
    if certain := [position for position in fitted if evidence[position] >= CERTAIN]:
        numbers, (being, them) = (
            sheet.rows[certain],
            ("is a summary", "it") if len(certain) == 1 else ("are summaries", "them"),
        )
        raise GhlsimError(
            f"{listed(numbers)} {being} of other rows, such as their total or mean. Drop {them} "
            "with ",
            _remedy(rows, certain, list(evidence), columns),
            ", or keep real data with ",
            Option("keep_rows", ",".join(map(str, [*options.keep_rows, *numbers]))),
            ".",
        )
    for row in sheet.rows[fitted].tolist():
        cause = f"Row {row} equals the sum of other rows. If it is their total, give "
        rows.reading.notes.append(Message(cause, Option("skip_rows", row), "."))
    if sheet.short_rows:
        first = min(sheet.short_rows)
        raise GhlsimError(
            f"row {first} has fewer fields than the header. Mend it or, if it is a footnote, drop "
            "it with ",
            sheet.skipping_from(int(np.searchsorted(sheet.rows, first))),
            ".",
        )
