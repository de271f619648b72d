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
from ghlsim.data.summary_rows import CERTAIN, POSSIBLE, summary_rows
from ghlsim.errors import GhlsimError

_SUMMARY_WORD = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b:?", re.IGNORECASE
)
_MOST_COLUMNS = 8  # that are searched
_LABEL_EVIDENCE = 2  # in the digits that `summary_rows` counts


def _numeric_columns(rows: Rows) -> list[Floats]:
    """Read the model's numeric columns in full, as a summary covers the dropped rows too."""
    none_dropped = len(rows.positions) == len(rows.sheet.rows)
    columns: list[Floats] = []
    for name, variable in rows.variables.items():
        if none_dropped:
            values = variable.values
        else:
            values = rows.types.numbers_in(rows.sheet.column(name))
        if np.isnan(values).mean() < 0.5:
            columns.append(values)
        if len(columns) == _MOST_COLUMNS:
            break
    return columns


def _labelled_as_summaries(sheet: Sheet) -> dict[int, str]:
    """Find last rows with a label such as "Total", which no other row has."""
    labels = {}
    for position in range(max(len(sheet.rows) - 3, 0), len(sheet.rows)):
        for cells in sheet.columns:
            text = cells.texts[position].as_py() or ""
            is_label = _SUMMARY_WORD.fullmatch(text.strip())
            if is_label and pc.sum(pc.equal(cells.texts, text)).as_py() == 1:
                labels[position] = text.strip()
    return labels


def _towers_over_the_rest(position: int, columns: list[Floats]) -> bool:
    """Say whether a row is twice any above it in some column, as a total is that is out of date."""
    for values in columns:
        above = np.abs(values[:position])
        if np.abs(values[position]) > 2 * np.nanmax(above, initial=0) > 0:
            return True
    return False


def _evidence_of_summaries(columns: list[Floats], labels: dict[int, str]) -> dict[int, float]:
    """Weigh each suspect row. A label can confirm what the numbers show, but is not enough."""
    evidence = summary_rows(columns)
    for position, label in labels.items():
        is_a_mean = label.lower().startswith(("mean", "average"))
        if not is_a_mean and _towers_over_the_rest(position, columns):
            evidence[position] = CERTAIN
        else:
            evidence[position] = max(evidence.get(position, 0) + _LABEL_EVIDENCE, POSSIBLE)
    return {position: digits for position, digits in evidence.items() if digits >= POSSIBLE}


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
    labels = _labelled_as_summaries(sheet) if rows.options.skip_footer is None else {}
    evidence = _evidence_of_summaries(columns, labels)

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
    for position in suspects:
        row = int(sheet.rows[position])
        if position in labels:
            doubt = f"it has the label {labels[position]!r}"
        else:
            doubt = "it agrees with a sum or another summary of other rows"
        cause = f"Row {row} is fitted, though {doubt}. If it is no real row, give "
        rows.reading.notes.append(Message(cause, Option("skip_rows", row), "."))

    if sheet.short_rows:
        first = min(sheet.short_rows)
        raise GhlsimError(
            f"row {first} has fewer fields than the header. Mend it or, if it is a footnote, drop "
            "it with ",
            sheet.skipping_from(int(np.searchsorted(sheet.rows, first))),
            ".",
        )
