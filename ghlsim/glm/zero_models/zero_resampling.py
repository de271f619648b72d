"""New counts from a zero-inflated, hurdle or truncated fit, and the fits to them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghlsim.array_types import Ints
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, ZeroModelFit, fit_zero_model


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
