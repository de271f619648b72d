"""Finding rows of totals, means and the like by their arithmetic.

A row is a summary if its agreement with the other rows would be too great a coincidence. Evidence
is counted in digits: 4 is a chance of 1 in 10,000. Small counts agree easily, and so give little.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Bools, Floats

CERTAIN, POSSIBLE = 4.0, 2.5
_EDGE = 12  # rows at the top or bottom that may be summaries of the rest
_MOST_SUBTOTALS = 200
_MISMATCH = 1.5  # what a cell costs that is no sum, such as a rate or a year


@dataclass(frozen=True)
class _Body:
    """The statistics of some rows, for each column."""

    count: Floats
    nonzero: Floats
    total: Floats
    squares: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, columns: list[Floats]) -> "_Body":
        present = (x[~np.isnan(x)] for x in columns)
        found = [
            (
                x.size,
                np.count_nonzero(x),
                x.sum(),
                (x * x).sum(),
                x.min(initial=np.inf),
                x.max(initial=-np.inf),
            )
            for x in present
        ]
        return cls(*np.array(found, float).T)

    def __add__(self, other: "_Body") -> "_Body":
        sums = (
            a + b for a, b in zip(list(vars(self).values())[:4], vars(other).values(), strict=False)
        )
        count, nonzero, total, squares = sums
        return _Body(
            count,
            nonzero,
            total,
            squares,
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
        )


def _step(values: Floats) -> Floats:
    """The place of each number's last digit, down to 1e-8."""
    step = np.full(np.shape(values), 1e-8)
    for digits in range(7, -1, -1):
        step[np.abs(np.round(values, digits) - values) <= 1e-12 * np.abs(values)] = 10.0**-digits
    return step


def _evidence(
    row: Floats, body: _Body, steps: Floats, rare: Bools | None = None
) -> tuple[float, float]:
    """That the row is a sum, and that it is any statistic.

    `steps` is the columns' precision. `rare` marks the cells whose value no other row has; without
    it, only a sum is sought.
    """
    given, step = ~np.isnan(row) & (body.count > 1), np.minimum(_step(row), steps)
    # A sum of numbers that were rounded afterwards is less exact.
    slack = step * np.where(steps < 1, 0.5 + np.sqrt(body.count) / 2, 0.5) + 1e-12 * np.abs(row)
    is_sum = np.abs(row - body.total) <= slack
    sum_digits = np.where(
        is_sum & (body.nonzero > 1),
        np.log10(np.maximum(body.nonzero * np.abs(row) / (2 * slack), 1)),
        0,
    )
    sum_digits = np.minimum(sum_digits, np.where((row > body.high) | (row < body.low), np.inf, 1))
    mean = body.total / body.count
    sd = np.sqrt(np.maximum(body.squares - body.total * mean, 0) / (body.count - 1))

    def near(value: Floats) -> Bools:
        return np.abs(row - value) <= 0.51 * step + 1e-9 * np.abs(row)

    as_sum = float(np.where(is_sum, sum_digits, np.where(near(mean), 0, -_MISMATCH))[given].sum())
    if rare is None or not given.any():
        return as_sum, as_sum
    # A design's centre points equal its mean, but recur. A mean has more decimals than its column.
    digits = rare * (
        np.clip(np.log10(np.nan_to_num(sd) / step + 1e-9), 0, 2) + 1.5 * (step < steps)
    )
    others = [
        mean,
        sd,
        sd * np.sqrt(1 - 1 / body.count),
        sd**2,
        sd / np.sqrt(body.count),
        body.count,
    ]
    alike = [digits[given].sum() for value in others if near(value)[given].all()]
    # A real row is often the least or the greatest in every column, so that proves little.
    alike += [0.1 for value in (body.low, body.high) if near(value)[given].all()]
    return as_sum, max([as_sum, *alike])


def _at_the_end(columns: list[Floats], steps: Floats) -> dict[int, float]:
    """The last rows, if they summarise those before."""
    n = len(columns[0])
    first = max(n - _EDGE, 3)
    core, best, found = _Body.of([x[:first] for x in columns]), 0.0, dict[int, float]()
    last_rows = np.array([x[-1000:] for x in columns]).T
    rare = {i: (last_rows == last_rows[i - n]).sum(axis=0) == 1 for i in range(first, n)}
    for end in range(first, n):
        body = core + _Body.of([x[first:end] for x in columns])
        scores = {i: _evidence(last_rows[i - n], body, steps, rare[i]) for i in range(end, n)}
        fitting = {i: score for i, score in scores.items() if score[1] > 0}
        # Only a sum is worth a doubt; any other statistic must be certain.
        strongest = max((s if a < CERTAIN else a for s, a in fitting.values()), default=0.0)
        if (
            strongest >= POSSIBLE
            and end in fitting
            and (total := sum(a for _, a in fitting.values())) >= best
        ):
            last = max(
                i
                for i, (_, any_kind) in fitting.items()
                if any_kind >= POSSIBLE or {*range(end, i)} <= fitting.keys()
            )
            best, found = total, dict.fromkeys(range(end, last + 1), strongest - 0.3 * (last > end))
    return found


def _inside(columns: list[Floats], steps: Floats) -> dict[int, float]:
    """Rows that are the sum of all the others, or of those since the last such row."""
    n, found = len(columns[0]), dict[int, float]()

    def judge(i: int, others: list[Floats], chances: int) -> bool:
        row = np.array([x[i] for x in columns])
        score = _evidence(row, _Body.of(others), steps)[0] - np.log10(chances)
        if score >= POSSIBLE:
            found[i] = score
        return score >= POSSIBLE

    # Candidates come from the column whose sums are the most telling.
    telling = int(
        np.argmax(
            [
                np.nanmean(np.abs(x[:1000])) / step * (step > 1e-8) * (np.nanmin(x) >= 0)
                for x, step in zip(columns, steps, strict=True)
            ]
        )
    )
    key, step = np.nan_to_num(columns[telling]), steps[telling]
    running = np.r_[0, key.cumsum()]
    slack = step * (0.5 + np.sqrt(n) / 2 * (step < 1))
    for i in np.flatnonzero((np.abs(2 * key - running[-1]) <= slack) & (key != 0))[:5].tolist():
        judge(i, [np.delete(x, i) for x in columns], 3)
    start = 0
    for _ in range(_MOST_SUBTOTALS):
        close = np.abs(key[start + 2 :] - running[start + 2 : -1] + running[start]) <= slack
        candidates = (start + 2 + np.flatnonzero(close & (key[start + 2 :] != 0))[:5]).tolist()
        subtotal = next((i for i in candidates if judge(i, [x[start:i] for x in columns], 3)), None)
        if subtotal is None:
            break
        start = subtotal + 1
    if len(found) > 1 and start < n and judge(start, [x[list(found)] for x in columns], 1):
        return dict.fromkeys(found, max(CERTAIN, *found.values()))  # with their grand total
    return dict.fromkeys(found, sum(found.values())) if len(found) > 1 else found


@np.errstate(all="ignore")
def summary_rows(columns: list[Floats]) -> dict[int, float]:
    """The evidence for each position that may be a summary. NaN marks a cell with no number."""
    n = len(columns[0]) if columns else 0
    if n < 4:
        return {}
    samples = [x[_EDGE:1000] if n > 3 * _EDGE else x for x in columns]
    steps = np.array(
        [
            np.quantile(_step(x[~np.isnan(x)]), 0.3, method="lower")
            if (~np.isnan(x)).any()
            else 1.0
            for x in samples
        ]
    )
    found: dict[int, float] = {}
    for direction in (1, -1):  # a summary may stand above its rows
        ordered = [x[::direction] for x in columns]
        for i, score in (*_inside(ordered, steps).items(), *_at_the_end(ordered, steps).items()):
            position = i if direction == 1 else n - 1 - i
            found[position] = max(score, found.get(position, 0))
    return found
