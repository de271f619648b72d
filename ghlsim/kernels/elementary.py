"""Elementary functions as polynomials.

A call to the C library's log, sin or exp stops a loop from being vectorised, and costs five
times as much. These agree with it to about 1e-14.
"""

from math import factorial
from typing import Any

import numpy as np

from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.jit import inner_kernel, kernel


def _exp2_coefficients(lowest_power: int) -> tuple[float, ...]:
    """Return four of the Taylor coefficients of 2⁻ˣ, highest power first."""
    powers = range(lowest_power + 3, lowest_power - 1, -1)
    return tuple((-np.log(2)) ** k / factorial(k) for k in powers)


# Taylor coefficients in x², highest power first: of artanh(x) / x, sin(x) / x and cos(x).
ARTANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(9, -1, -1))
COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(9, -1, -1))
# The series of 2⁻ˣ is in three parts, which the processor can work on at once.
_LOW = _exp2_coefficients(0)
_MIDDLE = _exp2_coefficients(4)
_HIGH = _exp2_coefficients(8)

# A double is a sign bit, 11 bits of exponent + 1023, and 52 bits of mantissa.
_BITS_OF_ONE = np.float64(1.0).view(np.uint64)
_BITS_OF_ROOT_HALF = np.sqrt(0.5).view(np.uint64)
_BITS_OF_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_MANTISSA_BITS = np.uint64(2**52 - 1)

KERNEL_REACH = 9.0  # standard deviations; the Gaussian kernel is under 3e-18 beyond


@inner_kernel
def polynomial(coefficients: tuple[Any, ...], x: Any) -> Any:
    """Evaluate a polynomial by Horner's rule, in the precision of its arguments."""
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = fma(total, x, coefficients[k])
    return total


@kernel
def gaussian_kernel(distance: float) -> float:
    """Return exp(−distance² / 2), for a distance of at least 0.

    That is 2⁻ᵖ for some p, which is split into a whole number and a fraction within ±½.
    """
    power = distance * distance * (0.5 / np.log(2.0))
    rounded = power + 2.0**52  # its low bits are now the nearest whole number
    fraction = power - (rounded - 2.0**52)

    fourth = (fraction * fraction) ** 2
    upper_terms = fma(polynomial(_HIGH, fraction), fourth, polynomial(_MIDDLE, fraction))
    of_fraction = fma(upper_terms, fourth, polynomial(_LOW, fraction))

    whole_as_exponent = np.float64(rounded).view(np.uint64) << np.uint64(52)
    of_whole = np.uint64(_BITS_OF_ONE - whole_as_exponent).view(np.float64)
    value = of_fraction * of_whole
    return value if distance < KERNEL_REACH else 0.0


@kernel
def log(x: float) -> float:
    """Return the logarithm of a positive number that is not subnormal.

    With x = 2ᵉ m and m between √½ and √2, it is e log 2 + 2 artanh((m − 1) / (m + 1)).
    """
    shifted = np.float64(x).view(np.uint64) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    # Placing the exponent's bits in the mantissa of 2⁵² converts them to a float.
    exponent_bits = (shifted >> np.uint64(52)) | _BITS_OF_TWO_TO_52
    exponent = np.uint64(exponent_bits).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((shifted & _MANTISSA_BITS) + _BITS_OF_ROOT_HALF).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * np.log(2.0) + 2 * ratio * polynomial(ARTANH, ratio * ratio)


@kernel
def sine(angle: float) -> float:
    """Return the sine of an angle from −π/2 to π/2."""
    return angle * polynomial(SINE, angle * angle)


@kernel
def cosine(angle: float) -> float:
    """Return the cosine of an angle from −π/2 to π/2."""
    return polynomial(COSINE, angle * angle)


@inner_kernel
def between_one_and_two(bits: np.uint64) -> float:
    """Return the number in [1, 2) whose mantissa is the top 52 of `bits`."""
    return np.uint64((bits >> np.uint64(12)) | _BITS_OF_ONE).view(np.float64)
