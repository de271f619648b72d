"""One user's model, checked and ready to be tested."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ghlsim.array_types import Bools, Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.failure_causes import describe_aliasing, describe_separation
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.observations import Observations, as_batch, response_cautions
from ghlsim.glm.sampling_weights import sampling_weight_cautions
from ghlsim.glm.status import CONSTANT_MEAN, OK, SEPARATED, refusal
from ghlsim.validation import number_between

# How far a fit may lie from the maximum, in standard errors, and still count as converged.
FARTHEST_START = 0.1
_PREDICTIONS = {"held out": "held-out predictions", "same rows": "predictions for the fitted rows"}
NOT_THE_MAXIMUM = (
    "its coefficients are not the maximum likelihood estimates for these rows. If the rows are "
    "new, use ghlsim.from_predictions(y, mean, family=..., held_out=True). Otherwise the fit did "
    "not converge, was penalised or constrained, or has another family, link, offset or weights: "
    "refit it, with rescaled covariates if their sizes differ widely."
)


@dataclass(frozen=True, repr=False)
class FittedModel:
    """A fit or predictions that the tests accept. The `ghlsim.from_...` functions make one.

    Print it to see the model in words. Its fields are private.
    """

    fits: FitBatch  # a batch of one
    columns: tuple[str, ...]
    cautions: tuple[str, ...] = ()
    event: str | None = None
    row_labels: pd.Index | None = None  # without them, rows are counted from 0
    has_own_labels: bool = False  # whether those are the index of the user's data
    row_filters: tuple[Bools, ...] = ()  # which rows were kept, at each step that dropped some
    variance_cautions: tuple[str, ...] = ()  # these lapse where only the mean is tested

    def __repr__(self) -> str:
        fits = self.fits
        if fits.estimation.predictions:
            kind = _PREDICTIONS[fits.estimation.predictions]
        else:
            kind = f"{fits.coefficient_count} coefficients"
        source = "estimated" if fits.dispersion_estimated else "fixed"
        parts = [
            fits.description,
            f"{fits.data.count.sum():,.0f} observations, {kind}",
        ]
        if fits.estimation.zeros:
            return "; ".join(parts)
        if fits.data.clusters is None:
            parts.append(f"dispersion {fits.dispersion[0]:.4g} ({source})")
        elif fits.data.clusters.max() + 1 < fits.mu.size:
            parts.append(f"{fits.data.clusters.max() + 1:,} clusters")
        else:
            parts.append("each row is its own cluster")
        if self.event:
            parts.append(f"the event is {self.event}")
        return "; ".join(parts)


def checked_dispersion(dispersion: object) -> Dispersion:
    if dispersion is None:
        return None
    if isinstance(dispersion, str) and dispersion == "estimated":
        return "estimated"
    return number_between("dispersion, unless 'estimated',", dispersion, 0)


def _fit_keeping_parameter(
    data: GlmData, family: Family, estimation: Estimation, start: Floats | None
) -> FitBatch:
    """Refit a user's model at their own alpha, and remember whether they estimated it."""
    fits = fit_batch(data, family, replace(estimation, parameter=False), start)
    return replace(fits, estimation=estimation)


def fit_model(
    rows: Observations,
    family: Family,
    estimation: Estimation,
    fitted_eta: Floats | None = None,
    *,
    error_if_far: str = NOT_THE_MAXIMUM,
    farthest: float = FARTHEST_START,
    start_from_it: bool = True,
) -> FittedModel:
    """Fit a model, or confirm that `fitted_eta` is its maximum and add the last digits.

    More than `farthest` standard errors from the maximum, `error_if_far` is raised. A fit that did
    not converge is no place to start from, and a fit from scratch finds causes such as separation.
    """
    present = rows.weighted_rows
    rows = rows.only(present)
    data, columns = as_batch(rows, family)
    cautions = [] if rows.mean_only else response_cautions(data, family, estimation)
    if fitted_eta is None:
        eta = None
        fits = fit_batch(data, family, estimation)
    else:
        eta = fitted_eta[None, present]
        start = eta if start_from_it else None
        fits = _fit_keeping_parameter(data, family, estimation, start)

    if fits.status[0] == CONSTANT_MEAN and not estimation.predictions:  # a few tests can take it
        estimation = replace(estimation, constant_mean=True)
        fits = _fit_keeping_parameter(data, fits.family, estimation, start=fits.eta)

    status = fits.status[0]
    if status == SEPARATED:
        raise InfeasibleTestError(refusal(status).message, describe_separation(fits, rows, columns))
    if status != OK:
        raise refusal(status)
    if eta is not None and not _is_near(fits, eta, farthest):
        aliasing = describe_aliasing(fits, columns)
        if aliasing:
            error_if_far = (
                f"it is not at the maximum, and {aliasing}. Drop that, and refit. Failing that, "
                f"{error_if_far}"
            )
        raise InfeasibleTestError(f"cannot test this fit: {error_if_far}")

    cautions += fits.family.cautions(estimation.parameter)
    if not rows.mean_only:
        cautions += sampling_weight_cautions(fits)
    return FittedModel(
        fits=fits,
        columns=columns,
        event=rows.event,
        row_labels=rows.labels_or_numbers,
        has_own_labels=rows.labels is not None,
        row_filters=rows.filters,
        variance_cautions=tuple(cautions),
    )


@np.errstate(all="ignore")
def _is_near(fits: FitBatch, eta: Floats, farthest: float) -> bool:
    """Say whether `eta` lies within so many standard errors of the maximum."""
    squared_distance = ((fits.slope * (eta - fits.eta)) ** 2 / fits.variance).sum()
    seen_dispersion = (fits.residual**2 / fits.variance).mean()
    if fits.data.frequency is not None:
        seen_dispersion /= fits.data.frequency.mean()
    # The true standard errors follow the data, whatever dispersion the model claims. Poisson's
    # dispersion of 1 is far too small for some counts, and far too large for rates near 0.
    dispersion = np.clip(fits.dispersion[0], seen_dispersion, 2 * seen_dispersion)
    is_the_same = np.allclose(eta, fits.eta, rtol=1e-9, atol=0)  # as for a perfect fit
    return bool(is_the_same or squared_distance <= farthest**2 * dispersion)


def with_dispersion(model: FittedModel, dispersion: Dispersion) -> FittedModel:
    """Return the model with another dispersion. None keeps its own."""
    if dispersion is None:
        return model
    old = model.fits
    estimation = replace(old.estimation, dispersion=dispersion)
    fits = _fit_keeping_parameter(old.data, old.family, estimation, start=old.eta)
    if fits.status[0] != OK:
        raise refusal(fits.status[0])
    return replace(model, fits=fits)
