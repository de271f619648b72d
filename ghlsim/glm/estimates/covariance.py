"""The coefficients of a batch of fits, with their covariance, as statsmodels gives them.

A GLM's is the inverse of its expected information, times the dispersion. Where alpha is estimated,
or the zeros have a model, it is the inverse of the observed information of all the parameters.

A sandwich is H⁻¹ (Σ s sᵀ) H⁻¹, for the observed information H and each row's score s. That is HC0.
With G clusters, s is a cluster's total, and the factor G / (G − 1) × (n − 1) / (n − k) is added.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.zero_models.climbing import CountBatch, largest_excess
from ghlsim.glm.zero_models.count_model import PARTS_WITH_TERMS, ModelPart
from ghlsim.glm.zero_models.probabilities import ALPHA, COUNT, CountDistribution
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.support.arrays import Bools, Floats, Ints

# Under this excess over the Poisson's variance, alpha's own curvature is lost in rounding. It is
# then taken as known, which changes a standard error by a share of about 1 / n.
_LEAST_EXCESS = 0.01


@dataclass(frozen=True)
class Sandwich:
    clusters: Ints | None = None  # (replicate, row), numbered from 0; else each row is its own


@dataclass(frozen=True)
class Coefficients:
    """A count model's are those of its count part, and then those of any zero part."""

    values: Floats  # (replicate, column)
    covariance: Floats  # NaN for a coefficient that an aliased column leaves unidentified
    df: Floats  # of the t law of an estimate over its standard error; infinite for the normal

    @property
    def se(self) -> Floats:
        return np.sqrt(np.linalg.diagonal(self.covariance))


def _inverse(information: Floats) -> Floats:
    """Invert each matrix. One that is not positive definite gets NaN."""
    scale = 1 / np.sqrt(np.linalg.diagonal(information))
    scales = scale[:, None] * scale[..., None]
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information * scales, posinf=0, neginf=0))
    curvatures[curvatures < 1e-13] = np.nan
    return scales * ((directions / curvatures[:, None]) @ directions.mT)


def _sandwich(bread: Floats, scores: Floats, sandwich: Sandwich, parameters: Ints) -> Floats:
    """`scores` are (replicate, column, row), and `parameters` counts each fit's."""
    if sandwich.clusters is None:
        return bread @ (scores @ scores.mT) @ bread
    replicates, columns, rows = scores.shape
    counts = sandwich.clusters.max(axis=-1) + 1
    places = (sandwich.clusters + counts.max() * np.arange(replicates)[:, None]).ravel()
    totals = np.empty((replicates, columns, counts.max()))
    for k in range(columns):
        summed = np.bincount(places, scores[:, k].ravel(), minlength=totals[:, k].size)
        totals[:, k] = summed.reshape(replicates, -1)
    # Running sums do not depend on the empty clusters that other replicates add.
    meat = np.stack(
        [(totals * x[:, None]).cumsum(axis=-1)[..., -1] for x in totals.swapaxes(0, 1)], 1
    )
    factor = counts / (counts - 1) * (rows - 1) / (rows - parameters)
    return factor[:, None, None] * (bread @ meat @ bread)


def _in_columns(covariance: Floats, triangle: Floats, kept: Bools) -> Floats:
    """Go from an orthonormal basis to the design. The triangle has its columns in that basis."""
    lengths = np.linalg.norm(triangle, axis=1)
    inverse = np.linalg.inv(np.triu(triangle) + ~kept[:, None] * np.eye(kept.shape[1]))
    # An aliased column is a sum of others, whose coefficients then hold some of its own.
    has_a_share = np.abs(inverse) * lengths[..., None] > 1e-6 * lengths[:, None]
    is_identified = kept & ~(has_a_share & ~kept[:, None]).any(axis=-1)
    inverse *= kept[:, None]
    is_known = is_identified[:, None] & is_identified[..., None]
    return np.where(is_known, inverse @ covariance @ inverse.mT, np.nan)


def _of_likelihood(batch: CountBatch, sandwich: Sandwich | None) -> Floats:
    """Return the covariance in the batch's bases, without alpha, which comes last."""
    information = batch.observed_information()
    scores = batch.row_scores()
    if ALPHA in batch.bases:
        is_known = largest_excess(batch.predictors, ALPHA, COUNT) < _LEAST_EXCESS
        information[is_known, -1] = information[is_known, :, -1] = 0
        information[is_known, -1, -1] = 1
    covariance = _inverse(information)
    if sandwich is not None:
        covariance = _sandwich(covariance, scores, sandwich, scores.any(axis=-1).sum(axis=-1))
    return covariance[:, :-1, :-1] if ALPHA in batch.bases else covariance


def _as_counts(fits: FitBatch) -> CountBatch:
    """Describe negative binomial GLMs by their probabilities."""
    slope_of_log_mean = fits.slope / fits.mu
    bases = {COUNT: fits.basis * slope_of_log_mean[:, None], ALPHA: np.ones_like(fits.mu)[:, None]}
    alpha = np.maximum(np.reshape(fits.family.count_alpha, (-1, 1)), 1e-8)
    predictors = {COUNT: np.log(fits.mu), ALPHA: np.log(alpha)}
    return CountBatch.at(CountDistribution(zeros=None), bases, fits.data.y, predictors)


def _robust_covariance(fits: FitBatch, sandwich: Sandwich) -> Floats:
    family = fits.family
    ratio = fits.slope / fits.variance  # a row's score is its residual times this
    variance_slope, _ = family.variance_slopes(fits.mu)
    ratio_slope = (
        family.link.inverse_deriv2(fits.eta) / fits.unit_variance - ratio**2 * variance_slope
    )
    curvature = fits.slope * ratio - fits.residual * ratio_slope
    information = (fits.basis * curvature[:, None]) @ fits.basis.mT
    information += ~fits.kept[:, None] * np.eye(fits.kept.shape[1])
    scores = fits.basis * (fits.residual * ratio)[:, None]
    return _sandwich(_inverse(information), scores, sandwich, fits.kept.sum(axis=-1))


@np.errstate(all="ignore")
def of_count_models(
    batch: CountBatch, parts: dict[str, ModelPart], sandwich: Sandwich | None = None
) -> Coefficients:
    """`batch` is at the maxima of the models that have these parts."""
    with_terms = {name: part for name, part in parts.items() if name in PARTS_WITH_TERMS}
    kept = np.hstack([part.orthonormalised[2] for part in with_terms.values()])
    triangle = np.zeros((*kept.shape, kept.shape[1]))
    values = []
    first = 0
    for name, part in with_terms.items():
        basis, own_triangle, _ = part.orthonormalised
        own = slice(first, first + basis.shape[1])
        triangle[:, own, own] = basis @ part.data.design.mT
        offset = 0 if part.data.offset is None else part.data.offset
        coordinates = basis @ (batch.predictors[name] - offset)[..., None]
        values.append(np.linalg.solve(own_triangle, coordinates)[..., 0])
        first = own.stop
    covariance = _in_columns(_of_likelihood(batch, sandwich), triangle, kept)
    return Coefficients(np.hstack(values), covariance, df=np.full(len(kept), np.inf))


@np.errstate(all="ignore")
def coefficients_of(fits: FitBatch, sandwich: Sandwich | None = None) -> Coefficients:
    """The fits must be sound."""
    if isinstance(fits, ZeroModelFit):
        model = fits.model
        bases = {name: part.orthonormalised[0] for name, part in model.parts.items()}
        predictors = {name: x[None] for name, x in fits.sums.fit.predictors.items()}
        batch = CountBatch.at(model.distribution, bases, model.y[None], predictors)
        return of_count_models(batch, model.parts, sandwich)

    data = fits.data
    has_weights = data.frequency is not None or data.precision is not None
    is_likelihood = fits.estimation.has_default_or_unit_dispersion and not has_weights
    if fits.estimation.parameter and is_likelihood:
        covariance = _of_likelihood(_as_counts(fits), sandwich)
    elif sandwich is not None:
        covariance = _robust_covariance(fits, sandwich)
    else:
        inverse_root = np.linalg.inv(fits.information_root)
        covariance = fits.dispersion[:, None, None] * (inverse_root.mT @ inverse_root)

    df = np.full(len(fits), np.inf)
    if fits.dispersion_estimated:
        df = fits.residual_df
        if sandwich is not None and sandwich.clusters is not None:
            df = sandwich.clusters.max(axis=-1).astype(float)  # one less than their number
    triangle = (fits.basis * data.weight[:, None]) @ data.design.mT
    return Coefficients(fits.coefficients, _in_columns(covariance, triangle, fits.kept), df)
