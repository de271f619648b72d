"""New responses from a fit, and the fits to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import FitBatch, GlmData, shared
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.frequencies import Block, blocks
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.sampling.streams import Streams

_KEPT = ("design", "y", "offset", "trials", "precision")


def _sorted_blocks(data: GlmData, law: ResponseDistribution) -> list[Block]:
    """Sorted, so that a seed gives the same draws in whatever order the rows came."""
    given = (data.offset, data.trials, data.precision, data.frequency)
    order = np.lexsort([*data.design[0], *(x[0] for x in given if x is not None)][::-1])
    frequency = None if data.frequency is None else data.frequency[0]
    return blocks(law, order, frequency, data.design.shape[1])


@dataclass(frozen=True)
class Resampler:
    """Keeps a single fit's design, offsets and weights, and refits as that fit was estimated."""

    fit: FitBatch
    distribution: ResponseDistribution
    size: int  # the rows of a draw

    @classmethod
    def of(cls, fit: FitBatch) -> "Resampler":
        if fit.estimation.predictions == "same rows":
            raise InfeasibleTestError(
                "the bootstrap must refit the model, which its predictions alone do not allow."
            )
        data = fit.data
        moments = Moments(
            mean=fit.mu[0],
            dispersion=float(fit.dispersion[0]),
            precision=1.0 if data.precision is None else data.precision[0],
            trials=1.0 if data.trials is None else data.trials[0],
            dispersion_estimated=fit.dispersion_estimated,
            whole=data.has_whole_responses,
        )
        law = fit.family.distribution(moments)
        if data.frequency is None:
            return cls(fit, law, fit.mu.size)
        return cls(fit, law, sum(len(block.rows) for block in _sorted_blocks(data, law)))

    @cached_property
    def blocks(self) -> list[Block]:
        """Made only when wanted: the sort is slow, and a large fit is seldom bootstrapped."""
        return _sorted_blocks(self.fit.data, self.distribution)

    @cached_property
    def _rows(self) -> Ints:
        return np.concatenate([block.rows for block in self.blocks])

    @cached_property
    def kept(self) -> GlmData:
        """The draws' rows, as a batch of one."""
        arrays = {name: x for name in _KEPT if (x := getattr(self.fit.data, name)) is not None}
        return GlmData(**{name: x.take(self._rows, axis=-1) for name, x in arrays.items()})

    @cached_property
    def family(self) -> Family:
        """With a plain number for its parameter, which suits any number of draws."""
        family = self.fit.family
        for value in family.parameters.values():
            family = family.with_parameter(value)
        return family

    def refit(self, streams: Streams) -> FitBatch:
        """A fit to new responses for each of the streams' replicates."""
        drawn, kept = [block.draw(streams) for block in self.blocks], self.kept
        frequency = None
        if any(np.ndim(counts) for _, counts in drawn):
            frequency = np.hstack([np.broadcast_to(counts, y.shape) for y, counts in drawn])

        def repeated(values: Floats | None) -> Floats | None:
            return None if values is None else values.repeat(len(streams), axis=0)

        data = GlmData(
            design=shared(kept.design, len(streams)),
            y=np.hstack([y for y, _ in drawn]),
            offset=repeated(kept.offset),
            frequency=frequency,
            trials=repeated(kept.trials),
            precision=repeated(kept.precision),
        )
        return fit_batch(
            data, self.family, self.fit.estimation, repeated(self.fit.eta[:, self._rows])
        )
