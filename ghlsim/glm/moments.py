"""The skewness and kurtosis of a sample, and what they do to a normal approximation."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ghlsim.support.arrays import Floats, Ints

_LEVEL = 0.01  # at which a test must be accurate, to be one of five in a combined test at 0.05


class SampleShape(NamedTuple):
    standardised: Floats  # the values, with mean 0 and variance 1
    skewness: Floats  # these two keep the last axis, with a length of 1
    excess_kurtosis: Floats


def shape_of(values: Floats, frequency: Floats) -> SampleShape:
    """Describe each sample along the last axis, in which a value comes `frequency` times."""
    chances = frequency / frequency.sum(axis=-1, keepdims=True)

    def average(of: Floats) -> Floats:
        return (chances * of).sum(axis=-1, keepdims=True)

    centred = values - average(values)
    standardised = centred / np.sqrt(average(centred**2))
    squares = standardised**2
    return SampleShape(standardised, average(squares * standardised), average(squares**2) - 3)


def normal_tail_error(skewness: Floats, kurtosis: Floats, tests: Ints | int) -> Floats:
    """Gauge by what share the normal tail is too small, at the critical value for so many tests.

    These are the leading terms of Cramér's series for large deviations, over both tails.
    """
    z = -ndtri(_LEVEL / 2 / tests)
    return (skewness * z**3 / 6) ** 2 / 2 + kurtosis * z**4 / 24
