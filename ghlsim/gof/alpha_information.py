"""How much of the variation in the number of zeros an estimated alpha takes up.

A row's total is negative binomial with the size k = w / α, where w is its variance weight. Let
q = αμ / (1 + αμ) and g(x) = −log(1 − x) − x. For the chance p of a zero, ∂p/∂α = w p g(q) / α².

The information on α is (w / α²)² times that on k. The latter is the series Σ qʲ B(j, k) / j over
j ≥ 2, which converges slowly for large counts. Writing the beta function B as its integral gives

    (1 / k) ∫ exp(−x) g(q u) / u dx   over x > 0,   with u = 1 − exp(−x / k).
"""

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA

# The trapezoid rule in log x, which is accurate to four digits or more.
_STEP = 0.3
_NODES = np.exp(np.arange(-10, 3.3, _STEP))


def _log_less_linear(x: Floats) -> Floats:
    """Return g(x) = −log(1 − x) − x. Near 0 its series is used, as the two terms cancel."""
    return np.where(x < 1e-5, x**2 / 2, -np.log1p(-x) - x)


def information_on_size(q: Floats, size: Floats) -> Floats:
    """Return the expected information that one negative binomial count has on its size."""
    integral = np.zeros(q.shape)
    for x in _NODES:
        u = -np.expm1(-x / size)
        integral += _log_less_linear(q * u) * (_STEP * x * np.exp(-x) / u)
    return integral / size


def variance_absorbed_by_alpha(fits: FitBatch, zero_chances: Floats) -> Floats:
    """Return (Σ ∂p/∂α)² / I for each fit. The factors of α cancel."""
    alpha = fits.family.count_alpha
    weight = fits.data.precision_or_one
    frequency = fits.data.frequency_or_ones
    q = alpha * fits.mu / (1 + alpha * fits.mu)
    slope = (frequency * weight * zero_chances * _log_less_linear(q)).sum(axis=-1)
    information = (frequency * weight**2 * information_on_size(q, weight / alpha)).sum(axis=-1)
    # An alpha on its lower bound is not free to follow the zeros.
    is_free = np.ravel(alpha) > SMALLEST_ALPHA
    return np.where(is_free, slope**2 / information, 0)
