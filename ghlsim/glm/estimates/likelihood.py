"""A single fit's likelihood, with any dispersion at its maximum, and the summaries made from it.

A quasi-binomial fit is judged as a beta-binomial with its means, and a quasi-Poisson fit as a
negative binomial whose variance is a multiple of its mean, or as a binomial if that multiple is
under 1. They then compare with other families.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlog1py, xlogy

from ghlsim.glm.batch import FitBatch, is_whole
from ghlsim.glm.zero_models.probabilities import ALPHA, ZERO_ALPHA
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.support.arrays import Floats

_POWERS = {"gaussian": 0, "gamma": 2, "inverse_gaussian": 3}
_LOG_OF_EXCESS = (-14.0, 14.0)  # the bounds of a search for overdispersion


def _at_best(
    log_chances: Callable[[float], Floats], frequency: Floats, bounds: tuple[float, float]
) -> Floats:
    """Maximise over a positive parameter, whose logarithm lies within the bounds."""

    def loss(logarithm: float) -> float:
        return -float(frequency @ log_chances(np.exp(logarithm)))

    best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return log_chances(np.exp(best.x))


def _of_continuous(fit: FitBatch) -> Floats:
    y = fit.data.y[0]
    frequency = fit.data.frequency_or_ones[0]
    precision = np.ones(1) if fit.data.precision is None else fit.data.precision[0]
    deviances = precision * fit.family.functions.resid_dev(y, fit.mu[0]) ** 2
    dispersion = frequency @ deviances / frequency.sum()
    if fit.family.name != "gamma":
        variance_at_y = dispersion * y ** _POWERS[fit.family.name] / precision
        return -(deviances / dispersion + np.log(2 * np.pi * variance_at_y)) / 2

    log_y = np.log(y)

    def log_chances(dispersion: float) -> Floats:
        shape = precision / dispersion
        return shape * np.log(shape) - shape - gammaln(shape) - log_y - deviances / dispersion / 2

    return _at_best(log_chances, frequency, (np.log(dispersion) - 1, np.log(dispersion) + 0.1))


def _log_negative_binomial(counts: Floats, mean: Floats, size: Floats | float) -> Floats:
    ways = -betaln(size, counts + 1) - np.log(size + counts)
    return ways - size * np.log1p(mean / size) + xlogy(counts, mean / (size + mean))


def _of_counts(fit: FitBatch) -> Floats | None:
    """A row of variance weight w is the mean of w counts."""
    precision = 1.0 if fit.data.precision is None else fit.data.precision[0]
    counts = fit.data.y[0] * precision
    mean = fit.mu[0] * precision
    if not is_whole(counts).all():
        return None
    if fit.family.parameter is not None:
        if fit.dispersion_estimated:
            return None
        return _log_negative_binomial(counts, mean, precision / fit.family.parameters["alpha"])
    if not fit.dispersion_estimated:
        return xlogy(counts, mean) - mean - gammaln(counts + 1)

    def if_over(excess: float) -> Floats:
        return _log_negative_binomial(counts, mean, size=mean / excess)

    def if_under(shortfall: float) -> Floats:
        trials = mean / shortfall
        ways = -betaln(counts + 1, trials - counts + 1) - np.log(trials + 1)
        return ways + counts * np.log(shortfall) + (trials - counts) * np.log1p(-shortfall)

    frequency = fit.data.frequency_or_ones[0]
    if fit.dispersion[0] >= 1:
        return _at_best(if_over, frequency, _LOG_OF_EXCESS)
    # No count may be a whole trial more than its row has.
    largest = min(0.99, 0.999 * np.min(mean / np.maximum(counts - 1, 1e-9)))
    return _at_best(if_under, frequency, (np.log(largest) - 12, np.log(largest)))


def _of_proportions(fit: FitBatch) -> Floats | None:
    if fit.data.precision is not None or not fit.data.has_whole_responses:
        return None
    trials = 1.0 if fit.data.trials is None else fit.data.trials[0]
    successes = np.rint(fit.data.y[0] * trials)
    failures = trials - successes
    mu = np.clip(fit.mu[0], 1e-300, 1 - 1e-16)
    ways = -betaln(successes + 1, failures + 1) - np.log(trials + 1)
    if not fit.dispersion_estimated or fit.data.trials is None:
        return ways + xlogy(successes, mu) + xlog1py(failures, -mu)

    def log_chances(excess: float) -> Floats:
        a = mu / excess
        b = (1 - mu) / excess
        return ways + betaln(successes + a, failures + b) - betaln(a, b)

    return _at_best(log_chances, fit.data.frequency_or_ones[0], _LOG_OF_EXCESS)


@np.errstate(all="ignore")
def log_likelihoods(fit: FitBatch) -> Floats | None:
    """Return that of one observation of each row, or None if the model has no likelihood."""
    if isinstance(fit, ZeroModelFit):
        return fit.sums.fit.observed.value
    if fit.family.name in _POWERS:
        return _of_continuous(fit) if fit.dispersion_estimated else None
    if not fit.family.is_discrete:
        return None
    if not fit.dispersion_estimated and fit.dispersion[0] != 1:
        return None
    return _of_proportions(fit) if fit.family.has_trials else _of_counts(fit)


def parameter_count(fit: FitBatch) -> int:
    """Count the coefficients, and any dispersion or alpha that was estimated."""
    if isinstance(fit, ZeroModelFit):
        return fit.coefficient_count + len(fit.model.parts.keys() & {ALPHA, ZERO_ALPHA})
    return fit.coefficient_count + fit.dispersion_estimated + fit.estimation.parameter


def deviance_of(fit: FitBatch) -> float:
    return float(fit.family.deviance(fit.data.y, fit.mu, fit.data.weight)[0])


def _concordance(mu: Floats, events: Floats, others: Floats) -> float:
    """Return the chance that an event has a higher mean than a non-event. A tie counts half."""
    _, ranks = np.unique(mu.round(12), return_inverse=True)
    others_at = np.bincount(ranks, others)
    beaten = np.cumsum(others_at) - others_at / 2
    return float(events @ beaten[ranks] / (events.sum() * others.sum()))


@np.errstate(all="ignore")
def summaries_of(fit: FitBatch) -> dict[str, float]:
    """Return those of the deviance, AIC, c statistic and Brier score that the fit has."""
    found = {}
    data = fit.data
    if not fit.estimation.zeros:
        found["deviance"] = deviance_of(fit)
    of_rows = log_likelihoods(fit)
    is_quasi = fit.family.is_discrete and fit.dispersion_estimated
    has_sampling_weights = data.clusters is not None and data.frequency is not None
    if of_rows is not None and not (is_quasi or has_sampling_weights or fit.estimation.predictions):
        found["aic"] = float(-2 * data.frequency_or_ones[0] @ of_rows + 2 * parameter_count(fit))
    if fit.family.has_trials and data.has_whole_responses:
        mu = fit.mu[0]
        events = data.weight[0] * data.y[0]
        others = data.weight[0] - events
        found["c_statistic"] = _concordance(mu, events, others)
        found["brier_score"] = float((events @ (1 - mu) ** 2 + others @ mu**2) / data.weight.sum())
    return {name: value for name, value in found.items() if np.isfinite(value)}
