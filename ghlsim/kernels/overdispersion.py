"""The negative binomial's alpha (variance μ + alpha μ²) that is most likely at given means."""

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.kernels.jit import kernel

# At the lower end the fit is Poisson in all but name.
SMALLEST_ALPHA, LARGEST_ALPHA = 1e-6, 1e4
_REMEMBERED = 128  # counts under this recur, so their terms are computed once a step
_SERIES_FROM = 12.0


@kernel
def _past_the_logarithm(x: float) -> tuple[float, float]:
    """ψ(x) − log x and its derivative, by Stirling's series."""
    t = 1 / (x * x)
    value = t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    return -0.5 / x - value, t * (0.5 + (1 / 6 - t * (1 / 30 - t / 42)) / x)


@kernel
def _digamma_rise(y: float, size: float) -> tuple[float, float]:
    """ψ(y + size) − ψ(size) and its derivative in the size, with nothing lost to cancellation."""
    rise = slope = 0.0
    while size < _SERIES_FROM:
        near, far = 1 / size, 1 / (y + size)
        rise, slope, size = rise + (near - far), slope + (far * far - near * near), size + 1
    top, bottom = _past_the_logarithm(y + size), _past_the_logarithm(size)
    rise += np.log1p(y / size) + (top[0] - bottom[0])
    return rise, slope - y / (size * (y + size)) + (top[1] - bottom[1])


@kernel
def _score(y: Floats, mu: Floats, weight: Floats, alpha: float) -> tuple[float, float]:
    """The log-likelihood's first two derivatives in alpha."""
    size, first, second = 1 / alpha, 0.0, 0.0
    known = np.full((_REMEMBERED, 2), np.nan)
    for i in range(y.size):
        count = int(min(y[i], _REMEMBERED - 1))
        if y[i] == count:
            if np.isnan(known[count, 0]):
                known[count, 0], known[count, 1] = _digamma_rise(y[i], size)
            rise, slope = known[count, 0], known[count, 1]
        else:
            rise, slope = _digamma_rise(y[i], size)
        share = 1 / (mu[i] + size)
        excess = (mu[i] - y[i]) * share
        first += weight[i] * (rise - np.log1p(mu[i] * alpha) + excess)
        second += weight[i] * (slope + (mu[i] * alpha - excess) * share)
    return -(size**2) * first, size**3 * (2 * first + size * second)


@kernel
def best_alphas(y: Floats, mu: Floats, weight: Floats, start: Floats) -> Floats:
    """Newton's method for each replicate, kept within a bracket of the maximum."""
    best = start.copy()
    for r in range(best.size):
        alpha, low, high = start[r], 0.0, np.inf
        for _ in range(100):
            score, curvature = _score(y[r], mu[r], weight[r], alpha)
            low, high = (alpha, high) if score > 0 else (low, alpha)
            new = alpha - score / curvature
            newton = curvature < 0 and low <= new <= high
            if not newton:
                new = (
                    np.sqrt(low * high)
                    if low > 0 and high < np.inf
                    else alpha * 8.0 ** np.sign(score)
                )
            new = min(max(new, SMALLEST_ALPHA), LARGEST_ALPHA)
            # After a Newton step, the error is about the square of the step.
            settled = abs(new - alpha) <= (1e-5 if newton else 1e-10) * alpha
            alpha = new
            if settled:
                break
        best[r] = alpha
    return best
