"""Drawing the observations that frequency weights stand for, in few rows where that is exact.

A block says which of the fit's rows each of its own copies, and draws their responses and
frequencies as (replicate, row).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families.response_distribution import ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams

MAX_VALUES = 20_000_000  # rows × columns of one draw, unless the data themselves have more
_TAIL = 1e-13  # of a count's distribution, which its table leaves out
_FEW_ENOUGH = 20_000  # normal observations, which are drawn one by one


def _beta_binomial(mean: Floats, trials: Any, correlation: Any) -> Any:
    return stats.betabinom(trials, *samplers.beta_shapes(mean, np.maximum(correlation, 1e-7)))


# scipy's distribution for each sampler of whole numbers.
_COUNTS: dict[Callable[..., Floats], Callable[..., Any]] = {
    samplers.poisson: stats.poisson,
    samplers.negative_binomial: lambda mean, alpha: stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)),
    samplers.binomial: lambda mean, trials: stats.binom(trials, mean),
    samplers.beta_binomial: _beta_binomial,
}


@dataclass(frozen=True)
class Block:
    rows: Ints
    draw: Callable[[Streams], tuple[Floats, Any]]


def _one_by_one(law: ResponseDistribution, rows: Ints) -> Block:
    expanded = law.of_rows(rows)
    return Block(rows, lambda streams: (expanded.draw(streams), 1.0))


def _counts(law: ResponseDistribution) -> Any:
    return _COUNTS[law.sampler](law.mean, *law.parameters)


def _span(law: ResponseDistribution) -> tuple[Floats, Floats]:
    """Each row's lowest and highest count."""
    counts = _counts(law)
    low, high = np.broadcast_arrays(*counts.support(), law.mean)[:2]
    return (low, high) if np.isfinite(high).all() else (counts.ppf(_TAIL), counts.isf(_TAIL))


def _tabulated(law: ResponseDistribution, rows: Ints, frequency: Ints) -> Block:
    """A row for each value that a count can take, with the number of observations that took it."""
    law = law.of_rows(rows)
    low, high = _span(law)
    values = high[:, None] - np.arange((high - low).max(), -1, -1)  # padded below
    possible = values >= low[:, None]
    chances = np.where(possible, _counts(law).pmf(values.T).T, 0)
    chances /= chances.sum(axis=-1, keepdims=True)
    y = (values * np.reshape(law.scale, (-1, 1)))[possible]

    def draw(streams: Streams) -> tuple[Floats, Floats]:
        generators = streams.generators("table")
        tables = [
            generator.multinomial(frequency, chances)[possible] for _, generator in generators
        ]
        return np.tile(y, (len(streams), 1)), np.array(tables, float)

    return Block(rows.repeat(possible.sum(axis=-1)), draw)


def _summarised(law: ResponseDistribution, rows: Ints, frequency: Ints) -> Block:
    """Three rows with a normal sample's mean and sum of squares, and the normal's kurtosis."""
    law = law.of_rows(rows)
    (sd,), places, shares = (
        law.parameters,
        np.sqrt(3) * np.array([-1, 0, 1]),
        np.array([1, 4, 1]) / 6,
    )

    def draw(streams: Streams) -> tuple[Floats, Any]:
        mean = law.mean + sd / np.sqrt(frequency) * streams.normals("means", len(rows))
        squares = streams.each("squares", "chisquare", len(rows), frequency - 1)
        y = mean[..., None] + (sd * np.sqrt(squares / frequency))[..., None] * places
        return y.reshape(len(streams), -1), np.outer(frequency, shares).ravel()

    return Block(rows.repeat(3), draw)


def blocks(
    law: ResponseDistribution, order: Ints, frequencies: Floats | None, columns: int
) -> list[Block]:
    """For the fit's rows in this order."""
    if frequencies is None:
        return [_one_by_one(law, order)]
    frequency = np.rint(frequencies[order]).astype(np.int64)
    needed, compact = frequency, _tabulated
    if law.sampler in _COUNTS:
        low, high = _span(law.of_rows(order))
        needed = np.minimum(frequency, high - low + 1)
    elif law.sampler is samplers.normal and frequency.sum() > _FEW_ENOUGH:
        needed, compact = np.minimum(frequency, 3), _summarised
    many = needed < frequency
    padded = many.sum() * needed[many].max(initial=0)
    if max(needed.sum() * columns, padded) > max(MAX_VALUES, 3 * len(order) * columns):
        raise InfeasibleTestError(
            f"the frequency weights stand for {frequency.sum():,} observations, too many to draw "
            f"from the {law.name} distribution. Use the asymptotic p-value."
        )
    singly = order[~many].repeat(frequency[~many])
    found = [_one_by_one(law, singly)] if singly.size else []
    return found + ([compact(law, order[many], frequency[many])] if many.any() else [])
