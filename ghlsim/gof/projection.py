"""The directions that estimating the coefficients takes out of the standardised residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import FitBatch, distinct
from ghlsim.kernels import linalg, scores


@dataclass(frozen=True)
class Projection:
    """Arrays leave out the dispersion, and are 0 in a row that stands for no observation."""

    fits: FitBatch

    @cached_property
    def inverse_sd(self) -> Floats:
        variance = self.fits.variance
        return 1 / np.sqrt(
            variance
            if self.fits.data.frequency is None
            else np.where(variance > 0, variance, np.inf)
        )

    @cached_property
    def root_weight(self) -> Floats:
        """m′/√v."""
        return self.fits.slope * self.inverse_sd

    @cached_property
    def directions(self) -> Floats:
        """Q: an orthonormal basis of diag(m′/√v) X, as (replicate, column, row)."""
        fits = self.fits
        return scores.whiten(distinct(fits.basis), fits.information_root, self.root_weight)

    @cached_property
    def leverage(self) -> Floats:
        """Of each row, summed over the observations that it stands for."""
        return np.einsum("rki,rki->ri", self.directions, self.directions)

    @cached_property
    def residual(self) -> Floats:
        """e/√v."""
        return self.fits.residual * self.inverse_sd

    def absorbed(self, values: Floats) -> Floats:
        """‖Qᵀz‖² for each replicate's z."""
        return (linalg.project(self.directions, values) ** 2).sum(axis=-1)

    def remaining(self, values: Floats) -> Floats:
        """‖z − QQᵀz‖² for each replicate's z."""
        along = linalg.project(self.directions, values)
        inside = linalg.combine(self.directions, np.arange(len(values)), along)
        return ((values - inside) ** 2).sum(axis=-1)

    def score_tests(self, columns: Floats, size: int) -> tuple[Floats, Ints]:
        """The statistic and df of adding each `size` columns, as (replicate, set)."""
        parts = (self.directions, self.root_weight, self.residual, columns, size)
        lengths, ranks = scores.score_tests(*parts, np.empty((0, 0)))
        return lengths / self.fits.dispersion[:, None], ranks

    def shift(self, columns: Floats) -> Floats:
        """How far one scoring step with these columns added would move each row's total."""
        fitted = np.zeros(self.residual.shape)
        parts = (self.directions, self.root_weight, self.residual, columns, columns.shape[1])
        scores.score_tests(*parts, fitted)
        return fitted * np.sqrt(self.fits.variance)
