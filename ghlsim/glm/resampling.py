"""New responses from a fit, and the fits to them."""

from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch, GlmData
from ghlsim.glm.families.laws import Law, Moments
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.streams import Streams


@dataclass(frozen=True)
class Resampler:
    """Keeps a single fit's design, offsets and weights, and refits as that fit was estimated."""

    fit: FitBatch
    law: Law

    @classmethod
    def of(cls, fit: FitBatch) -> "Resampler":
        data = fit.data
        moments = Moments(
            mean=fit.mu[0],
            dispersion=float(fit.dispersion[0]),
            precision=1.0 if data.precision is None else data.precision[0],
            trials=1.0 if data.trials is None else data.trials[0],
            dispersion_estimated=fit.dispersion_estimated,
            whole=data.has_whole_responses,
        )
        return cls(fit, fit.family.law(moments))

    def refit(self, streams: Streams) -> FitBatch:
        """A fit to new responses for each of the streams' replicates."""
        fit, data = self.fit, self.fit.data

        def repeated(values: Floats | None) -> Floats | None:
            return None if values is None else values.repeat(len(streams), axis=0)

        design = np.broadcast_to(data.design, (len(streams), *data.design.shape[1:]))
        constants = map(repeated, (data.offset, data.frequency, data.trials, data.precision))
        drawn = GlmData(design, self.law.draw(streams), *constants)
        return fit_batch(drawn, fit.family, fit.estimation, repeated(fit.eta))
