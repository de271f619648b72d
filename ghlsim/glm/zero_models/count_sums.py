"""Expectations over each row's possible counts, summed in blocks to keep the memory small."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.zero_models.count_model import CountFit
from ghlsim.glm.zero_models.probabilities import COUNT

MOST_TERMS = 300_000_000  # rows × the counts that each could have
LARGEST_COUNT = 500_000  # that any row could have
TOO_MANY_COUNTS = "too many possible counts"
ADVICE_FOR_MANY_COUNTS = (
    f"Each row's possible counts are summed over, which is limited to {MOST_TERMS:,} in all rows, "
    f"and to counts up to {LARGEST_COUNT:,}. Test a random sample of the rows or, if the counts "
    "are that large, fit a gamma or Tweedie model."
)
_BLOCK = 2**15  # rows × counts, unless a single row has more

# The functions of a count that tests need, besides each part's score. All have a mean of 0.
RESIDUAL = "residual"  # k − μ
SQUARE = "square"  # (k − μ)² / v − 1


class ChanceBlock(NamedTuple):
    rows: Ints
    counts: Floats
    chances: Floats  # (row, count)
    scores: dict[str, Floats]  # the same shape


@dataclass(frozen=True)
class CountSums:
    fit: CountFit

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        return self.fit.model.distribution.likely_range(self.fit.predictors)

    @property
    def terms(self) -> float:
        lowest, highest = self._range
        return float((highest - lowest + 2).sum())

    @property
    def is_within_limits(self) -> bool:
        _, highest = self._range
        return bool(self.terms <= MOST_TERMS and highest.max() <= LARGEST_COUNT)

    def _rows_in_blocks(self) -> Iterator[Ints]:
        """Put rows of like means together, since a block has the counts that any of them needs."""
        lowest, highest = self._range
        waiting = np.argsort(self.fit.predictors[COUNT])
        while waiting.size:
            next_rows = waiting[: _BLOCK // 16]
            widths = highest[next_rows] - lowest[next_rows[0]] + 2
            sizes = widths * np.arange(1, len(next_rows) + 1)
            taken = max(1, int((sizes <= _BLOCK).sum()))
            yield waiting[:taken]
            waiting = waiting[taken:]

    def blocks(self, up_to: float = np.inf) -> Iterator[ChanceBlock]:
        lowest, highest = self._range
        for rows in self._rows_in_blocks():
            positive = np.arange(lowest[rows].min(), min(highest[rows].max(), up_to) + 1)
            counts = np.concatenate([[0.0], positive])
            predictors = {part: x[:, None] for part, x in self.fit.predictors_of(rows).items()}
            found = self.fit.model.distribution.log_chance(predictors, counts)
            yield ChanceBlock(rows, counts, np.exp(found.value), found.scores)

    @cached_property
    def mean_and_variance(self) -> tuple[Floats, Floats]:
        mean, variance = self.fit.model.distribution.mean_and_variance(self.fit.predictors)
        return mean, np.maximum(variance, 1e-200)

    @property
    def _functions(self) -> list[str]:
        return [*self.fit.model.parts, RESIDUAL, SQUARE]

    def observed(self, function: str) -> Floats:
        """Return a function's value at each row's own count."""
        mean, variance = self.mean_and_variance
        if function == RESIDUAL:
            return self.fit.model.y - mean
        if function == SQUARE:
            return (self.fit.model.y - mean) ** 2 / variance - 1
        return self.fit.observed.scores[function]

    @cached_property
    def _covariances_and_frequencies(self) -> tuple[Floats, Floats]:
        mean, variance = self.mean_and_variance
        _, highest = self._range
        functions = self._functions
        covariances = np.empty((len(mean), len(functions), len(functions)))
        frequencies = np.zeros(int(highest.max()) + 1)
        for rows, counts, chances, scores in self.blocks():
            residual = counts - mean[rows, None]
            by_name = scores | {RESIDUAL: residual, SQUARE: residual**2 / variance[rows, None] - 1}
            values = np.stack([by_name[function] for function in functions], axis=1)
            covariances[rows] = (values * chances[:, None]) @ values.mT
            frequencies[counts.astype(int)] += self.fit.model.frequency[rows] @ chances
        return covariances, frequencies

    def covariance(self, first: str, second: str) -> Floats:
        """Return the covariance of two functions in each row. A part's name means its score."""
        covariances, _ = self._covariances_and_frequencies
        return covariances[:, self._functions.index(first), self._functions.index(second)]

    @property
    def expected_frequencies(self) -> Floats:
        """How many rows should have each count, from 0."""
        return self._covariances_and_frequencies[1]
