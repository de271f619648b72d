"""The directions that estimating the coefficients takes out of the standardised residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch, distinct
from ghlsim.kernels import linalg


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
        return linalg.whiten(distinct(fits.basis), fits.information_root, self.root_weight)

    @cached_property
    def leverage(self) -> Floats:
        """Of each row, summed over the observations that it stands for."""
        return np.einsum("rki,rki->ri", self.directions, self.directions)
