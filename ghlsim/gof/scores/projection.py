"""What a score test is made of: the residuals, less what estimating the coefficients takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.kernels import linalg
from ghlsim.support.arrays import Floats, Ints

_LOST_IN_ROUNDING = 1e-9  # of a column's squared length, as cross-products leave it


class ScoreTests(NamedTuple):
    """The results of several score tests of each fit, as (replicate, test)."""

    statistic: Floats
    df: Ints


@dataclass(frozen=True)
class Projection:
    """What a score test needs of each fit in a batch.

    Estimating the coefficients makes the standardised residuals r orthogonal to the columns of Q.
    So the score test of a new column is that of the part of it that Q does not span.

    Arrays leave out the dispersion, and are 0 in a row that stands for no observation.
    """

    fits: FitBatch

    @cached_property
    def inverse_sd(self) -> Floats:
        """1/√v."""
        variance = self.fits.variance
        if self.fits.data.frequency is not None:  # a bootstrap draw can have frequencies of 0
            variance = np.where(variance > 0, variance, np.inf)
        return 1 / np.sqrt(variance)

    @cached_property
    def root_weight(self) -> Floats:
        """The square root of each row's weight in IRLS: (dμ/dη) / √v."""
        return self.fits.slope * self.inverse_sd

    @cached_property
    def directions(self) -> Floats:
        """Q: an orthonormal basis of diag(root_weight) X, as (replicate, column, row)."""
        return self.fits.whitened_basis(self.root_weight)

    @cached_property
    def leverage(self) -> Floats:
        """H: each row's leverage, summed over the observations that it stands for."""
        return np.einsum("rki,rki->ri", self.directions, self.directions)

    @cached_property
    def residual(self) -> Floats:
        """r = e/√v."""
        return self.fits.residual * self.inverse_sd

    def _coordinates(self, values: Floats) -> Floats:
        """Return Qᵀz for each replicate's z."""
        return (self.directions @ values[..., None])[..., 0]

    def squared_length_inside(self, values: Floats) -> Floats:
        """Return ‖Qᵀz‖², which estimating the coefficients takes from the variance of zᵀr."""
        return (self._coordinates(values) ** 2).sum(axis=-1)

    def squared_length_outside(self, values: Floats) -> Floats:
        """Return ‖z − QQᵀz‖², which is the variance of zᵀr once the coefficients are estimated."""
        inside = (self._coordinates(values)[:, None] @ self.directions)[:, 0]
        return ((values - inside) ** 2).sum(axis=-1)

    def loadings(self, column: Floats, active: Ints) -> Floats:
        """Return the c of length 1 for which a column's score is Σ c r, in the `active` fits."""
        directions = self.directions
        if len(active) < len(directions):
            directions = directions[active]
        values = column * self.root_weight[active]
        coordinates = directions @ values[..., None]
        values -= (coordinates.mT @ directions)[:, 0]
        return values / np.sqrt((values**2).sum(axis=-1, keepdims=True))

    def _project_residual(self, columns: Floats, size: int, fitted: Floats) -> tuple[Floats, Ints]:
        return linalg.project_residuals(
            directions=self.directions,
            scale=self.root_weight,
            residual=self.residual,
            columns=columns,
            size=size,
            fitted=fitted,
        )

    def score_tests(self, columns: Floats, columns_per_test: int) -> ScoreTests:
        """Test the addition of each run of columns to the model, by Rao's score test."""
        not_wanted = np.empty((0, 0))
        lengths, ranks = self._project_residual(columns, columns_per_test, fitted=not_wanted)
        return ScoreTests(statistic=lengths / self.fits.dispersion[:, None], df=ranks)

    def change_in_totals(self, columns: Floats) -> Floats:
        """Return how far one scoring step with these columns added would move each row's total."""
        fitted = np.zeros(self.residual.shape)
        self._project_residual(columns, columns.shape[1], fitted)
        return fitted * np.sqrt(self.fits.variance)


class Addition(NamedTuple):
    """Columns that a single fit lacks, and that are tested together."""

    columns: Floats  # (column, row), on the scale of the linear predictor
    choice: Any = None  # what tells it from the test's other additions, such as a pair of columns
    trim: float = 0.0  # directions with under this share of the largest variance are left out


def whitening(covariance: Floats, squared_lengths: Floats, trim: float = 0.0) -> Floats:
    """Return the matrix that makes scores of this covariance uncorrelated, with variances of 1.

    It has a row for each degree of freedom. `squared_lengths` are the scores' variances if nothing
    were estimated, beside which rounding error is judged.
    """
    if trim:  # on the scores' own scale, as GHL trims them
        variances, directions = np.linalg.eigh(covariance)
        kept = directions[:, variances > trim * variances[-1]].T
        return whitening(kept @ covariance @ kept.T, kept**2 @ squared_lengths) @ kept
    scale = 1 / np.sqrt(np.where(squared_lengths > 0, squared_lengths, np.inf))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    is_counted = eigenvalues > _LOST_IN_ROUNDING
    return (eigenvectors[:, is_counted] / np.sqrt(eigenvalues[is_counted])).T * scale


@dataclass(frozen=True)
class SquaredResiduals:
    """Arrays are (replicate, row), and describe one of the observations that a row stands for."""

    fits: FitBatch

    @cached_property
    def _row_dispersion(self) -> Floats:
        """φ / w, where w is the row's trials times its variance weight."""
        data = self.fits.data
        return self.fits.dispersion[:, None] / (data.precision_or_one * data.trials_or_one)

    @cached_property
    def _error_over_variance(self) -> Floats:
        """(y − μ) / V(μ)."""
        fits = self.fits
        return (fits.data.y - fits.mu) / fits.unit_variance

    @cached_property
    def squared(self) -> Floats:
        """r², whose mean is 1 under the model."""
        error = self.fits.data.y - self.fits.mu
        return error * self._error_over_variance / self._row_dispersion

    @cached_property
    def excess(self) -> Floats:
        """h = r² − 1 − (y − μ) V′/V, as in Farrington (1996).

        The last term takes out the correlation that r² has with a skewed response. To first order,
        h is then unaffected by estimating the coefficients.
        """
        slope, _ = self.fits.family.variance_slopes(self.fits.mu)
        return self.squared - 1 - self._error_over_variance * slope

    @cached_property
    def excess_variance(self) -> Floats:
        """τ = 2 + φV″/w, the variance of h. It is 0 for a binary response."""
        _, curvature = self.fits.family.variance_slopes(self.fits.mu)
        return np.maximum(2 + self._row_dispersion * curvature, 0)

    @cached_property
    def dispersion_weights(self) -> Any:
        """u: how much each row shows of the family's usual kind of overdispersion."""
        data = self.fits.data
        return self.fits.family.dispersion_weights(
            self.fits.mu, precision=data.precision_or_one, trials=data.trials_or_one
        )

    @property
    def pearson(self) -> Floats:
        """Pearson's statistic, Σr², for each replicate."""
        return (self.fits.data.frequency_or_ones * self.squared).sum(axis=-1)
