"""One user's model, checked and ready to be tested."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghlsim.advice import Option
from ghlsim.array_types import Floats
from ghlsim.errors import InfeasibleTestError, abridged
from ghlsim.glm import status as why
from ghlsim.glm.batch import Dispersion, Estimation, FitBatch, GlmData, is_whole
from ghlsim.glm.families import Family
from ghlsim.glm.irls import fit_batch
from ghlsim.validation import number_between

# How far a fit may lie from the maximum, in standard errors, and still count as converged.
FARTHEST_START = 0.1


@dataclass(frozen=True, repr=False)
class FittedModel:
    """A maximum likelihood fit that the tests accept. `ghlsim.from_arrays` makes one."""

    fits: FitBatch  # a batch of one
    columns: tuple[str, ...]
    cautions: tuple[str, ...] = ()

    def __repr__(self) -> str:
        fits = self.fits
        source = "estimated" if fits.dispersion_estimated else "fixed"
        return (
            f"{fits.family}; {fits.data.count.sum():,.0f} observations, "
            f"{fits.kept.sum()} coefficients; dispersion {fits.dispersion[0]:.4g} ({source})"
        )


@dataclass(frozen=True)
class Observations:
    """A user's data. Weights are 1 where they are None."""

    design: Floats  # (row, column)
    y: Floats  # for the binomial, the proportion of successes
    columns: Sequence[str]
    offset: Floats | None = None
    frequency: Floats | None = None
    trials: Floats | None = None
    precision: Floats | None = None


def checked_dispersion(dispersion: object) -> Dispersion:
    if dispersion is None:
        return None
    if isinstance(dispersion, str) and dispersion == "estimated":
        return "estimated"
    return number_between("dispersion, unless 'estimated',", dispersion, 0)


def _check_weights(rows: Observations) -> None:
    for name, weights in [
        ("frequency weights", rows.frequency),
        ("numbers of trials", rows.trials),
        ("variance weights", rows.precision),
    ]:
        if weights is None:
            continue
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InfeasibleTestError(f"the {name} must be finite and 0 or more.")
        if name != "variance weights" and not is_whole(weights).all():
            raise InfeasibleTestError(
                f"the {name} must be whole numbers, as they count observations. "
                "The tests are not valid with sampling weights."
            )


def _as_batch(
    rows: Observations, family: Family, start: Floats | None
) -> tuple[GlmData, Floats | None, tuple[str, ...]]:
    """Drop the rows of weight 0, and put constant columns first so that aliasing spares them."""
    given = [w for w in (rows.frequency, rows.trials, rows.precision) if w is not None]
    present = np.logical_and.reduce([w > 0 for w in given]) if given else np.True_
    keep = slice(None) if present.all() else present
    design = rows.design[keep]
    if not design.size:
        raise InfeasibleTestError("the model has no rows with a positive weight, or no columns.")
    constant = [np.ptp(column[:100]) == 0 and np.ptp(column) == 0 for column in design.T]
    order = np.argsort(np.logical_not(constant), kind="stable")
    if (np.diff(order) < 0).any():
        design = design[:, order]

    def row(values: Floats | None, default: float | None = None) -> Floats | None:
        if values is None or (default is not None and (values[keep] == default).all()):
            return None
        return np.require(values[keep], float, ["C", "W"])[None]

    data = GlmData(
        design=design.T[None],
        y=np.require(rows.y[keep], float, ["C", "W"])[None],
        offset=row(rows.offset, 0),
        frequency=row(rows.frequency, 1),
        trials=row(rows.trials, 1),
        precision=row(rows.precision, 1),
    )
    # Proportions weighted by their denominators are successes out of trials.
    weights = data.precision if family.has_trials and data.trials is None else None
    if weights is not None and is_whole(weights).all() and data.has_whole_responses:
        data = replace(data, trials=weights, precision=None)
    return data, row(start), tuple(rows.columns[k] for k in order)


def _cautions(data: GlmData, family: Family, estimation: Estimation) -> list[str]:
    if not family.is_discrete or estimation.dispersion not in (None, 1):
        return []
    if not data.has_whole_responses:
        if family.has_trials:
            raise InfeasibleTestError(
                "the binomial responses are not whole numbers of successes. Give the numbers of "
                "trials, or estimate the dispersion (",
                Option("dispersion", "estimated"),
                ").",
            )
        return [
            "The responses are not whole numbers, so the family's variance may not hold. "
            "Use counts with an exposure, or estimate the dispersion."
        ]
    if data.precision is not None and family.has_trials:
        return ["Variance weights do not suit a binomial response, whose mean fixes its variance."]
    return []


def _fit(data: GlmData, family: Family, estimation: Estimation, fitted: Floats | None) -> FitBatch:
    """A fit made elsewhere keeps its family's parameter, but remembers if that was estimated."""
    now = estimation if fitted is None else replace(estimation, parameter=False)
    fits = fit_batch(data, family, now, fitted)
    if fits.status[0] != why.OK:
        raise why.refusal(fits.status[0])
    return replace(fits, estimation=estimation)


def fit_model(
    rows: Observations,
    family: Family,
    estimation: Estimation,
    fitted_eta: Floats | None = None,
) -> FittedModel:
    """Fit a model, or confirm that `fitted_eta` is its maximum and add the last digits."""
    _check_weights(rows)
    data, start, columns = _as_batch(rows, family, fitted_eta)
    outside = ~family.allows_response(data.y)
    if outside.any():
        raise InfeasibleTestError(
            f"a {family.name} response must be {family.response_range}, "
            f"but there is {abridged(np.unique(data.y[outside]))}."
        )
    cautions = _cautions(data, family, estimation)
    fits = _fit(data, family, estimation, start)
    if start is not None and not _is_near(fits, start):
        raise InfeasibleTestError(
            "cannot test this fit: its coefficients are not the maximum likelihood estimates. "
            "It did not converge, was penalised or constrained, or has another family, link, "
            "offset or weights. Refit it, with rescaled covariates if their sizes differ widely."
        )
    return FittedModel(fits, columns, (*cautions, *fits.family.cautions(estimation.parameter)))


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
    return replace(model, fits=_fit(fits.data, fits.family, estimation, fits.eta))
