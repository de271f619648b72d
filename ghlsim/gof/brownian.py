"""The distribution of the integral of a squared Brownian motion over [0, 1].

It is the reference distribution of the Stute-Zhu statistic.
"""

import numpy as np
from scipy.special import binom, erfc

from ghlsim.array_types import Floats

# Up to here, one minus the series for the distribution function still has 11 good digits.
_FAR_TAIL = 6.0
_SERIES_TERMS = 11
_QUADRATURE_NODES = 256


def _distribution_function(x: Floats) -> Floats:
    """Sum the series √2 Σₖ C(−½, k) erfc((4k + 1) / √(8x)).

    It is the Laplace transform, 1 / √cosh √(2s), expanded in powers of exp(−2√(2s)) and inverted
    term by term.
    """
    k = np.arange(_SERIES_TERMS)
    with np.errstate(divide="ignore"):
        arguments = (4 * k + 1) / np.sqrt(8 * x[:, None])
    return (np.sqrt(2) * binom(-0.5, k) * erfc(arguments)).sum(axis=-1)


def _far_tail(x: Floats) -> Floats:
    """Compute the first term of Smirnov's formula. The second is smaller by exp(−29 x).

    It is the integral of (2/π) exp(−s² x / 2) / (s √(−cos s)) from π/2 to 3π/2. Chebyshev's nodes
    absorb the poles at both ends.
    """
    angles = (np.arange(_QUADRATURE_NODES) + 0.5) * np.pi / _QUADRATURE_NODES
    nodes = np.pi - np.pi / 2 * np.cos(angles)
    weights = np.pi / _QUADRATURE_NODES * np.sin(angles) / (nodes * np.sqrt(-np.cos(nodes)))
    # At the other nodes, the integrand is under exp(−58) = 1e-25 of its peak.
    matters = (nodes**2 - nodes[0] ** 2) * _FAR_TAIL / 2 < 58
    decay = np.exp(-x[:, None] * nodes[matters] ** 2 / 2)
    return (weights[matters] * decay).sum(axis=-1)


def upper_tail(x: Floats) -> Floats:
    """Return P(∫B² > x), with full relative accuracy however small it is."""
    tail = np.full(x.shape, np.nan)
    near = x < _FAR_TAIL
    far = x >= _FAR_TAIL
    tail[near] = 1 - _distribution_function(x[near])
    if far.any():
        tail[far] = _far_tail(x[far])
    return tail
