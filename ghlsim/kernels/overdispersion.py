"""The negative binomial's alpha (variance μ + alpha μ²) that is most likely at given means."""

import numpy as np

from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.elementary import log
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.support.arrays import Floats

SMALLEST_ALPHA = 1e-6  # here the fit is Poisson in all but name
LARGEST_ALPHA = 1e4
_SMALL_COUNTS = 128  # counts under this recur, so their digamma terms are computed once
_SERIES_FROM = 12.0  # the argument from which Stirling's series is accurate enough

# The columns of the table of distinct counts.
_TOTAL = 0
_OBSERVATIONS = 1
_PRECISION = 2


@inner_kernel
def _digamma_less_log(x: float) -> tuple[float, float]:
    """Return ψ(x) − log x and its derivative, by Stirling's series."""
    t = 1 / (x * x)
    series = t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    value = -0.5 / x - series
    derivative = t * (0.5 + (1 / 6 - t * (1 / 30 - t / 42)) / x)
    return value, derivative


@inner_kernel
def _digamma_difference(y: float, size: float) -> tuple[float, float]:
    """Return ψ(y + size) − ψ(size) and its derivative in the size, without cancellation."""
    difference = 0.0
    derivative = 0.0
    while size < _SERIES_FROM:  # step up by ψ(x) = ψ(x + 1) − 1/x
        near = 1 / size
        far = 1 / (y + size)
        difference += near - far
        derivative += far * far - near * near
        size += 1
    top, top_derivative = _digamma_less_log(y + size)
    bottom, bottom_derivative = _digamma_less_log(size)
    difference += np.log1p(y / size) + (top - bottom)
    derivative = derivative - y / (size * (y + size)) + (top_derivative - bottom_derivative)
    return difference, derivative


@inner_kernel
def _distinct_counts(y: Floats, count: Floats, precision: Floats) -> Floats:
    """Tabulate the responses. Small unweighted counts share rows, and others get their own."""
    table = np.zeros((_SMALL_COUNTS + y.size, 3))
    rows = _SMALL_COUNTS
    for i in range(y.size):
        row = int(min(y[i], _SMALL_COUNTS - 1))
        if y[i] != row or precision[i] != 1:
            row = rows
            rows += 1
        table[row, _TOTAL] = y[i] * precision[i]
        table[row, _PRECISION] = precision[i]
        table[row, _OBSERVATIONS] += count[i]
    return table[:rows]


@inner_kernel
def _score_and_curvature(
    y: Floats, mu: Floats, weight: Floats, distinct: Floats, alpha: float
) -> tuple[float, float]:
    """Return the log-likelihood's first two derivatives in alpha.

    In the size s = 1 / alpha, a count's score is ψ(y + s) − ψ(s) − log(1 + μ/s) + (μ − y)/(μ + s).
    A row of precision w is the average of w counts, whose total has the size w s.
    """
    size = 1 / alpha
    first_terms = np.empty(y.size)
    second_terms = np.empty(y.size)
    for i in range(y.size):
        ratio = mu[i] * alpha
        inverse = 1 / (mu[i] + size)
        excess = (mu[i] - y[i]) * inverse
        # log(1 + ratio) needs back what was rounded away in adding the 1.
        rounded = 1 + ratio
        rounded_away = ratio - (rounded - 1)
        first_terms[i] = excess - log(rounded) - rounded_away * size * inverse
        second_terms[i] = (ratio - excess) * inverse
    first = dot(weight, first_terms)
    second = dot(weight, second_terms)

    for row in range(len(distinct)):
        total = distinct[row, _TOTAL]
        count = distinct[row, _OBSERVATIONS]
        precision = distinct[row, _PRECISION]
        if total > 0:
            difference, derivative = _digamma_difference(total, size * precision)
            first += count * precision * difference
            second += count * precision**2 * derivative

    # The chain rule turns derivatives in the size into those in alpha.
    score = -(size**2) * first
    curvature = size**3 * (2 * first + size * second)
    return score, curvature


@kernel
def best_alphas(y: Floats, mu: Floats, count: Floats, precision: Floats, start: Floats) -> Floats:
    """Maximise each replicate's likelihood by Newton's method, kept within a bracket."""
    best = start.copy()
    for r in range(best.size):
        weight = count[r] * precision[r]
        distinct = _distinct_counts(y[r], count[r], precision[r])
        alpha = start[r]
        low = 0.0
        high = np.inf
        for _ in range(100):
            score, curvature = _score_and_curvature(y[r], mu[r], weight, distinct, alpha)
            if score > 0:
                low = alpha
            else:
                high = alpha

            new = alpha - score / curvature
            if curvature < 0 and low <= new <= high:
                tolerance = 1e-5  # after a Newton step, the error is about the square of the step
            elif low > 0 and high < np.inf:
                new = np.sqrt(low * high)
                tolerance = 1e-10
            else:  # the bracket is still open on one side
                new = alpha * 8.0 ** np.sign(score)
                tolerance = 1e-10
            new = min(max(new, SMALLEST_ALPHA), LARGEST_ALPHA)

            has_settled = abs(new - alpha) <= tolerance * alpha
            alpha = new
            if has_settled:
                break
        best[r] = alpha
    return best
