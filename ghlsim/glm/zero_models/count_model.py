"""A model of counts as its distribution and its parts, and a fit of it as their predictors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.fit import orthonormal_basis
from ghlsim.glm.zero_models.probabilities import (
    ALPHA,
    COUNT,
    ZERO,
    CountDistribution,
    LogChance,
    Predictors,
)
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA
from ghlsim.support.arrays import Bools, Floats, Ints

PARTS_WITH_TERMS = (COUNT, ZERO)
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


@dataclass(frozen=True)
class ModelPart:
    """The columns whose coefficients make one predictor."""

    data: GlmData  # a batch of one, except where a study only wants estimates
    columns: tuple[str, ...] = ()

    @classmethod
    def constant(cls, y: Floats) -> "ModelPart":
        y = np.atleast_2d(y)
        return cls(GlmData(design=np.ones_like(y, float)[:, None], y=y))

    @cached_property
    def orthonormalised(self) -> tuple[Floats, Floats, Bools]:
        return orthonormal_basis(self.data.design, np.ones(self.data.y.shape))

    @property
    def kept(self) -> Bools:
        """Which columns are not aliased."""
        return self.orthonormalised[2][0]

    @property
    def padded_basis(self) -> Floats:
        """An orthonormal basis, as (column, row), with zeros in place of an aliased column."""
        return self.orthonormalised[0][0]

    @cached_property
    def basis(self) -> Floats:
        return self.padded_basis[self.kept]

    @property
    def offset(self) -> Floats | float:
        return 0.0 if self.data.offset is None else self.data.offset[0]

    def coefficients(self, predictor: Floats) -> Floats:
        """Return those that give this predictor, with 0 for an aliased column."""
        in_basis = self.basis @ self.data.design[0, self.kept].T
        coefficients = np.zeros(len(self.kept))
        coefficients[self.kept] = np.linalg.solve(in_basis, self.basis @ (predictor - self.offset))
        return coefficients


def parts_of(
    family: Family, count_part: ModelPart, zero_part: ModelPart | None
) -> dict[str, ModelPart]:
    """Put a model's parts together. A negative binomial's alpha is estimated."""
    parts = {COUNT: count_part}
    if zero_part is not None:
        parts[ZERO] = zero_part
    if family.parameter is not None:
        parts[ALPHA] = ModelPart.constant(count_part.data.y)
    return parts


@dataclass(frozen=True)
class CountModel:
    distribution: CountDistribution
    parts: dict[str, ModelPart]  # those that are estimated
    y: Floats

    @classmethod
    def of(
        cls,
        distribution: CountDistribution,
        family: Family,
        count_part: ModelPart,
        zero_part: ModelPart | None,
    ) -> "CountModel":
        return cls(distribution, parts_of(family, count_part, zero_part), count_part.data.y[0])

    @property
    def frequency(self) -> Floats:
        return self.parts[COUNT].data.frequency_or_ones[0]

    @property
    def has_zero_part(self) -> bool:
        return ZERO in self.parts

    def of_rows(self, rows: Bools) -> "CountModel":
        parts = {name: replace(x, data=x.data.of_rows(rows)) for name, x in self.parts.items()}
        return replace(self, parts=parts, y=self.y[rows])


@dataclass(frozen=True)
class CountFit:
    model: CountModel
    predictors: Predictors

    @cached_property
    def observed(self) -> LogChance:
        """Each row's log-likelihood and scores."""
        return self.model.distribution.log_chance(self.predictors, self.model.y)

    @property
    def log_likelihood(self) -> float:
        """It is −∞ where it cannot be computed."""
        total = float(self.observed.value.sum())
        return total if np.isfinite(total) else -np.inf

    def predictors_of(self, rows: np.ndarray) -> Predictors:
        """Return the predictors of some rows, by their positions or by a mask."""
        chosen = dict(self.predictors)
        for part in PARTS_WITH_TERMS:
            if part in chosen:
                chosen[part] = chosen[part][rows]
        return chosen


def count_fit_of_glm(fit: FitBatch) -> CountFit:
    """Describe a single Poisson or negative binomial GLM, with any link, by its probabilities."""
    slope_of_log_mean = fit.slope / fit.data.weighted(fit.mu)
    count_part = ModelPart(replace(fit.data, design=fit.data.design * slope_of_log_mean[:, None]))
    parts = {COUNT: count_part}
    predictors = {COUNT: np.log(fit.mu[0])}
    alpha = np.ravel(fit.family.count_alpha)
    if alpha[0] > SMALLEST_ALPHA:
        predictors[ALPHA] = np.log(alpha)
        if fit.estimation.parameter:
            parts[ALPHA] = ModelPart.constant(fit.data.y)
    return CountFit(CountModel(CountDistribution(zeros=None), parts, fit.data.y[0]), predictors)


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
