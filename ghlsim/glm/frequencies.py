"""Drawing the observations that frequency weights stand for, in few rows where that is exact.

A row of frequency f stands for f separate draws. Where f is large, a table of how often each count
occurred, or a normal sample's mean and sum of squares, holds the same information in fewer rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families.response_distribution import ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams

MAX_VALUES = 20_000_000  # rows × columns of one draw, unless the data themselves have more
MOST_SEPARATE_NORMALS = 20_000  # observations that are still drawn one by one
_TAIL = 1e-13  # the chance in each tail that a count's table leaves out

# Three points, with these shares of a sample, have a normal's mean, variance and kurtosis.
# They are the nodes and weights of Gauss-Hermite quadrature.
_NORMAL_POINTS = np.sqrt(3) * np.array([-1, 0, 1])
_NORMAL_SHARES = np.array([1, 4, 1]) / 6


def _negative_binomial(mean: Floats, alpha: Any) -> Any:
    return stats.nbinom(n=1 / alpha, p=1 / (1 + alpha * mean))


def _binomial(mean: Floats, trials: Any) -> Any:
    return stats.binom(n=trials, p=mean)


def _beta_binomial(mean: Floats, trials: Any, correlation: Any) -> Any:
    a, b = samplers.beta_shapes(mean, np.maximum(correlation, 1e-7))
    return stats.betabinom(n=trials, a=a, b=b)


# scipy's distribution for each sampler of whole numbers.
COUNT_DISTRIBUTIONS: dict[Callable[..., Floats], Callable[..., Any]] = {
    samplers.poisson: stats.poisson,
    samplers.negative_binomial: _negative_binomial,
    samplers.binomial: _binomial,
    samplers.beta_binomial: _beta_binomial,
}


class DrawnRows(NamedTuple):
    y: Floats  # (replicate, row)
    frequency: Floats | float  # it broadcasts to the shape of y


@dataclass(frozen=True)
class Block:
    """Rows of a draw that are all made in one way."""

    rows: Ints  # the row of the fit that each one copies
    draw: Callable[[Streams], DrawnRows]


def _one_by_one(distribution: ResponseDistribution, rows: Ints) -> Block:
    expanded = distribution.of_rows(rows)

    def draw(streams: Streams) -> DrawnRows:
        return DrawnRows(expanded.draw(streams), frequency=1.0)

    return Block(rows, draw)


def _in_scipy(distribution: ResponseDistribution) -> Any:
    return COUNT_DISTRIBUTIONS[distribution.sampler](distribution.mean, *distribution.parameters)


def _count_range(distribution: ResponseDistribution) -> tuple[Floats, Floats]:
    """Return each row's lowest and highest count, less any negligible infinite tail."""
    counts = _in_scipy(distribution)
    low, high = counts.support()
    if not np.isfinite(high).all():
        return counts.ppf(_TAIL), counts.isf(_TAIL)
    shape = distribution.mean.shape
    return np.broadcast_to(low, shape), np.broadcast_to(high, shape)


def _tabulated(distribution: ResponseDistribution, rows: Ints, frequency: Ints) -> Block:
    """Make a row for each value that a count can take, and draw how many observations take it."""
    distribution = distribution.of_rows(rows)
    low, high = _count_range(distribution)
    # A line of values for each row. It ends at the row's highest, and is padded below its lowest.
    widest = (high - low).max()
    values = high[:, None] - np.arange(widest, -1, -1)
    possible = values >= low[:, None]
    chances = np.where(possible, _in_scipy(distribution).pmf(values.T).T, 0)
    chances /= chances.sum(axis=-1, keepdims=True)
    responses = values * np.reshape(distribution.scale, (-1, 1))

    def draw(streams: Streams) -> DrawnRows:
        tables = []
        for _, generator in streams.generators("table"):
            tables.append(generator.multinomial(frequency, chances)[possible])
        y = np.tile(responses[possible], (len(streams), 1))
        return DrawnRows(y, frequency=np.array(tables, float))

    return Block(rows.repeat(possible.sum(axis=-1)), draw)


def _summarised(distribution: ResponseDistribution, rows: Ints, frequency: Ints) -> Block:
    """Draw a normal sample's mean and sum of squares, and make three rows that have them."""
    distribution = distribution.of_rows(rows)
    sd = distribution.parameters[0]

    def draw(streams: Streams) -> DrawnRows:
        standard_error = sd / np.sqrt(frequency)
        sample_mean = distribution.mean + standard_error * streams.normals("means", len(rows))
        chi_squared = streams.from_numpy("squares", "chisquare", len(rows), frequency - 1)
        sample_sd = sd * np.sqrt(chi_squared / frequency)
        y = sample_mean[..., None] + sample_sd[..., None] * _NORMAL_POINTS
        shares = (frequency[:, None] * _NORMAL_SHARES).ravel()
        return DrawnRows(y.reshape(len(streams), -1), frequency=shares)

    return Block(rows.repeat(3), draw)


def plan_blocks(
    distribution: ResponseDistribution, order: Ints, frequencies: Floats | None, columns: int
) -> list[Block]:
    """Decide how to draw each of the fit's rows, which are taken in this order."""
    if frequencies is None:
        return [_one_by_one(distribution, order)]
    frequency = np.rint(frequencies[order]).astype(np.int64)

    rows_needed = frequency
    compact_block = _tabulated
    if distribution.sampler in COUNT_DISTRIBUTIONS:
        low, high = _count_range(distribution.of_rows(order))
        rows_needed = np.minimum(frequency, high - low + 1)
    elif distribution.sampler is samplers.normal and frequency.sum() > MOST_SEPARATE_NORMALS:
        rows_needed = np.minimum(frequency, 3)
        compact_block = _summarised
    is_compact = rows_needed < frequency

    design_size = rows_needed.sum() * columns
    table_size = is_compact.sum() * rows_needed[is_compact].max(initial=0)
    limit = max(MAX_VALUES, 3 * len(order) * columns)
    if max(design_size, table_size) > limit:
        raise InfeasibleTestError(
            f"the frequency weights stand for {frequency.sum():,} observations, too many to draw "
            f"from the {distribution.name} distribution. Use the asymptotic p-value."
        )

    blocks = []
    separate_rows = order[~is_compact].repeat(frequency[~is_compact])
    if separate_rows.size:
        blocks.append(_one_by_one(distribution, separate_rows))
    if is_compact.any():
        blocks.append(compact_block(distribution, order[is_compact], frequency[is_compact]))
    return blocks
