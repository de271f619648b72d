"""New responses from a fit, and the fits to them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import FitBatch, GlmData, repeated_view
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.frequencies import Block, plan_blocks
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK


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
