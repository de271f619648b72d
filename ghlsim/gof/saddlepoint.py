"""The tail of a sum of independent terms, by the saddlepoint approximation.

Let K be the sum's cumulant generating function. Tilting its distribution by exp(t × sum) moves its
mean to K′(t), and its variance to K″(t). At the t for which that mean is z, let

    w = √(2 (t z − K(t)))   and   v = t √K″(t).

The chance that the sum is z or more is then about Φ(−w − log(v / w) / w). This is the r* form.
Unlike the normal approximation, it keeps a small relative error far into a skewed tail.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from ghlsim.array_types import Floats, Ints

_MOST_STEPS = 60
_TOLERANCE = 1e-9  # on the tilted mean, relative to z
_LARGEST_TILT = 1e6  # a sum whose mean is still short of z here cannot reach it


class Tilted(NamedTuple):
    mean: Floats  # K′(t); infinite where K does not exist
    variance: Floats  # K″(t)


class Sums(Protocol):
    """A sum for each replicate, with mean 0 and variance 1. `active` chooses among them."""

    def tilted(self, t: Floats, active: Ints) -> Tilted: ...

    def deviance(self, t: Floats, active: Ints) -> Floats:
        """Return 2 (t K′(t) − K(t))."""


def _solve_for_tilt(sums: Sums, z: Floats, side: int) -> Floats:
    """Find the size of the tilt that gives each sum the mean side × z. It is NaN if none does.

    Newton's method is applied to the logarithm of the mean, which can grow exponentially. A step
    that leaves the interval known to hold the solution is replaced by halving that interval.
    """
    t = z.copy()  # the solution for a normal sum
    too_small = np.zeros(len(z))
    too_large = np.full(len(z), 2 * _LARGEST_TILT)
    active = np.arange(len(z))
    for _ in range(_MOST_STEPS):
        tilted = sums.tilted(side * t[active], active)
        mean = side * tilted.mean
        gap = np.log(mean / z[active])
        falls_short = gap < 0
        too_small[active] = np.where(falls_short, t[active], too_small[active])
        too_large[active] = np.where(falls_short, too_large[active], t[active])

        newton = t[active] - gap * mean / tilted.variance
        is_inside = (newton > too_small[active]) & (newton < too_large[active])
        halfway = (too_small[active] + too_large[active]) / 2
        next_t = np.where(is_inside, newton, halfway)

        goes_on = ~(np.abs(gap) < _TOLERANCE) & (too_small[active] < _LARGEST_TILT)
        active = active[goes_on]
        t[active] = next_t[goes_on]
        if not active.size:
            break
    # Where the steps ran out, a tilt that is too small errs towards a larger tail.
    t[active] = too_small[active]
    t[too_small >= _LARGEST_TILT] = np.nan
    return t


def _one_tail(sums: Sums, z: Floats, side: int) -> Floats:
    t = _solve_for_tilt(sums, z, side)
    reachable = np.flatnonzero(np.isfinite(t))
    t = t[reachable]
    w = np.sqrt(sums.deviance(side * t, reachable))
    v = t * np.sqrt(sums.tilted(side * t, reachable).variance)
    approximation = ndtr(-w - np.log(v / w) / w)
    # Near the largest value that a sum can take, the approximation fails. Chernoff's bound holds.
    bound = np.exp(-(w**2) / 2)
    tail = np.zeros(len(z))
    tail[reachable] = np.fmin(approximation, bound)
    return tail


@np.errstate(all="ignore")  # a step may overshoot to where K overflows, or does not exist
def two_sided_tail(sums: Sums, z: Floats) -> Floats:
    """Return the chance that each sum is at least z from 0. z should be over about 1."""
    return np.minimum(_one_tail(sums, z, side=1) + _one_tail(sums, z, side=-1), 1)
