"""Fitting a batch of GLMs by maximum likelihood, and saying why a fit fails."""

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData, repeated_view
from ghlsim.glm.families.base import Family
from ghlsim.glm.fisher_scoring import FisherScoring
from ghlsim.glm.status import BAD_DATA, CONSTANT_MEAN, EXACT_FIT, NO_RESIDUAL_DF, OK, SEPARATED


def _dispersions(
    data: GlmData, family: Family, estimation: Estimation, mu: Floats, pearson: Floats, df: Floats
) -> Floats:
    if estimation.dispersion == "deviance":
        return family.deviance(data.y, mu, data.weight) / df
    if estimation.estimates_dispersion(family):
        return pearson / df
    return np.full(len(mu), float(estimation.dispersion or 1))


def _mark_degenerate_fits(fits: FitBatch, design_is_finite: Bools) -> None:
    """Give a status to the fits that cannot be tested. A later cause overrides an earlier one."""
    status = fits.status
    y = fits.data.y
    lowest = fits.mu.min(axis=-1)
    highest = fits.mu.max(axis=-1)
    rounding = 1e-11 * np.maximum(np.abs(lowest), np.abs(highest))

    if not fits.estimation.constant_mean:
        status[(status == OK) & (highest - lowest <= rounding)] = CONSTANT_MEAN
    if fits.dispersion_estimated or not fits.family.is_discrete:
        status[np.abs(y - fits.mu).max(axis=-1) <= rounding] = EXACT_FIT
    status[fits.family.is_separated(y, fits.mu)] = SEPARATED
    status[fits.residual_df <= 0] = NO_RESIDUAL_DF
    responses_in_range = fits.family.allows_response(y).all(axis=-1)
    status[~(responses_in_range & design_is_finite)] = BAD_DATA


@np.errstate(all="ignore")  # a replicate that overflows gets a status instead
def fit_batch(
    data: GlmData, family: Family, estimation: Estimation, start: Floats | None = None
) -> FitBatch:
    """Fit every replicate by maximum likelihood, from the linear predictor `start` if given."""
    search = FisherScoring(data, family)
    point = search.start(start)
    if estimation.parameter:
        status = search.maximise_with_parameter(point)
    else:
        status = search.maximise(point, chosen=np.ones(len(data.y), bool))

    family = search.family  # which now has any estimated parameter
    eta = search.predictor(search.all_replicates, point.coefficients)
    means = family.evaluate(eta)
    residual_df = (search.observations - search.kept.sum(axis=-1)).astype(float)
    basis = search.basis
    if len(basis) < len(eta):
        basis = repeated_view(basis, len(eta))

    fits = FitBatch(
        data=data,
        family=family,
        estimation=estimation,
        status=status,
        coefficients=search.in_design_columns(point.coefficients),
        kept=search.kept,
        basis=basis,
        information_root=point.information_root,
        eta=eta,
        mu=means.mu,
        slope=data.weighted(means.slope),
        variance=data.weighted(means.variance),
        dispersion=_dispersions(data, family, estimation, means.mu, point.pearson, residual_df),
        residual_df=residual_df,
    )
    _mark_degenerate_fits(fits, design_is_finite=search.design_is_finite)
    return fits
