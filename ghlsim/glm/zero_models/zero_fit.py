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
from ghlsim.glm.status import BAD_DATA, NO_RESIDUAL_DF, OK, refusal
from ghlsim.glm.zero_models.climbing import (
    NO_INFLATION,
    NO_OVERDISPERSION,
    NO_ZEROS,
    SEPARATED_ZEROS,
    UNBOUNDED_ALPHA,
    UNKNOWN_ZERO_ALPHA,
    climb_all,
    usual_starts,
    why_unfittable,
)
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
from ghlsim.glm.zero_models.probabilities import ALPHA, COUNT, Predictors
from ghlsim.support.arrays import Floats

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
_KINDS = {"inflated": "zero-inflated", "hurdle": "hurdle", "truncated": "zero-truncated"}
_TINY = 1e-100  # it stands in for a slope that has underflowed


class Climb(NamedTuple):
    fit: CountFit
    status: str


def usual_start(model: CountModel) -> Predictors:
    return {part: x[0] for part, x in usual_starts(model.parts, model.y[None]).items()}


def climb(model: CountModel, start: Predictors) -> Climb:
    """Go uphill from the start, as a batch of one."""
    starts = {part: np.asarray(x, float)[None] for part, x in start.items()}
    batch, status = climb_all(model.distribution, model.parts, model.y[None], starts)
    return Climb(CountFit(model, {part: x[0] for part, x in batch.predictors.items()}), status[0])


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
    status = why_unfittable(model.parts, model.y[None])[0]
    if status not in (BAD_DATA, NO_RESIDUAL_DF) and model.y.max() > LARGEST_COUNT:
        status = TOO_MANY_COUNTS
    if status != OK:
        raise NoMaximumError.of(status)


def at_summit(found: Climb) -> ZeroModelFit:
    if found.status != OK:
        raise NoMaximumError.of(found.status)
    return ZeroModelFit.at(found.fit)


def fit_zero_model(model: CountModel, start: Predictors | None = None) -> ZeroModelFit:
    """Fit by maximum likelihood, or raise `NoMaximumError`."""
    check_fittable(model)
    return at_summit(climb(model, start or usual_start(model)))
