"""Telling sampling weights from frequencies.

A frequency counts identical observations. A table of those has several responses for most patterns
of the covariates, and few rows for each pattern and response. A survey has a row for each person.
"""

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.array_types import Ints
from ghlsim.glm.batch import FitBatch
from ghlsim.kernels.grouping import TIE

_FEWEST_EXPECTED_MIXED = 10  # patterns whose responses should differ
_LEAST_SHARE_MIXED = 0.2  # of those that are expected
_FEWEST_SURVEY_ROWS = 200
_MOST_REPEATS = 5  # rows for each distinct pattern and response
_LEAST_SURVEY_WEIGHT = 1.5  # on average; smaller ones would hardly change a p-value


def _patterns(fit: FitBatch) -> Ints:
    """Number the rows by their fitted mean, which stands for their covariates."""
    order = fit.mu_order[0]
    ascending = fit.mu[0, order]
    is_new = np.diff(ascending, prepend=-np.inf) > TIE * np.abs(ascending)
    patterns = np.empty(len(order), int)
    patterns[order] = np.cumsum(is_new) - 1
    return patterns


def _distinct_responses(fit: FitBatch, patterns: Ints) -> Ints:
    """Count the different responses of each pattern."""
    _, responses = np.unique(fit.data.y[0], return_inverse=True)
    kinds = responses.max() + 1
    return np.bincount(np.unique(patterns * kinds + responses) // kinds)


def _responses_are_too_alike(fit: FitBatch, patterns: Ints, distinct: Ints) -> bool:
    """Say whether far too many patterns of several observations have but one response."""
    observations = np.bincount(patterns, fit.data.count[0])
    mean = np.bincount(patterns, fit.mu[0]) / np.bincount(patterns)
    if fit.family.has_trials:
        chance_alike = mean**observations + (1 - mean) ** observations
    else:
        # The likeliest count of a small mean is 0. Otherwise, no value is given over a half.
        likeliest = np.full(len(mean), 0.5)
        if fit.family.is_discrete:
            likeliest = np.maximum(np.exp(-mean), likeliest)
        chance_alike = likeliest ** (observations - 1)
    expected_mixed = (1 - chance_alike).sum()
    mixed = (distinct > 1).sum()
    return bool(
        expected_mixed >= _FEWEST_EXPECTED_MIXED and mixed < _LEAST_SHARE_MIXED * expected_mixed
    )


def is_frequency_table(fit: FitBatch) -> bool:
    """Say whether patterns have several responses, each in a single row with its frequency."""
    if fit.data.frequency is None:
        return False
    distinct = _distinct_responses(fit, _patterns(fit))
    return bool(distinct.sum() == fit.mu.size and (distinct > 1).mean() > 0.5)


def sampling_weight_cautions(fit: FitBatch) -> list[str]:
    """Warn if whole weights, which are taken as counts, look like those of a survey."""
    if not fit.data.may_have_sampling_weights(fit.family):
        return []
    if fit.family.is_discrete and not fit.data.has_whole_responses:
        return []  # these are more likely denominators, which have their own warning
    patterns = _patterns(fit)
    distinct = _distinct_responses(fit, patterns)
    rows = len(patterns)
    repeats_rows = rows >= max(_FEWEST_SURVEY_ROWS, _MOST_REPEATS * distinct.sum())
    if _responses_are_too_alike(fit, patterns, distinct):
        sign = "rows with the same covariates hardly ever differ in their response"
    elif repeats_rows and fit.data.count.mean() >= _LEAST_SURVEY_WEIGHT:
        sign = "many rows repeat the covariates and the response of others"
    else:
        return []
    cause = (
        f"The weights are taken to count observations, but look like sampling weights: {sign}. If "
        "they are, the p-value is far too small: use "
    )
    return [Message(cause, Option("robust", True), ".")]
