"""Finding the totals, averages and notes that stand among a table's rows, or at its foot.

Totals and the like are found by their arithmetic, with one rule. Where a cell equals a statistic of
other rows, ask how likely a real row would be to do so. The evidence is counted in digits, so that
3 is a chance of 1 in 1,000, and is added over the columns. Round numbers and small counts agree
easily, and so give little.

A table here has a row for each of the file's, and NaN where a cell has no number.
"""

import re
import warnings
from collections.abc import Collection
from functools import cached_property

import numpy as np
from pyarrow import compute as pc

from ghlsim.data.frame.rows import Rows, listed
from ghlsim.data.read.sheet import FOOTER_WITHIN, Sheet
from ghlsim.errors import GhlsimError, Message, Option
from ghlsim.support.arrays import Bools, Floats

CERTAIN = 5.0
POSSIBLE = 3.0
_MISMATCH = 2.0  # the digits that a cell costs if it is no summary, as a rate or a year may not be
_EDGE = 12  # rows at the top or the bottom that may be summaries of the rest
_LONGEST_BODY = 2000  # rows; of more, only the sum is sought
_MOST_SUBTOTALS = 200
_MOST_DECIMALS = 8
_SUMMARY_WORD = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b:?", re.IGNORECASE
)
_MOST_COLUMNS = 8  # that are searched
_LABEL_EVIDENCE = 2  # in the digits that `summary_rows` counts


def _last_digit(table: Floats) -> Floats:
    """Find each column's last decimal place, such as 0.01 for 3.25 and 7."""
    scales = 10.0 ** np.arange(_MOST_DECIMALS)
    scaled = table[:, :, None] * scales
    has_more_decimals = (np.abs(np.round(scaled) - scaled) > 1e-12 * np.abs(scaled)).any(axis=0)
    return 10.0 ** -has_more_decimals.sum(axis=1)


class Body:
    """The rows that another row may summarise. Its arrays have a value for each column."""

    def __init__(self, table: Floats) -> None:
        self.table = table
        self.count = (~np.isnan(table)).sum(axis=0)
        self.total = np.nansum(table, axis=0)
        self.mean = self.total / self.count
        self.sd = np.nanstd(table, axis=0, ddof=1)
        self.reach = np.nanmax(np.abs(table), axis=0)
        self._sample = table[:_LONGEST_BODY]
        self._place = _last_digit(self._sample)

    @cached_property
    def _spreads(self) -> list[Floats]:
        population_sd = self.sd * np.sqrt(1 - 1 / self.count)
        return [self.sd, population_sd, self.sd**2, self.sd / np.sqrt(self.count)]

    def _last_place(self, row: Floats) -> Floats:
        return np.minimum(self._place, _last_digit(row[None]))

    def _step(self, row: Floats) -> Floats:
        """Find the step of which all the values are multiples, such as 5,000 for round incomes."""
        place = self._last_place(row)
        in_places = np.nan_to_num(np.vstack([self._sample, row]) / place)
        whole = np.round(np.clip(in_places, -1e18, 1e18)).astype(np.int64)
        return place * np.maximum(np.gcd.reduce(whole), 1)

    def _digits_of_agreement(self, row: Floats, step: Floats) -> Floats:
        """Say how surprising it would be for a real row to have exactly these values."""
        within_range = step / self.sd
        # Beyond the other rows, allow for a long tail: Pareto's, from the largest of them.
        reach = np.maximum(self.reach, step)
        beyond_range = step * reach**2 / np.abs(row) ** 3
        chance = np.where(np.abs(row) > reach, beyond_range, within_range)
        has_more_decimals = self._last_place(row) < self._place  # as any one row could have
        chance = np.where(has_more_decimals, chance / self.count, chance)
        recurrences = (self._sample == row).mean(axis=0)  # as of a design's centre points
        return -np.log10(np.minimum(np.maximum(chance, recurrences), 1))

    def _rounds_from(self, row: Floats, statistic: Floats, slack: Floats | float = 0) -> Bools:
        tolerance = (0.51 + slack) * self._last_place(row) + 1e-12 * np.abs(row)
        return np.abs(row - statistic) <= tolerance

    def _is_given(self, row: Floats) -> Bools:
        return ~np.isnan(row) & (self.count > 1)

    def _evidence(self, row: Floats, agrees: Bools, gap: Floats | float = 0) -> float:
        if not agrees.any():
            return -np.inf
        digits = self._digits_of_agreement(row, step=np.maximum(self._step(row), 2 * gap))
        return float(np.where(agrees, digits, -_MISMATCH)[self._is_given(row)].sum())

    def evidence_of_sum(self, row: Floats) -> float:
        # A sum of numbers that were rounded afterwards is less exact.
        slack = np.where(self._place < 1, np.sqrt(self.count) / 2, 0)
        is_sum = self._rounds_from(row, self.total, slack)
        if not is_sum.any():
            return -np.inf
        is_mean = self._rounds_from(row, self.mean)  # a row of totals often averages some columns
        return self._evidence(row, is_sum | is_mean, np.where(is_sum, np.abs(row - self.total), 0))

    def evidence_of_any(self, row: Floats) -> float:
        statistics = [self.mean, *self._spreads, self.count]
        evidence = [self._evidence(row, self._rounds_from(row, x)) for x in statistics]
        return max(self.evidence_of_sum(row), *evidence)

    def is_extreme_or_median(self, row: Floats) -> bool:
        """Real rows often are, so this is no evidence. It only extends a block of summaries."""
        for statistic in (np.nanmin, np.nanmax, np.nanmedian):
            agrees = self._rounds_from(row, statistic(self.table, axis=0))
            if agrees[self._is_given(row)].all():
                return True
        return False


def _at_the_foot(table: Floats) -> dict[int, float]:
    """Find last rows that summarise those above. Each place where the data could end is tried."""
    n = len(table)
    merged = max(n - _LONGEST_BODY, 0)
    if merged:  # the first rows become one, which keeps the sum
        table = np.vstack([np.nansum(table[: merged + 1], axis=0), table[merged + 1 :]])

    found: dict[int, float] = {}
    strongest = 0.0
    for end in reversed(range(max(len(table) - _EDGE, 3), len(table))):
        body = Body(table[:end])
        foot = table[end:]
        # A digit is taken off for the choice of a statistic, and more for the choice of rows.
        evidence = np.array([body.evidence_of_any(row) for row in foot]) - 1
        agreeing = np.flatnonzero(evidence > 1)
        total = evidence[agreeing].sum() - 2 * np.log10(len(foot))
        if total <= strongest:
            continue
        last = agreeing[-1]
        while last + 1 < len(foot) and body.is_extreme_or_median(foot[last + 1]):
            last += 1
        found = dict.fromkeys(range(merged + end, merged + end + last + 1), total)
        strongest = total
    return found


def _sum_of_all_others(table: Floats) -> dict[int, float]:
    """Find a total wherever sorting has put it. In some column, it is the largest number."""
    found = {}
    totals = np.nansum(table, axis=0)
    for position in {int(np.nanargmax(np.abs(column))) for column in table.T}:
        row = table[position]
        if np.isclose(2 * row, totals, rtol=0.01, atol=0).any():
            found[position] = Body(np.delete(table, position, axis=0)).evidence_of_sum(row)
    return found


def _first_subtotal(table: Floats) -> tuple[int, float] | None:
    """Find the first row that is the sum of all above it, and the evidence for that."""
    columns_near = np.zeros(len(table), np.int8)
    for column in table.T:
        running_sum = np.nancumsum(column)
        columns_near += np.abs(2 * column - running_sum) < 0.01 * np.abs(column)
    columns_near[:2] = 0
    # A few rows that come near in the most columns are then judged in full.
    near = np.flatnonzero(columns_near)
    likeliest = near[np.argsort(-columns_near[near], kind="stable")[:5]]
    for position in sorted(likeliest.tolist()):
        evidence = Body(table[:position]).evidence_of_sum(table[position])
        if evidence >= POSSIBLE:
            return position, evidence
    return None


def _subtotals(table: Floats) -> dict[int, float]:
    """Find the rows that are the sum of those since the last such row, and their grand total."""
    found: dict[int, float] = {}
    start = 0
    for _ in range(_MOST_SUBTOTALS):
        subtotal = _first_subtotal(table[start:])
        if subtotal is None:
            break
        position, evidence = subtotal
        found[start + position] = evidence
        start += position + 1
    if len(found) > 1 and start < len(table):
        evidence = Body(table[list(found)]).evidence_of_sum(table[start])
        if evidence > 0:
            found[start] = evidence
    return dict.fromkeys(found, sum(found.values()))  # they bear each other out


def summary_rows(columns: list[Floats]) -> dict[int, float]:
    """Return the evidence that a row is a summary, for each position that has some."""
    if not columns or len(columns[0]) < 4:
        return {}
    table = np.array(columns).T
    last = len(table) - 1
    found: dict[int, float] = {}
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # about empty columns
        for is_upside_down in (False, True):  # a summary may stand above its rows
            ordered = table[::-1] if is_upside_down else table
            for search in (_sum_of_all_others, _subtotals, _at_the_foot):
                for k, evidence in search(ordered).items():
                    position = last - k if is_upside_down else k
                    if evidence > found.get(position, 0):
                        found[position] = evidence
    return found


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
            f"row {first} has fewer fields than the header. Fix it or, if it is a footnote, drop "
            "it with ",
            sheet.skipping_from(int(np.searchsorted(sheet.rows, first))),
            ".",
        )
