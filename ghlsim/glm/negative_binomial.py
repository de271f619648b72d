"""Negative binomial fits whose parameter alpha (variance μ + alpha μ²) is estimated too."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from ghlsim.array_types import Floats
from ghlsim.glm import status as why
from ghlsim.glm.batch import FitBatch, GlmData
from ghlsim.glm.families import Family
from ghlsim.glm.irls import Dispersion, fit_batch

# At the lower end the fit is Poisson in all but name, and the score is lost in rounding.
SMALLEST_ALPHA, LARGEST_ALPHA = 1e-6, 1e4


def _best_alpha(y: Floats, mu: Floats, weight: Floats) -> float:
    def score(log_alpha: float) -> float:
        size = np.exp(-log_alpha)
        terms = digamma(y + size) - digamma(size) - np.log1p(mu / size) + (mu - y) / (mu + size)
        return -size * float((weight * terms).sum())

    low, high = np.log(SMALLEST_ALPHA), np.log(LARGEST_ALPHA)
    if not score(low) > 0:
        return SMALLEST_ALPHA
    if not score(high) < 0:
        return LARGEST_ALPHA
    return float(np.exp(brentq(score, low, high, xtol=1e-10)))


def fit_with_alpha(
    data: GlmData, family: Family, *, start: Floats | None = None, dispersion: Dispersion = None
) -> tuple[FitBatch, Family]:
    """Maximise one replicate's likelihood in the coefficients and alpha by turns."""
    for _ in range(100):
        fit = fit_batch(data, family, start=start, dispersion=dispersion)
        if fit.status[0] != why.OK:
            return fit, family
        alpha = _best_alpha(data.y, fit.mu, data.weight)
        if abs(alpha - family.functions.alpha) <= 1e-8 * (alpha + 1 / fit.mu.max()):
            return fit, family
        family, start = family.with_alpha(alpha), fit.eta
    fit.status[0] = why.NOT_CONVERGED
    return fit, family
