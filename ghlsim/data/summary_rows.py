"""Finding rows of totals, means and the like by their arithmetic.

A row is a summary if its agreement with the other rows would be too great a coincidence. Evidence
is counted in digits: 4 is a chance of 1 in 10,000. Small counts agree easily, and so give little.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.array_types import Bools, Floats

CERTAIN = 4.0
POSSIBLE = 2.5
_EDGE = 12  # rows at the top or bottom that may be summaries of the rest
_MOST_SUBTOTALS = 200
_MISMATCH = 1.5  # what a cell costs that is no sum, such as a rate or a year
_FINEST_STEP = 1e-8


@dataclass(frozen=True)
class ColumnTotals:
    """The statistics of some rows, for each column."""

    count: Floats
    nonzero: Floats
    total: Floats
    squares: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, columns: list[Floats]) -> "ColumnTotals":
        by_column = []
        for column in columns:
            x = column[~np.isnan(column)]
            low = x.min(initial=np.inf)
            high = x.max(initial=-np.inf)
            by_column.append([x.size, np.count_nonzero(x), x.sum(), (x * x).sum(), low, high])
        count, nonzero, total, squares, low, high = np.array(by_column, float).T
        return cls(count, nonzero, total, squares, low, high)

    def __add__(self, other: "ColumnTotals") -> "ColumnTotals":
        return ColumnTotals(
            count=self.count + other.count,
            nonzero=self.nonzero + other.nonzero,
            total=self.total + other.total,
            squares=self.squares + other.squares,
            low=np.fmin(self.low, other.low),
            high=np.fmax(self.high, other.high),
        )

    @property
    def mean(self) -> Floats:
        return self.total / self.count

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.maximum(self.squares - self.total * self.mean, 0) / (self.count - 1))


def _last_digit(values: Floats) -> Floats:
    """Return the place of each number's last digit, such as 0.01 for 3.25."""
    step = np.full(np.shape(values), _FINEST_STEP)
    for decimals in range(7, -1, -1):
        is_round = np.abs(np.round(values, decimals) - values) <= 1e-12 * np.abs(values)
        step[is_round] = 10.0**-decimals
    return step


def _usual_step(column: Floats) -> float:
    """Find the precision to which a column was recorded, away from any summaries at its top."""
    if len(column) > 3 * _EDGE:
        column = column[_EDGE:1000]
    present = column[~np.isnan(column)]
    if not present.size:
        return 1.0
    return float(np.quantile(_last_digit(present), 0.3, method="lower"))


@dataclass(frozen=True)
class Candidate:
    """A row, and the rows that it may summarise. `steps` is the precision of each column."""

    row: Floats
    body: ColumnTotals
    steps: Floats

    @cached_property
    def _is_given(self) -> Bools:
        return ~np.isnan(self.row) & (self.body.count > 1)

    @cached_property
    def _own_steps(self) -> Floats:
        return np.minimum(_last_digit(self.row), self.steps)

    def _rounds_from(self, value: Floats) -> Bools:
        return np.abs(self.row - value) <= 0.51 * self._own_steps + 1e-9 * np.abs(self.row)

    def _equals(self, value: Floats) -> bool:
        return bool(self._rounds_from(value)[self._is_given].all())

    @cached_property
    def evidence_of_sum(self) -> float:
        row = self.row
        body = self.body
        # A sum of numbers that were rounded afterwards is less exact.
        slack_in_steps = np.where(self.steps < 1, 0.5 + np.sqrt(body.count) / 2, 0.5)
        slack = self._own_steps * slack_in_steps + 1e-12 * np.abs(row)
        is_sum = np.abs(row - body.total) <= slack

        # A match is a greater coincidence the more digits it has, and the more rows it adds up.
        digits = np.log10(np.maximum(body.nonzero * np.abs(row) / (2 * slack), 1))
        digits = np.where(body.nonzero > 1, digits, 0)
        is_outside_range = (row > body.high) | (row < body.low)
        digits = np.where(is_outside_range, digits, np.minimum(digits, 1))

        # A row of totals often has the mean of some columns, so that does not count against it.
        if_no_sum = np.where(self._rounds_from(body.mean), 0, -_MISMATCH)
        return float(np.where(is_sum, digits, if_no_sum)[self._is_given].sum())

    def evidence_of_any(self, is_unique: Bools) -> float:
        """Weigh the evidence that the row is any statistic. `is_unique` marks its rare values."""
        evidence = self.evidence_of_sum
        if not self._is_given.any():
            return evidence
        body = self.body
        sd = body.sd

        # A design's centre points equal its mean, but recur. A mean has extra decimals.
        digits = np.clip(np.log10(np.nan_to_num(sd) / self._own_steps + 1e-9), 0, 2)
        digits += np.where(self._own_steps < self.steps, 1.5, 0)
        digits = np.where(is_unique, digits, 0)
        population_sd = sd * np.sqrt(1 - 1 / body.count)
        standard_error = sd / np.sqrt(body.count)
        statistics = [body.mean, sd, population_sd, sd**2, standard_error, body.count]
        if any(self._equals(statistic) for statistic in statistics):
            evidence = max(evidence, digits[self._is_given].sum())

        # A real row is often the least or the greatest in every column, so that proves little.
        if self._equals(body.low) or self._equals(body.high):
            evidence = max(evidence, 0.1)
        return evidence


def _at_the_end(columns: list[Floats], steps: Floats) -> dict[int, float]:
    """Find last rows that summarise those before. Each place where the data could end is tried."""
    n = len(columns[0])
    first = max(n - _EDGE, 3)
    surely_data = ColumnTotals.of([column[:first] for column in columns])
    last_rows = np.array([column[-1000:] for column in columns]).T
    is_unique = {i: (last_rows == last_rows[i - n]).sum(axis=0) == 1 for i in range(first, n)}

    found: dict[int, float] = {}
    best_total = 0.0
    for end in range(first, n):
        body = surely_data + ColumnTotals.of([column[first:end] for column in columns])
        fitting = {}  # the evidence of each later row that has any
        strongest = 0.0
        for i in range(end, n):
            candidate = Candidate(last_rows[i - n], body, steps)
            evidence = candidate.evidence_of_any(is_unique[i])
            if evidence > 0:
                fitting[i] = evidence
                # Only a sum is worth a doubt; any other statistic must be certain.
                counted = evidence if evidence >= CERTAIN else candidate.evidence_of_sum
                strongest = max(strongest, counted)
        total = sum(fitting.values())
        if strongest < POSSIBLE or end not in fitting or total < best_total:
            continue

        # The summaries run to the last row that is clear by itself, or follows on without a gap.
        last = end
        for i, evidence in fitting.items():
            if evidence >= POSSIBLE or all(j in fitting for j in range(end, i)):
                last = i
        if last > end:
            strongest -= 0.3  # it is the best of several rows, which doubles its chances
        found = dict.fromkeys(range(end, last + 1), strongest)
        best_total = total
    return found


def _most_telling_column(columns: list[Floats], steps: Floats) -> int:
    """Choose the column whose sums have most digits, of those that are rounded and not negative."""
    sizes = []
    for column, step in zip(columns, steps, strict=True):
        size = np.nanmean(np.abs(column[:1000])) / step
        is_suitable = step > _FINEST_STEP and np.nanmin(column) >= 0
        sizes.append(size if is_suitable or np.isnan(size) else 0)
    return int(np.argmax(sizes))


def _inside(columns: list[Floats], steps: Floats) -> dict[int, float]:
    """Find rows that are the sum of all the others, or of those since the last such row."""
    n = len(columns[0])
    found: dict[int, float] = {}

    def record_if_sum(position: int, others: list[Floats], chances: int) -> bool:
        row = np.array([column[position] for column in columns])
        evidence = Candidate(row, ColumnTotals.of(others), steps).evidence_of_sum - np.log10(
            chances
        )
        if evidence >= POSSIBLE:
            found[position] = evidence
        return evidence >= POSSIBLE

    # One column proposes a few rows, and all the columns then judge each.
    telling = _most_telling_column(columns, steps)
    key = np.nan_to_num(columns[telling])
    step = steps[telling]
    sum_before = np.concatenate([[0], key.cumsum()])
    slack = step * (0.5 + np.sqrt(n) / 2) if step < 1 else step * 0.5

    is_half_of_all = (np.abs(2 * key - sum_before[-1]) <= slack) & (key != 0)
    for position in np.flatnonzero(is_half_of_all)[:5].tolist():
        record_if_sum(position, [np.delete(column, position) for column in columns], chances=3)

    def next_subtotal(start: int) -> int | None:
        first = start + 2  # a subtotal adds up two rows or more
        gap = key[first:] - sum_before[first:-1] + sum_before[start]
        proposed = first + np.flatnonzero((np.abs(gap) <= slack) & (key[first:] != 0))[:5]
        for position in proposed.tolist():
            if record_if_sum(position, [column[start:position] for column in columns], chances=3):
                return position
        return None

    start = 0
    for _ in range(_MOST_SUBTOTALS):
        subtotal = next_subtotal(start)
        if subtotal is None:
            break
        start = subtotal + 1

    if len(found) <= 1:
        return found
    subtotals = [column[list(found)] for column in columns]
    has_grand_total = start < n and record_if_sum(start, subtotals, chances=1)
    if has_grand_total:
        return dict.fromkeys(found, max(CERTAIN, *found.values()))
    return dict.fromkeys(found, sum(found.values()))  # subtotals bear each other out


@np.errstate(all="ignore")
def summary_rows(columns: list[Floats]) -> dict[int, float]:
    """Return the evidence for each position that may be a summary. NaN is a cell with no number."""
    n = len(columns[0]) if columns else 0
    if n < 4:
        return {}
    steps = np.array([_usual_step(column) for column in columns])
    found: dict[int, float] = {}
    for is_upside_down in (False, True):  # a summary may stand above its rows
        ordered = [column[::-1] for column in columns] if is_upside_down else columns
        for search in (_inside, _at_the_end):
            for i, evidence in search(ordered, steps).items():
                position = n - 1 - i if is_upside_down else i
                found[position] = max(evidence, found.get(position, 0))
    return found
