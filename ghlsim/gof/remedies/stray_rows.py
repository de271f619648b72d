"""The few rows, or the run of rows, that a model is best off without.

A row that is set aside is taken to lie anywhere in the response's range, and naming it has a price.
Several bad rows can hide each other, so the search starts from fits without various sets of rows,
and goes on by the concentration steps of Rousseeuw and Van Driessen (2006).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammaln

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.estimates.likelihood import log_likelihoods
from ghlsim.gof.definition import is_binary
from ghlsim.gof.remedies.drafts import Draft
from ghlsim.gof.remedies.scores import score_of
from ghlsim.gof.scores.projection import Projection
from ghlsim.support.arrays import Floats

Positions = tuple[int, ...]
_MOST_SCATTERED = 10
_SHORTEST_RUN = 3
_PRICE_OF_ANY = 3.0
_PRICE_IF_SCATTERED = 4.0  # for each row
_PRICE_IN_RUN = 1.0
_STEPS = 2


def can_set_rows_aside(fit: FitBatch) -> bool:
    """A binary row is never far out, and a row with a frequency is many observations."""
    if fit.estimation.zeros or fit.data.frequency is not None:
        return False
    return not is_binary(fit.data, fit.family) and fit.residual_df[0] >= 6


@dataclass
class RowSearch:
    draft: Draft
    whole_fit: FitBatch
    _fits: dict[Positions, FitBatch | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        fit = self.whole_fit
        self.n = fit.mu.size
        self.longest_run = int(fit.residual_df[0] + 2) // 3 + 1
        self.most_scattered = min(int(fit.residual_df[0]) // 3, _MOST_SCATTERED)
        # It is −2 log of the density of a row that could lie anywhere.
        if fit.data.trials is not None:
            ranges = fit.data.trials[0] + 1
        elif fit.family.is_discrete:
            ranges = np.ptp(fit.data.y) * np.ravel(fit.data.precision_or_one) + 1
        else:
            ranges = np.ptp(fit.data.y)
        self.cost_if_aside = 2 * np.log(np.broadcast_to(ranges, self.n))

    def _fit_without(self, rows: Positions) -> FitBatch | None:
        if rows not in self._fits:
            frequency = np.ones(self.n)
            frequency[list(rows)] = 0
            self._fits[rows] = self.draft.fit(near=self.whole_fit, frequency=frequency)
        return self._fits[rows]

    def _savings(self, rows: Positions) -> Floats | None:
        """Say what setting each row aside would save, judged by the fit without `rows`."""
        fit = self._fit_without(rows)
        of_rows = None if fit is None else log_likelihoods(fit)
        if of_rows is None or not np.isfinite(of_rows).all():
            return None
        return -2 * of_rows - self.cost_if_aside

    def _price_if_scattered(self, count: Any) -> Any:
        ways = gammaln(self.n + 1) - gammaln(count + 1) - gammaln(self.n - count + 1)
        return _PRICE_OF_ANY + _PRICE_IF_SCATTERED * count + 2 * ways

    def _worst(self, savings: Floats) -> Positions:
        return tuple(sorted(np.argsort(-savings)[: self.most_scattered].tolist()))

    def _best_scattered(self, savings: Floats) -> Positions:
        order = np.argsort(-savings)[: self.most_scattered]
        net = np.cumsum(savings[order]) - self._price_if_scattered(np.arange(len(order)) + 1.0)
        return tuple(sorted(order[: net.argmax() + 1].tolist()))

    def _best_run(self, savings: Floats) -> Positions:
        totals = np.concatenate([[0], np.cumsum(savings - _PRICE_IN_RUN)])
        end = int((totals - np.minimum.accumulate(totals)).argmax())
        return tuple(range(int(totals[: end + 1].argmin()), end))

    def _is_run(self, rows: Positions, fit: FitBatch) -> bool:
        """In data that are sorted by the response, any stretch of rows looks like a run."""
        if not _SHORTEST_RUN <= len(rows) <= self.longest_run or rows[-1] - rows[0] >= len(rows):
            return False
        y = self.whole_fit.data.y[0]
        if (np.diff(y) >= 0).all() or (np.diff(y) <= 0).all():
            return False
        others = np.delete((y - fit.mu[0]) / np.sqrt(fit.unit_variance[0]), rows)
        return bool(others[1:] @ others[:-1] < 3 / np.sqrt(len(others)) * (others @ others))

    def score(self, rows: Positions) -> float:
        fit = self._fit_without(rows) if rows else None
        # Rows that leave a coefficient without data are a level of a factor, and not strays.
        if fit is None or fit.coefficient_count < self.whole_fit.coefficient_count:
            return np.inf
        price = np.inf
        if len(rows) <= self.most_scattered:
            price = float(self._price_if_scattered(len(rows)))
        if self._is_run(rows, fit):
            ways = self.n * self.longest_run
            price = min(price, _PRICE_OF_ANY + _PRICE_IN_RUN * len(rows) + 2 * np.log(ways))
        return score_of(fit, reference=None) + self.cost_if_aside[list(rows)].sum() + price

    def _starts(self) -> Iterator[Positions]:
        """Leave out no rows, the 30% of most leverage, and each of five overlapping thirds."""
        yield ()
        leverage = Projection(self.whole_fit).leverage[0]
        yield tuple(sorted(np.argsort(-leverage)[: int(0.3 * self.n)].tolist()))
        length = self.n // 3
        for first in np.linspace(0, self.n - length, 5).astype(int):
            yield tuple(range(first, first + length))

    def _concentrated(self, rows: Positions, choose: Callable[[Floats], Positions]) -> Positions:
        for _ in range(_STEPS):
            savings = self._savings(rows)
            if savings is None:
                break
            rows = choose(savings)
        return rows

    def best(self) -> tuple[Positions, float]:
        """Return the rows, and the model's score without them."""
        found = set()
        for start in self._starts():
            found.add(self._concentrated(start, self._best_run))
            trimmed = self._concentrated(start, self._worst)
            found.add(self._concentrated(trimmed, self._best_scattered))
        scores = {rows: self.score(rows) for rows in sorted(found)}
        rows = min(scores, key=scores.__getitem__)
        return rows, scores[rows]
