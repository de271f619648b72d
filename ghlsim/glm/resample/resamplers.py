"""Drawing new responses from a fit, and fitting its model to them.

A row of frequency f stands for f separate draws. Where f is large, a table of how often each count
occurred, or a normal sample's mean and sum of squares, holds the same information in fewer rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import FitBatch, GlmData, repeated_view
from ghlsim.glm.families.base import Family, Moments, ResponseDistribution
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, ZeroModelFit, fit_zero_model
from ghlsim.support.arrays import Floats, Ints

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


def _sorted_blocks(data: GlmData, distribution: ResponseDistribution) -> list[Block]:
    """Sort the rows first, so that a seed gives the same draws in whatever order they came."""
    keys = list(data.design[0])
    for values in (data.offset, data.trials, data.precision, data.frequency):
        if values is not None:
            keys.append(values[0])
    order = np.lexsort(keys[::-1])  # lexsort takes its main key last
    frequency = None if data.frequency is None else data.frequency[0]
    return plan_blocks(distribution, order, frequency, columns=data.design.shape[1])


@dataclass(frozen=True)
class Resampler:
    """It keeps a single fit's design, offsets and weights, and refits as that fit was estimated."""

    fit: FitBatch
    distribution: ResponseDistribution
    size: int  # the number of rows in a draw
    source: str  # what the draws come from, in words

    @classmethod
    def of(cls, fit: FitBatch) -> "Resampler":
        """Prepare to draw from a fit, or raise `InfeasibleTestError` if that cannot be done."""
        if fit.estimation.predictions == "same rows":
            raise InfeasibleTestError(
                "the bootstrap must refit the model, which its predictions alone do not allow."
            )
        if fit.estimation.zeros:
            raise InfeasibleTestError("this bootstrap is for a GLM.")
        data = fit.data
        moments = Moments(
            mean=fit.mu[0],
            dispersion=float(fit.dispersion[0]),
            precision=1.0 if data.precision is None else data.precision[0],
            trials=1.0 if data.trials is None else data.trials[0],
            dispersion_estimated=fit.dispersion_estimated,
            whole=data.has_whole_responses,
        )
        distribution = fit.family.distribution(moments)
        if data.frequency is None:
            size = fit.mu.size
        else:
            size = sum(len(block.rows) for block in _sorted_blocks(data, distribution))
        return cls(fit, distribution, size, source=f"the fitted {distribution.name} distribution")

    @property
    def distribution_name(self) -> str:
        return self.distribution.name

    @property
    def cost(self) -> float:
        """About how many nanoseconds it takes to make one draw and fit it."""
        columns = self.fit.data.design.shape[1]
        one_fit = self.size * (100 + 5 * columns + 0.3 * columns**2)
        if self.fit.estimation.parameter:
            return 4 * one_fit  # alpha and the coefficients are fitted by turns
        return one_fit

    @cached_property
    def blocks(self) -> list[Block]:
        """They are made on first use: the sort is slow, and a large fit is seldom bootstrapped."""
        return _sorted_blocks(self.fit.data, self.distribution)

    @cached_property
    def _rows(self) -> Ints:
        """The row of the fit that each row of a draw copies."""
        return np.concatenate([block.rows for block in self.blocks])

    @cached_property
    def _design(self) -> Floats:
        return self.fit.data.design.take(self._rows, axis=-1)

    @cached_property
    def _family(self) -> Family:
        """The fit's family with a plain number for its parameter, to suit any number of draws."""
        family = self.fit.family
        for value in family.parameters.values():
            family = family.with_parameter(value)
        return family

    def _for_each_draw(self, values: Floats | None, draws: int) -> Floats | None:
        if values is None:
            return None
        return values.take(self._rows, axis=-1).repeat(draws, axis=0)

    def refit(self, streams: Streams) -> FitBatch:
        """Draw new responses for each of the streams' replicates, and fit the model to them."""
        drawn = [block.draw(streams) for block in self.blocks]
        frequency = None
        if any(np.ndim(part.frequency) > 0 for part in drawn):
            frequency = np.hstack([np.broadcast_to(part.frequency, part.y.shape) for part in drawn])

        original = self.fit.data
        draws = len(streams)
        data = GlmData(
            design=repeated_view(self._design, draws),
            y=np.hstack([part.y for part in drawn]),
            offset=self._for_each_draw(original.offset, draws),
            frequency=frequency,
            trials=self._for_each_draw(original.trials, draws),
            precision=self._for_each_draw(original.precision, draws),
            curves=tuple(curve.of_rows(self._rows) for curve in original.curves),
        )
        start = self._for_each_draw(self.fit.eta, draws)
        return fit_batch(data, self._family, self.fit.estimation, start)

    def sound_refits(self, streams: Streams) -> Iterator[tuple[Ints, FitBatch]]:
        """Yield the fits of the draws that have one, with their positions among the streams."""
        fits = self.refit(streams)
        sound = np.flatnonzero(fits.status == OK)
        if sound.size == len(fits):
            yield sound, fits
        elif sound.size:
            yield sound, fits.take(sound)

    def refit_in_order(self, streams: Streams) -> FitBatch:
        """Fit the same draws with the rows in their own order, for a fit with no frequencies."""
        drawn = np.hstack([block.draw(streams).y for block in self.blocks])
        copies = self.fit.take(np.zeros(len(streams), int))
        data = replace(copies.data, y=drawn[:, np.argsort(self._rows)])
        return fit_batch(data, self._family, self.fit.estimation, start=copies.eta)


@dataclass(frozen=True)
class ZeroModelResampler:
    """It does for such a fit what `Resampler` does for a GLM, one draw at a time."""

    fit: ZeroModelFit

    @property
    def size(self) -> int:
        return self.fit.mu.size

    @property
    def distribution_name(self) -> str:
        return self.fit.kind_of_model

    @property
    def source(self) -> str:
        return f"the fitted {self.distribution_name} distribution"

    @property
    def cost(self) -> float:
        """About how many nanoseconds it takes to draw, refit and test once."""
        parts = len(self.fit.model.parts)
        return parts * (2e6 + 3000 * self.size) + 100 * self.fit.sums.terms

    @cached_property
    def _places(self) -> Ints:
        """Each row's place in sorted order, so that the draws do not depend on the rows' order."""
        keys = []
        for part in self.fit.model.parts.values():
            keys += list(part.data.design[0])
            keys.append(np.broadcast_to(part.offset, self.size))
        return np.argsort(np.lexsort(keys))

    def sound_refits(self, streams: Streams) -> Iterator[tuple[Ints, FitBatch]]:
        """Yield the fit of each draw that has one, with its position among the streams."""
        model = self.fit.model
        predictors = self.fit.sums.fit.predictors
        for position, uniforms in enumerate(streams.uniforms("counts", self.size)):
            y = model.distribution.draw(predictors, uniforms[self._places])
            try:
                refit = fit_zero_model(replace(model, y=y), start=predictors)
            except NoMaximumError:
                continue
            yield np.array([position]), refit
