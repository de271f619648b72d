"""The ways in which a count model can have no maximum, and what to fit instead."""

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.glm.status import NOT_CONVERGED, SEPARATED
from ghlsim.glm.zero_models.count_model import CountFit, CountModel
from ghlsim.glm.zero_models.count_sums import ADVICE_FOR_MANY_COUNTS, TOO_MANY_COUNTS
from ghlsim.glm.zero_models.probabilities import ALPHA, COUNT, ZERO, ZERO_ALPHA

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


def of_responses(model: CountModel) -> str | None:
    """Name the cause, if the counts alone leave the model no maximum."""
    if model.has_zero_part and (model.y > 0).all():
        return NO_ZEROS
    if (model.y == 0).all():
        return SEPARATED
    return None


def _is_negligible(fit: CountFit, alpha_part: str, part: str) -> bool:
    largest_excess = np.exp(fit.predictors[alpha_part][0] + fit.predictors[part].max())
    return bool(largest_excess < _LEAST_OVERDISPERSION)


def of_alphas(fit: CountFit) -> str | None:
    """Name the cause, if an alpha has gone so far that its score is mostly rounding error."""
    if ALPHA in fit.predictors:
        if _is_negligible(fit, ALPHA, COUNT):
            return NO_OVERDISPERSION
        if np.exp(fit.predictors[ALPHA][0]) > _LARGEST_ALPHA:
            return UNBOUNDED_ALPHA
    if ZERO_ALPHA in fit.predictors and _is_negligible(fit, ZERO_ALPHA, ZERO):
        return UNKNOWN_ZERO_ALPHA
    return None


def of_runaway(fit: CountFit, moving: list[str]) -> str:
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


def of_stall(fit: CountFit) -> str:
    """Name the cause, where the search can go no further, as when a chance has overflowed."""
    if fit.model.has_zero_part and np.abs(fit.predictors[ZERO]).max() > _CERTAIN:
        return of_runaway(fit, moving=[ZERO])
    return NOT_CONVERGED
