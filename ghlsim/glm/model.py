"""One user's model, checked and ready to be tested."""

from dataclasses import dataclass, replace

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm import failure_causes
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.observations import Observations, as_batch, response_cautions
from ghlsim.glm.status import OK, SEPARATED, refusal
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

    def __repr__(self) -> str:
        fits, predictions = self.fits, self.fits.estimation.predictions
        kind = _PREDICTIONS[predictions] if predictions else f"{fits.kept.sum()} coefficients"
        source = "estimated" if fits.dispersion_estimated else "fixed"
        return (
            f"{fits.family}; {fits.data.count.sum():,.0f} observations, {kind}; "
            f"dispersion {fits.dispersion[0]:.4g} ({source})"
            + f"; the event is {self.event}"
            * bool(self.event)
        )


def checked_dispersion(dispersion: object) -> Dispersion:
    if dispersion is None:
        return None
    if isinstance(dispersion, str) and dispersion == "estimated":
        return "estimated"
    return number_between("dispersion, unless 'estimated',", dispersion, 0)


def _fit(
    data: GlmData, family: Family, estimation: Estimation, start: Floats | None, own: bool
) -> FitBatch:
    """A fit that is not our `own` keeps its family's parameter, and how that was got."""
    fits = fit_batch(
        data, family, estimation if own else replace(estimation, parameter=False), start
    )
    return replace(fits, estimation=estimation)


def fit_model(
    rows: Observations,
    family: Family,
    estimation: Estimation,
    fitted_eta: Floats | None = None,
    *,
    if_far: str | None = NOT_THE_MAXIMUM,
    trusted: bool = True,
) -> FittedModel:
    """Fit a model, or confirm that `fitted_eta` is its maximum and add the last digits.

    `if_far` is the error where it is not; None accepts any. One that is not `trusted` is no place
    to start from, and the fit from scratch then finds causes such as separation.
    """
    present = rows.weighted_rows
    rows, eta = rows.only(present), None if fitted_eta is None else fitted_eta[present][None]
    data, columns = as_batch(rows, family)
    cautions = response_cautions(data, family, estimation)
    fits = _fit(data, family, estimation, eta if trusted else None, own=eta is None)
    if (status := fits.status[0]) != OK:
        where = failure_causes.separating(fits, rows, columns) if status == SEPARATED else ""
        raise InfeasibleTestError(refusal(status).message, where)
    if eta is not None and if_far and not _is_near(fits, eta):
        if repeats := failure_causes.redundant(fits, columns):
            if_far = (
                f"it is not at the maximum, and {repeats}. Drop that, and refit. Failing that, "
                f"{if_far}"
            )
        raise InfeasibleTestError(f"cannot test this fit: {if_far}")
    return FittedModel(
        fits, columns, (*cautions, *fits.family.cautions(estimation.parameter)), rows.event
    )


@np.errstate(all="ignore")
def _is_near(fits: FitBatch, eta: Floats) -> bool:
    """Whether `eta` lies within a small part of a standard error of the maximum."""
    distance = ((fits.slope * (eta - fits.eta)) ** 2 / fits.variance).sum()
    scale = (fits.residual**2 / fits.variance).mean()
    if fits.data.frequency is not None:
        scale /= fits.data.frequency.mean()
    return bool(distance <= FARTHEST_START**2 * max(scale, fits.dispersion[0]))


def with_dispersion(model: FittedModel, dispersion: Dispersion) -> FittedModel:
    if dispersion is None:
        return model
    fits = model.fits
    estimation = replace(fits.estimation, dispersion=dispersion)
    fits = _fit(fits.data, fits.family, estimation, fits.eta, own=False)
    if fits.status[0] != OK:
        raise refusal(fits.status[0])
    return replace(model, fits=fits)
