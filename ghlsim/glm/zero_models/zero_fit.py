"""A zero-inflated, hurdle or truncated fit, in the form that the tests take.

It is a batch of one, whose `mu` and `variance` are those of the response. So the grouping, the
wording and the figures serve it as they do a GLM. Its design and predictor are the count part's.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ghlsim.errors import InfeasibleTestError, Message, Option
from ghlsim.glm.batch import Estimation, FitBatch
from ghlsim.glm.families import named_family
from ghlsim.glm.status import BAD_DATA, NO_RESIDUAL_DF, NOT_CONVERGED, OK, SEPARATED, refusal
from ghlsim.glm.zero_models.count_model import (
    ADVICE_FOR_MANY_COUNTS,
    LARGEST_COUNT,
    PARTS_WITH_TERMS,
    RESIDUAL,
    TOO_MANY_COUNTS,
    CountFit,
    CountModel,
    CountSums,
)
from ghlsim.glm.zero_models.probabilities import ALPHA, COUNT, ZERO, ZERO_ALPHA, Predictors
from ghlsim.support.arrays import Floats

NO_ZEROS = "no count is zero"
NO_INFLATION = "no zero inflation"
SEPARATED_ZEROS = "separation in the zero part"
NO_OVERDISPERSION = "alpha is zero"
UNBOUNDED_ALPHA = "alpha is infinite"
UNKNOWN_ZERO_ALPHA = "the zero part's alpha has no estimate"
_LEAST_OVERDISPERSION = 1e-4  # alpha times the largest mean
_LARGEST_ALPHA = 1e4
_CERTAIN = 30  # a predictor of this size gives a chance of 0 or 1, but for rounding
ADVICE = {
    NO_ZEROS: Message(
        "There is nothing to fit the zero part to. If zeros could not be recorded, fit ",
        Option("zeros", "truncated", in_python="a truncated model"),
        ".",
    ),
    NO_INFLATION: "The likelihood is largest with no extra zeros at all. Fit the plain Poisson or "
    "negative binomial model, and test that. If it has too few zeros, fit a hurdle model.",
    SEPARATED_ZEROS: "The likelihood is largest where the zero part gives some rows a chance of "
    "exactly 0 or 1, so its coefficients are infinite. Give it fewer terms, or only an intercept.",
    NO_OVERDISPERSION: "The counts show no overdispersion. Fit the same model with Poisson counts, "
    "and test that.",
    UNBOUNDED_ALPHA: "The positive counts have a longer tail than any negative binomial's, so the "
    "likelihood has no maximum. Look for outliers and missing covariates.",
    UNKNOWN_ZERO_ALPHA: "Whether a count is zero says next to nothing about an alpha. Refit with "
    "zerodist='poisson'.",
    TOO_MANY_COUNTS: ADVICE_FOR_MANY_COUNTS,
}
_MOST_STEPS = 200
_MOST_HALVINGS = 30
_NUDGE = 1e-5  # of a predictor, for the second derivatives
_LONGEST_STEP = 3.0  # in any row's predictor, unless that is already large
# A step's gain is its squared length in standard errors, or twice what it adds to the likelihood.
_CONVERGED_GAIN = 1e-12
_NEGLIGIBLE_GAIN = 1e-7
_STILL_MOVING = 0.02  # a predictor that moves so far for a negligible gain is running off
_KINDS = {"inflated": "zero-inflated", "hurdle": "hurdle", "truncated": "zero-truncated"}
_TINY = 1e-100  # it stands in for a slope that has underflowed


def boundary_of_responses(model: CountModel) -> str | None:
    """Name the cause, if the counts alone leave the model no maximum."""
    if model.has_zero_part and (model.y > 0).all():
        return NO_ZEROS
    if (model.y == 0).all():
        return SEPARATED
    return None


def _is_negligible(fit: CountFit, alpha_part: str, part: str) -> bool:
    largest_excess = np.exp(fit.predictors[alpha_part][0] + fit.predictors[part].max())
    return bool(largest_excess < _LEAST_OVERDISPERSION)


def boundary_of_alphas(fit: CountFit) -> str | None:
    """Name the cause, if an alpha has gone so far that its score is mostly rounding error."""
    if ALPHA in fit.predictors:
        if _is_negligible(fit, ALPHA, COUNT):
            return NO_OVERDISPERSION
        if np.exp(fit.predictors[ALPHA][0]) > _LARGEST_ALPHA:
            return UNBOUNDED_ALPHA
    if ZERO_ALPHA in fit.predictors and _is_negligible(fit, ZERO_ALPHA, ZERO):
        return UNKNOWN_ZERO_ALPHA
    return None


def boundary_of_runaway(fit: CountFit, moving: list[str]) -> str:
    """Name the cause, where these parts' predictors move on without raising the likelihood."""
    if ZERO_ALPHA in moving:
        return UNKNOWN_ZERO_ALPHA
    if ZERO in moving:
        is_low_everywhere = fit.predictors[ZERO].max() < -4  # under 2% by either link
        if fit.model.distribution.zeros == "inflated" and is_low_everywhere:
            return NO_INFLATION
        return SEPARATED_ZEROS
    if ALPHA in moving:
        return UNBOUNDED_ALPHA if fit.predictors[ALPHA][0] > 0 else NO_OVERDISPERSION
    return SEPARATED


def boundary_of_stall(fit: CountFit) -> str:
    """Name the cause, where the search can go no further, as when a chance has overflowed."""
    if fit.model.has_zero_part and np.abs(fit.predictors[ZERO]).max() > _CERTAIN:
        return boundary_of_runaway(fit, moving=[ZERO])
    return NOT_CONVERGED


class Climb(NamedTuple):
    fit: CountFit
    status: str


def _in_span(model: CountModel, part: str, values: Floats, rows: np.ndarray) -> Floats:
    """Return the part's predictor that is nearest to these values, in these rows."""
    basis = model.parts[part].basis
    offset = model.parts[part].offset
    coordinates = np.linalg.lstsq(basis[:, rows].T, (values - offset)[rows], rcond=None)[0]
    return offset + coordinates @ basis


def usual_start(model: CountModel) -> Predictors:
    """Start from a regression of the positive counts' logarithms, and moderate other parts."""
    is_positive = model.y > 0
    start = {part: np.full(1, -0.5) for part in model.parts}
    start[COUNT] = _in_span(model, COUNT, np.log(np.maximum(model.y, 1)), rows=is_positive)
    if model.has_zero_part:
        every_row = np.arange(len(model.y))
        start[ZERO] = _in_span(model, ZERO, np.full(len(model.y), -0.5), rows=every_row)
    return start


def _observed_information(fit: CountFit) -> Floats:
    """Differentiate the scores numerically, row by row. Its error only slows the search."""
    parts = fit.model.parts
    blocks = []
    for name, part in parts.items():
        nudged = fit.with_predictor(name, fit.predictors[name] + _NUDGE)
        row_of_blocks = []
        for other_name, other in parts.items():
            change = fit.observed.scores[other_name] - nudged.observed.scores[other_name]
            row_of_blocks.append((part.basis * change / _NUDGE) @ other.basis.T)
        blocks.append(row_of_blocks)
    information = np.block(blocks)
    return (information + information.T) / 2


def _newton_step(fit: CountFit) -> tuple[Predictors, float]:
    """Return the change in each predictor, and its gain.

    Where the likelihood is not concave, taking the curvatures' sizes keeps the step going uphill.
    """
    parts = fit.model.parts
    score = np.concatenate([x.basis @ fit.observed.scores[name] for name, x in parts.items()])
    information = _observed_information(fit)
    if not (np.isfinite(information).all() and np.isfinite(score).all()):
        return {}, np.nan
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    curvatures, directions = np.linalg.eigh(information * np.outer(scale, scale))
    curvatures = np.maximum(np.abs(curvatures), 1e-15)
    step = scale * (directions @ (directions.T @ (scale * score) / curvatures))

    changes = {}
    first = 0
    for name, part in parts.items():
        changes[name] = step[first : first + len(part.basis)] @ part.basis
        if name not in PARTS_WITH_TERMS:
            changes[name] = changes[name][:1]
        first += len(part.basis)
    return changes, float(score @ step)


def _uphill(fit: CountFit, changes: Predictors) -> CountFit | None:
    """Take as much of a step as is safe and raises the likelihood, or return None."""
    length = 1.0
    for part, change in changes.items():
        longest = max(_LONGEST_STEP, np.abs(fit.predictors[part]).max() / 2)
        length = min(length, longest / max(np.abs(change).max(), longest))
    rounding = 1e-11 * abs(fit.log_likelihood)
    for _ in range(_MOST_HALVINGS):
        moved = {part: fit.predictors[part] + length * change for part, change in changes.items()}
        candidate = CountFit(fit.model, moved)
        if candidate.log_likelihood >= fit.log_likelihood - rounding:
            return candidate
        length /= 2
    return None


@np.errstate(all="ignore")  # a step that overflows is halved
def climb(model: CountModel, start: Predictors) -> Climb:
    """Go uphill to a maximum, or until it is plain that there is none that way."""
    fit = CountFit(model, start)
    if fit.log_likelihood == -np.inf:
        return Climb(fit, NOT_CONVERGED)
    for _ in range(_MOST_STEPS):
        edge = boundary_of_alphas(fit)
        if edge is not None:
            return Climb(fit, edge)
        changes, gain = _newton_step(fit)
        if np.isnan(gain):
            break
        moving = [part for part, x in changes.items() if np.abs(x).max() > _STILL_MOVING]
        if gain < _NEGLIGIBLE_GAIN and moving:
            return Climb(fit, boundary_of_runaway(fit, moving))
        higher = _uphill(fit, changes)
        if higher is None:
            break
        fit = higher
        if gain < _CONVERGED_GAIN:
            return Climb(fit, OK)
    return Climb(fit, boundary_of_stall(fit))


class NoMaximumError(InfeasibleTestError):
    """A model has no fit that can be tested. A study stores the status."""

    status: str

    @classmethod
    def of(cls, status: str) -> "NoMaximumError":
        error = cls(refusal(status, ADVICE).message)
        error.status = status
        return error


def _coefficient_count(model: CountModel) -> int:
    return sum(len(part.basis) for name, part in model.parts.items() if name in PARTS_WITH_TERMS)


def _fields_of_glm(sums: CountSums, name: str, y: Floats, variance: Floats) -> dict[str, Any]:
    """Describe one part as a GLM for these responses and variances, with the model's means."""
    model = sums.fit.model
    predictors = sums.fit.predictors
    part = model.parts[name]
    slope = _slope(sums, name)
    information = (part.padded_basis * slope**2 / variance) @ part.padded_basis.T
    information += np.diag(~part.kept + 1e-14 * information.max())
    if ALPHA in predictors:
        family = named_family("negative_binomial", "log", alpha=float(np.exp(predictors[ALPHA][0])))
    else:
        family = named_family("poisson", "log")
    return {
        "data": replace(part.data, y=y[None]),
        "family": family,
        "estimation": Estimation(parameter=ALPHA in predictors),
        "status": np.array([OK], object),
        "coefficients": part.coefficients(predictors[name])[None],
        "kept": part.kept[None],
        "basis": part.padded_basis[None],
        "information_root": np.linalg.cholesky(information)[None],
        "eta": predictors[name][None],
        "mu": sums.mean_and_variance[0][None],
        "slope": slope[None],
        "variance": variance[None],
        "dispersion": np.ones(1),
        "residual_df": np.array([len(y) - _coefficient_count(model)], float),
    }


def _slope(sums: CountSums, part: str) -> Floats:
    """Return the mean's derivative by a part's predictor: y's covariance with that score."""
    slope = sums.covariance(RESIDUAL, part)
    return np.where(np.abs(slope) > _TINY, slope, _TINY)


@dataclass(frozen=True)
class ZeroModelFit(FitBatch):
    sums: CountSums

    @classmethod
    def at(cls, fit: CountFit) -> "ZeroModelFit":
        sums = CountSums(fit)
        if not sums.is_within_limits:
            raise NoMaximumError.of(TOO_MANY_COUNTS)
        _, variance = sums.mean_and_variance
        fields = _fields_of_glm(sums, COUNT, fit.model.y, variance)
        fields["estimation"] = replace(fields["estimation"], zeros=fit.model.distribution.zeros)
        return cls(**fields, sums=sums)

    @property
    def model(self) -> CountModel:
        return self.sums.fit.model

    @property
    def kind_of_model(self) -> str:
        counts = "negative binomial" if self.estimation.parameter else "Poisson"
        return f"{_KINDS[str(self.estimation.zeros)]} {counts}"

    @property
    def description(self) -> str:
        return f"{_KINDS[str(self.estimation.zeros)]} {self.family}"

    @property
    def coefficient_count(self) -> int:
        return _coefficient_count(self.model)

    @property
    def unit_variance(self) -> Floats:
        return self.variance

    def part_as_glm(self, part: str) -> FitBatch:
        """Return the GLM whose scores and information are the part's, for its terms and plots.

        Its residuals are working ones, on the scale of the mean.
        """
        mean, _ = self.sums.mean_and_variance
        slope = _slope(self.sums, part)
        information = np.maximum(self.sums.covariance(part, part), _TINY)
        y = mean + slope * self.sums.observed(part) / information
        return FitBatch(**_fields_of_glm(self.sums, part, y, variance=slope**2 / information))


def check_fittable(model: CountModel) -> None:
    designs_are_finite = all(np.isfinite(x.data.design).all() for x in model.parts.values())
    if not (designs_are_finite and np.isfinite(model.y).all()):
        raise NoMaximumError.of(BAD_DATA)
    if sum(len(part.basis) for part in model.parts.values()) >= len(model.y):
        raise NoMaximumError.of(NO_RESIDUAL_DF)
    if model.y.max() > LARGEST_COUNT:
        raise NoMaximumError.of(TOO_MANY_COUNTS)
    cause = boundary_of_responses(model)
    if cause is not None:
        raise NoMaximumError.of(cause)


def at_summit(found: Climb) -> ZeroModelFit:
    if found.status != OK:
        raise NoMaximumError.of(found.status)
    return ZeroModelFit.at(found.fit)


def fit_zero_model(model: CountModel, start: Predictors | None = None) -> ZeroModelFit:
    """Fit by maximum likelihood, or raise `NoMaximumError`."""
    check_fittable(model)
    return at_summit(climb(model, start or usual_start(model)))
