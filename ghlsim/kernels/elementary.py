"""Elementary functions as polynomials.

A call to the C library's log, sin or exp stops a loop from being vectorised, and costs five
times as much. These agree with it to about 1e-14.
"""

from math import factorial
from typing import Any

import numpy as np

from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.jit import inner_kernel, kernel

# Taylor coefficients, highest power first.
ARTANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(9, -1, -1))
COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(9, -1, -1))
# Those of 2⁻ˣ, in three parts that the processor can work on at once.
_LOW, _MIDDLE, _HIGH = (
    tuple((-np.log(2)) ** k / factorial(k) for k in range(first + 3, first - 1, -1))
    for first in (0, 4, 8)
)

_ONE = np.float64(1.0).view(np.uint64)
_ROOT_HALF = np.sqrt(0.5).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)

KERNEL_REACH = 9.0  # standard deviations; the Gaussian kernel is under 3e-18 beyond


@inner_kernel
def polynomial(coefficients: tuple[Any, ...], x: Any) -> Any:
    """In the precision of its arguments."""
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = fma(total, x, coefficients[k])
    return total


@kernel
def gaussian_kernel(distance: float) -> float:
    """exp(−distance² / 2) for a distance of at least 0."""
    power = distance * distance * (0.5 / np.log(2.0))
    rounded = power + 2.0**52  # its low bits are the nearest whole number
    x = power - (rounded - 2.0**52)
    fourth = (x * x) ** 2
    upper = fma(polynomial(_HIGH, x), fourth, polynomial(_MIDDLE, x))
    scale = np.uint64(_ONE - (np.float64(rounded).view(np.uint64) << np.uint64(52)))
    value = fma(upper, fourth, polynomial(_LOW, x)) * scale.view(np.float64)
    return value if distance < KERNEL_REACH else 0.0


@kernel
def log(x: float) -> float:
    """For a positive number that is not subnormal."""
    shifted = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    exponent = np.uint64(shifted >> np.uint64(52) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((shifted & _MANTISSA) + _ROOT_HALF).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * np.log(2.0) + 2 * ratio * polynomial(ARTANH, ratio * ratio)


@kernel
def sine(angle: float) -> float:
    """For angles from −π/2 to π/2."""
    return angle * polynomial(SINE, angle * angle)


@kernel
def cosine(angle: float) -> float:
    """For angles from −π/2 to π/2."""
    return polynomial(COSINE, angle * angle)


@inner_kernel
def between_one_and_two(bits: np.uint64) -> float:
    """The number in [1, 2) whose mantissa is the top 52 of `bits`."""
    return np.uint64(bits >> np.uint64(12) | _ONE).view(np.float64)
