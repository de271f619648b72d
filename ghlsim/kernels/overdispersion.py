"""The negative binomial's alpha (variance μ + alpha μ²) that is most likely at given means."""

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.elementary import log
from ghlsim.kernels.jit import inner_kernel, kernel

# At the lower end the fit is Poisson in all but name.
SMALLEST_ALPHA, LARGEST_ALPHA = 1e-6, 1e4
_MERGED = 128
_SERIES_FROM = 12.0


@inner_kernel
def _past_the_logarithm(x: float) -> tuple[float, float]:
    """ψ(x) − log x and its derivative, by Stirling's series."""
    t = 1 / (x * x)
    value = t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    return -0.5 / x - value, t * (0.5 + (1 / 6 - t * (1 / 30 - t / 42)) / x)


@inner_kernel
def _digamma_rise(y: float, size: float) -> tuple[float, float]:
    """ψ(y + size) − ψ(size) and its derivative in the size, with nothing lost to cancellation."""
    rise = slope = 0.0
    while size < _SERIES_FROM:
        near, far = 1 / size, 1 / (y + size)
        rise, slope, size = rise + (near - far), slope + (far * far - near * near), size + 1
    top, bottom = _past_the_logarithm(y + size), _past_the_logarithm(size)
    rise += np.log1p(y / size) + (top[0] - bottom[0])
    return rise, slope - y / (size * (y + size)) + (top[1] - bottom[1])


@inner_kernel
def _distinct(y: Floats, count: Floats, precision: Floats) -> Floats:
    """Rows of (total, observations, precision), in which the small counts that recur are merged."""
    merged, size = np.zeros((_MERGED + y.size, 3)), _MERGED
    for i in range(y.size):
        place = int(min(y[i], _MERGED - 1))
        if y[i] != place or precision[i] != 1:
            place, size = size, size + 1
        merged[place, 0], merged[place, 2] = y[i] * precision[i], precision[i]
        merged[place, 1] += count[i]
    return merged[:size]


@inner_kernel
def _score(
    y: Floats, mu: Floats, weight: Floats, distinct: Floats, alpha: float
) -> tuple[float, float]:
    """The log-likelihood's first two derivatives in alpha.

    A row of precision w is the average of w counts, whose total has the parameter alpha / w.
    """
    size, firsts, seconds = 1 / alpha, np.empty(y.size), np.empty(y.size)
    for i in range(y.size):
        ratio, share = mu[i] * alpha, 1 / (mu[i] + size)
        excess, rounded = (mu[i] - y[i]) * share, 1 + ratio
        firsts[i] = excess - log(rounded) - (ratio - (rounded - 1)) * size * share  # log1p
        seconds[i] = (ratio - excess) * share
    first, second = dot(weight, firsts), dot(weight, seconds)
    for k in range(len(distinct)):
        total, count, precision = distinct[k, 0], distinct[k, 1], distinct[k, 2]
        if total > 0:
            rise, slope = _digamma_rise(total, size * precision)
            first += count * precision * rise
            second += count * precision**2 * slope
    return -(size**2) * first, size**3 * (2 * first + size * second)


@kernel
def best_alphas(y: Floats, mu: Floats, count: Floats, precision: Floats, start: Floats) -> Floats:
    """Newton's method for each replicate, kept within a bracket of the maximum."""
    best = start.copy()
    for r in range(best.size):
        alpha, low, high = start[r], 0.0, np.inf
        weight, distinct = count[r] * precision[r], _distinct(y[r], count[r], precision[r])
        for _ in range(100):
            score, curvature = _score(y[r], mu[r], weight, distinct, alpha)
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
