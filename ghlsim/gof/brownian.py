"""The law of the integral of a squared Brownian motion over [0, 1]."""

import numpy as np
from scipy.special import binom, erfc

from ghlsim.array_types import Floats

_FAR_TAIL = 6.0  # one minus the series still has 11 good digits here
_TERMS = np.arange(11)
_COEFFICIENTS = np.sqrt(2) * binom(-0.5, _TERMS)

# The first term of Smirnov's formula; the second is smaller by exp(−29 x). It is the integral of
# (2/π) exp(−s² x / 2) / (s √(−cos s)) from π/2 to 3π/2, and Chebyshev nodes absorb its poles.
_ANGLES = (np.arange(256) + 0.5) * np.pi / 256
_NODES = np.pi - np.pi / 2 * np.cos(_ANGLES)
_WEIGHTS = np.pi / 256 * np.sin(_ANGLES) / (_NODES * np.sqrt(-np.cos(_NODES)))
# Beyond these nodes the integrand is under 1e-25 of its peak.
_RELEVANT = (_NODES**2 - _NODES[0] ** 2) * _FAR_TAIL / 2 < 58


def upper_tail(x: Floats) -> Floats:
    """P(∫B² > x), with full relative accuracy however small it is."""
    tail = np.full(x.shape, np.nan)
    near, far = x < _FAR_TAIL, x >= _FAR_TAIL
    with np.errstate(divide="ignore"):
        arguments = (4 * _TERMS + 1) / np.sqrt(8 * x[near, None])
    tail[near] = 1 - (_COEFFICIENTS * erfc(arguments)).sum(axis=-1)
    decay = np.exp(-x[far, None] * _NODES[_RELEVANT] ** 2 / 2)
    tail[far] = (_WEIGHTS[_RELEVANT] * decay).sum(axis=-1)
    return tail
