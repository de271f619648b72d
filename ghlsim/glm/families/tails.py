"""How far out each response lies in its fitted distribution, as a normal score."""

from typing import Any

import numpy as np
from scipy import stats

from ghlsim.glm.families.base import Family, Moments
from ghlsim.support.arrays import Floats


def deviance_scores(family: Family, y: Floats, moments: Moments) -> Floats:
    """Return the size of each scaled deviance residual, which is close to a normal score."""
    weight = moments.precision * moments.trials / moments.dispersion
    residuals = family.functions.resid_dev(y[None], moments.mean[None])[0]  # as a batch of one
    return np.abs(residuals) * np.sqrt(weight)


def _count_tails(law: Any, counts: Floats) -> tuple[Floats, Floats]:
    counts = np.rint(counts)
    return law.cdf(counts), law.sf(counts - 1)


def _tails(family: Family, y: Floats, moments: Moments) -> tuple[Floats, Floats] | None:
    """Return the chances of at most y and of at least y, if the model has a law that gives them."""
    mean = moments.mean
    precision = moments.precision
    dispersion = moments.row_dispersion
    if family.name == "gamma":
        law = stats.gamma(1 / dispersion, scale=mean * dispersion)
        return law.cdf(y), law.sf(y)
    if family.name == "inverse_gaussian":
        law = stats.invgauss(mean * dispersion, scale=1 / dispersion)
        return law.cdf(y), law.sf(y)

    if moments.dispersion != 1 or not moments.whole:
        return None
    if family.name == "binomial" and np.all(precision == 1):
        return _count_tails(stats.binom(np.rint(moments.trials), mean), y * moments.trials)
    # A row of variance weight w is the mean of w counts.
    if family.name == "poisson":
        return _count_tails(stats.poisson(mean * precision), y * precision)
    if family.name == "negative_binomial":
        alpha = np.asarray(family.count_alpha).item()
        return _count_tails(stats.nbinom(precision / alpha, 1 / (1 + alpha * mean)), y * precision)
    return None


def normal_scores(family: Family, y: Floats, moments: Moments) -> Floats:
    """Turn each response's smaller tail, which is at most ½, into a normal score of 0 or more.

    The deviance stands in where the model gives no tails, as with a quasi-likelihood, and where
    they underflow.
    """
    by_deviance = deviance_scores(family, y, moments)
    tails = _tails(family, y, moments)
    if tails is None:
        return by_deviance
    scores = stats.norm.isf(np.minimum(np.minimum(*tails), 0.5))
    return np.where(np.isfinite(scores), scores, by_deviance)
