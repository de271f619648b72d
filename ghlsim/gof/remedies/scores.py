"""The score that models are compared by. Lower is better.

It is AIC, with a correction for small samples where the response is continuous or binary. Where
there is no likelihood, or the rows are clustered, the fall in the deviance stands in for that of
−2 log-likelihood, once it is divided by the dispersion that bears on it.
"""

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.estimates.likelihood import deviance_of, log_likelihoods, parameter_count
from ghlsim.gof.definition import is_binary


def has_likelihood(fit: FitBatch) -> bool:
    return fit.data.clusters is None and log_likelihoods(fit) is not None


def _penalty(fit: FitBatch) -> float:
    k = parameter_count(fit)
    observations = float(fit.data.count.sum())
    if is_binary(fit.data, fit.family):  # the rarer outcome is what limits the information
        events = float((fit.data.count * fit.data.y).sum())
        observations = 2 * min(events, observations - events)
    elif fit.family.is_discrete:
        return 2 * k
    return 2 * k + 2 * k * (k + 1) / max(observations - k - 1, 1)


def _logarithmic_mean(a: float, b: float) -> float:
    """With this mean of two variances, a normal model's score is that from its likelihood."""
    if np.isclose(a, b, rtol=1e-6, atol=0):
        return a
    return float((a - b) / np.log(a / b))


def _dispersion_of_change(fit: FitBatch, reference: FitBatch) -> float:
    """With clusters, it is that of their totals along the change in the means."""
    clusters = reference.data.clusters
    if clusters is None:
        before, after = (x.dispersion[0] * x.residual_df[0] for x in (reference, fit))
        if not reference.dispersion_estimated:
            return float(reference.dispersion[0])
        return _logarithmic_mean(before, after) / float(fit.residual_df[0])

    direction = (fit.mu - reference.mu)[0] / reference.unit_variance[0]
    information = direction**2 @ reference.variance[0]
    before, after = (
        np.square(np.bincount(clusters[0], direction * x.residual[0])).sum()
        for x in (reference, fit)
    )
    groups = clusters.max() + 1
    return _logarithmic_mean(before, after) / information * groups / (groups - 2)


@np.errstate(all="ignore")
def score_of(fit: FitBatch, reference: FitBatch | None) -> float:
    """Score a fit by its likelihood or, beside a `reference`, by its deviance."""
    if reference is None:
        of_rows = log_likelihoods(fit)
        misfit = np.inf if of_rows is None else -2 * fit.data.frequency_or_ones[0] @ of_rows
    elif fit is reference:
        misfit = 0.0
    else:
        misfit = (deviance_of(fit) - deviance_of(reference)) / _dispersion_of_change(fit, reference)
    return float(misfit + _penalty(fit)) if np.isfinite(misfit) else np.inf
