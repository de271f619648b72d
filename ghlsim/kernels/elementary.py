"""Normal draws and the Gaussian kernel, as polynomials.

A call to the C library's log, sin or exp stops a loop from being vectorised, and costs five
times as much. These agree with it to about 1e-14.
"""

from math import factorial

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.kernels.jit import fused_kernel

# Taylor coefficients, highest power first.
_ARTANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(9, -1, -1))
_COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(9, -1, -1))
_EXPONENTIAL = tuple((-1) ** k / factorial(k) for k in range(14, -1, -1))

_ONE = np.float64(1.0).view(np.uint64)
_ROOT_HALF = np.sqrt(0.5).view(np.uint64)
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

KERNEL_REACH = 9.0  # standard deviations; the Gaussian kernel is under 3e-18 beyond


@fused_kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@fused_kernel
def gaussian_kernel(distance: float) -> float:
    """exp(−distance² / 2) for a distance of at least 0."""
    value = _polynomial(_EXPONENTIAL, distance * distance / 128)
    for _ in range(6):
        value *= value
    return value if distance < KERNEL_REACH else 0.0


@fused_kernel
def _log(x: float) -> float:
    shifted = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    exponent = np.uint64(shifted >> np.uint64(52) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((shifted & _MANTISSA) + _ROOT_HALF).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * np.log(2.0) + 2 * ratio * _polynomial(_ARTANH, ratio * ratio)


@fused_kernel
def _split_mix(seed: np.uint64, index: np.uint64) -> np.uint64:
    """Output number `index`, from 1, of Steele, Lea and Flood's SplitMix64."""
    bits = seed + index * _GOLDEN
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@fused_kernel
def _between_one_and_two(bits: np.uint64) -> float:
    return np.uint64(bits >> np.uint64(12) | _ONE).view(np.float64)


@fused_kernel
def fill_normal(out: Floats, seed: np.uint64, block: int) -> None:
    """Fill `out`, of even size, with block number `block` of a stream of Box-Muller normals."""
    half = np.uint64(out.size // 2)
    first = np.uint64(block * out.size + 1)
    for i in range(half):
        radius = np.sqrt(-2 * _log(2 - _between_one_and_two(_split_mix(seed, first + i))))
        bits = _split_mix(seed, first + half + i)
        # Half a circle keeps the series short; a spare bit picks the half.
        angle = (_between_one_and_two(bits) - 1.5) * np.pi
        radius = -radius if bits & np.uint64(1) else radius
        out[i] = radius * _polynomial(_COSINE, angle * angle)
        out[half + i] = radius * angle * _polynomial(_SINE, angle * angle)
