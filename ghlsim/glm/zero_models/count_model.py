"""A model of counts as its distribution and its parts, and a fit of it as their predictors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.basis import orthonormal_basis
from ghlsim.glm.batch import FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.zero_models.probabilities import (
    ALPHA,
    COUNT,
    ZERO,
    CountDistribution,
    LogChance,
    Predictors,
)
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA

PARTS_WITH_TERMS = (COUNT, ZERO)


@dataclass(frozen=True)
class ModelPart:
    """The columns whose coefficients make one predictor."""

    data: GlmData  # a batch of one
    columns: tuple[str, ...] = ()

    @classmethod
    def constant(cls, y: Floats) -> "ModelPart":
        return cls(GlmData(design=np.ones((1, 1, y.size)), y=y.reshape(1, -1)))

    @cached_property
    def _orthonormalised(self) -> tuple[Floats, Floats, Bools]:
        return orthonormal_basis(self.data.design, np.ones(self.data.y.shape))

    @property
    def kept(self) -> Bools:
        """Which columns are not aliased."""
        return self._orthonormalised[2][0]

    @property
    def padded_basis(self) -> Floats:
        """An orthonormal basis, as (column, row), with zeros in place of an aliased column."""
        return self._orthonormalised[0][0]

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
        """Put a model together. A negative binomial's alpha is estimated."""
        y = count_part.data.y[0]
        parts = {COUNT: count_part}
        if zero_part is not None:
            parts[ZERO] = zero_part
        if family.parameter is not None:
            parts[ALPHA] = ModelPart.constant(y)
        return cls(distribution, parts, y)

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

    def with_predictor(self, part: str, predictor: Floats) -> "CountFit":
        return replace(self, predictors=self.predictors | {part: predictor})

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
