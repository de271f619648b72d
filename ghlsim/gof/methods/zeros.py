"""The test of the number of zeros among counts.

    z = (zeros − Σp) / √(Σp(1 − p) − ‖Qᵀ(μp/√v)‖²)

Here p is a row's chance of a zero. The last term corrects for the estimated coefficients: more
zeros pull the fitted means down, and so raise Σp too. The statistic follows from the delta method,
with dp/dμ = −μp/V(μ), and is not taken from a paper.

An estimated alpha follows the zeros in the same way, and takes a further (Σ ∂p/∂α)² / I from the
variance, where I is alpha's information.

A row's total is negative binomial with the size k = w / α, where w is its variance weight. Let
q = αμ / (1 + αμ) and g(x) = −log(1 − x) − x. For the chance p of a zero, ∂p/∂α = w p g(q) / α².

The information on α is (w / α²)² times that on k. The latter is the series Σ qʲ B(j, k) / j over
j ≥ 2, which converges slowly for large counts. Writing the beta function B as its integral gives

    (1 / k) ∫ exp(−x) g(q u) / u dx   over x > 0,   with u = 1 − exp(−x / k).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, pdtrc

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import DirectedTest
from ghlsim.gof.request import Outcome, Request, normal_outcome
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA
from ghlsim.support.arrays import Floats

# The trapezoid rule in log x, which is accurate to four digits or more.
_STEP = 0.3
_NODES = np.exp(np.arange(-10, 3.3, _STEP))
FEW_ZEROS = 5  # with fewer expected, their number is nearer to Poisson than to normal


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


def zero_chances(fits: FitBatch) -> Floats:
    """Return each row's chance of a zero. A row of variance weight w is the total of w counts."""
    alpha = fits.family.count_alpha
    if np.any(alpha):
        log_chance = -np.log1p(alpha * fits.mu) / alpha
    else:
        log_chance = -fits.mu
    return np.exp(fits.data.precision_or_one * log_chance)


def _poisson_pvalue(zeros: Floats, expected: Floats) -> Floats:
    """Double the smaller tail of the Poisson distribution."""
    at_most = pdtr(zeros, expected)
    at_least = np.where(zeros > 0, pdtrc(np.maximum(zeros - 1, 0), expected), 1)
    return np.minimum(2 * np.minimum(at_most, at_least), 1)


@dataclass(frozen=True)
class Zeros(DirectedTest):
    name = "zeros"
    label = "Zeros"
    title = "Test of the number of zeros"
    hypothesis = "the model's distribution is correctly specified"
    is_about_mean = False
    questions_dispersion = True

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.count_alpha is None:
            return f"the zeros test is for Poisson and negative binomial counts, not {family.name}."
        if not estimation.has_default_or_unit_dispersion:
            return "with a dispersion other than 1, the model does not say how likely a zero is."
        if not data.has_whole_responses:
            return "the zeros test needs responses that are whole numbers."
        return None

    def compute(self, request: Request) -> Outcome:
        fits = request.fits
        frequency = fits.data.frequency_or_ones
        chances = zero_chances(fits)
        zeros = (frequency * (fits.data.y == 0)).sum(axis=-1)
        expected = (frequency * chances).sum(axis=-1)

        binomial_variance = (frequency * chances * (1 - chances)).sum(axis=-1)
        sensitivity = fits.data.weighted(fits.mu) * chances * request.projection.inverse_sd
        variance = binomial_variance - request.projection.squared_length_inside(sensitivity)
        if fits.estimation.parameter:
            variance -= variance_absorbed_by_alpha(fits, chances)
        # Where no zero is expected the variance underflows, yet the Poisson p-value still holds.
        outcome = normal_outcome(zeros - expected, np.maximum(variance, 1e-200))

        are_few = expected < FEW_ZEROS
        outcome.pvalue[are_few] = _poisson_pvalue(zeros[are_few], expected[are_few])
        return outcome
