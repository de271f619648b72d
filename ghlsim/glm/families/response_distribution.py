"""The distribution of a single fit's responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.sampling.streams import Streams


@dataclass(frozen=True)
class Moments:
    """What a fit says of each response.

    It has its mean, and the variance dispersion × V(mean) / (precision × trials).
    """

    mean: Floats
    dispersion: float
    precision: Any  # a number, or one for each row; and so are the trials
    trials: Any
    dispersion_estimated: bool
    whole: bool  # whether the observed responses are counts, or counts over their weights

    @property
    def row_dispersion(self) -> Any:
        return self.dispersion / self.precision


@dataclass(frozen=True)
class ResponseDistribution:
    """A response is `scale` times a draw of `sampler`. All but `mean` may be plain numbers."""

    name: str
    sampler: Callable[..., Floats]
    mean: Floats  # of the draw
    parameters: tuple[Any, ...] = ()
    scale: Any = 1.0

    def of_rows(self, rows: Ints) -> "ResponseDistribution":
        """Return the distribution of these rows, in which a row may come more than once."""

        def select(values: Any) -> Any:
            return values if np.ndim(values) == 0 else values[rows]

        return replace(
            self,
            mean=self.mean[rows],
            parameters=tuple(select(parameter) for parameter in self.parameters),
            scale=select(self.scale),
        )

    def draw(self, streams: Streams) -> Floats:
        """Draw responses, as (replicate, row)."""
        mean = np.broadcast_to(self.mean, (len(streams), len(self.mean)))
        return self.sampler(streams, mean, *self.parameters) * self.scale
