"""Keeping totals, other summaries and footnotes out of the fit."""

import re
from collections.abc import Collection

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
_ODD_LABEL_EVIDENCE = 2  # in the digits that `summary_rows` counts


def _numeric_columns(rows: Rows) -> list[Floats]:
    """Read the mostly numeric columns in full, as a summary covers the dropped rows too."""
    sheet = rows.sheet
    others = [name for name in sheet.names if name and name not in rows.variables][:_MOST_OTHERS]
    none_dropped = len(rows.positions) == len(sheet.rows)
    columns = []
    for name, cells in zip(sheet.names, sheet.columns, strict=True):
        if name in rows.variables and none_dropped:
            values = rows.variables[name].values
        elif name in rows.variables or name in others:
            values = rows.types.numbers_in(cells)
        else:
            continue
        if np.isnan(values).mean() < 0.5:
            columns.append(values)
    return columns


def _labelled_as_summaries(sheet: Sheet) -> list[int]:
    """Find last rows that say what they are. That catches a total of rows that have changed."""
    positions = []
    for position in range(max(len(sheet.rows) - 3, 0), len(sheet.rows)):
        for cells in sheet.columns:
            text = cells.texts[position].as_py() or ""
            if not _SUMMARY_WORD.fullmatch(text.strip()):
                continue
            is_first_of_its_kind = pc.index(cells.texts, text).as_py() == position
            if is_first_of_its_kind:  # or else it is a level of a factor
                positions.append(position)
    return positions


def _has_odd_label(sheet: Sheet, position: int) -> bool:
    """Say whether the row alone has its text, or its blank, in a column whose other texts recur."""
    if len(sheet.rows) >= 10_000:
        return False
    for cells in sheet.columns:
        own = cells.texts[position].as_py()
        if own is None or re.search(r"\d", own):
            continue
        counts = pc.value_counts(cells.texts).to_pylist()
        lone_texts = [entry["values"] for entry in counts if entry["counts"] == 1]
        if own in lone_texts and (len(lone_texts) == 1 or not own.strip()):
            return True
    return False


def _way_to_drop(
    rows: Rows, summaries: list[int], suspects: Collection[int], columns: list[Floats]
) -> Message:
    """Advise skipping the whole foot if it holds no data, and otherwise just the summaries."""
    sheet = rows.sheet
    first = summaries[0]
    if len(sheet.rows) - first <= 2 * FOOTER_WITHIN:
        others = [
            position for position in range(first, len(sheet.rows)) if position not in suspects
        ]
        if all(np.isnan(values[others]).all() for values in columns):
            return sheet.skipping_from(first)
    skipped = {*rows.options.skip_rows, *sheet.rows[summaries].tolist()}
    return Message(Option("skip_rows", ",".join(map(str, sorted(skipped)))))


def _summary_error(rows: Rows, summaries: list[int], way_to_drop: Message) -> GhlsimError:
    numbers = rows.sheet.rows[summaries]
    if len(numbers) == 1:
        cause = (
            f"{listed(numbers)} is a summary of other rows, such as their total or mean. Drop it"
        )
    else:
        cause = (
            f"{listed(numbers)} are summaries of other rows, such as their total or mean. Drop them"
        )
    keep = Option("keep_rows", ",".join(map(str, [*rows.options.keep_rows, *numbers])))
    return GhlsimError(f"{cause} with ", way_to_drop, ", or keep real data with ", keep, ".")


def refuse_summaries(rows: Rows) -> None:
    """Refuse to fit a row that is surely a summary or a footnote, and note one that may be."""
    sheet = rows.sheet
    columns = _numeric_columns(rows)
    evidence = summary_rows(columns)
    for position in evidence:
        if _has_odd_label(sheet, position):
            evidence[position] += _ODD_LABEL_EVIDENCE
    if rows.options.skip_footer is None:
        for position in _labelled_as_summaries(sheet):
            evidence[position] = CERTAIN

    vouched_for = list(rows.options.keep_rows)
    if rows.options.skip_footer == 0:  # the user says that the foot is data
        vouched_for += sheet.rows[-FOOTER_WITHIN:].tolist()
    suspects = [
        position
        for position in sorted(evidence)
        if position in rows.positions and sheet.rows[position] not in vouched_for
    ]
    certain = [position for position in suspects if evidence[position] >= CERTAIN]
    if certain:
        raise _summary_error(rows, certain, _way_to_drop(rows, certain, evidence, columns))
    for row in sheet.rows[suspects].tolist():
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
