"""The score test of a curve in the linear predictor, after Pregibon (1980).

It tests adding 1, η and η² to the model. A model with an intercept and no offset spans the first
two already, which leaves one degree of freedom. Held-out predictions span none, and so get three.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.definition import AddedColumns
from ghlsim.gof.request import Outcome, Request
from ghlsim.gof.scores.saddlepoint import SMALLEST_Z
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class Link(AddedColumns):
    name = "link"
    label = "Link"
    title = "Link test"

    def columns(self, fits: FitBatch) -> Floats:
        """Return 1, η and η². η is centred first, which is more accurate and spans the same."""
        replicates, rows = fits.eta.shape
        columns = np.ones((replicates, 3, rows))
        columns[:, 1] = fits.eta - fits.eta.mean(axis=-1, keepdims=True)
        columns[:, 2] = columns[:, 1] ** 2
        return columns

    def compute(self, request: Request) -> Outcome:
        outcome = super().compute(request)
        if request.fits.data.offset is not None:
            return outcome
        # Where η² is the only new column, this is the test of one score, which may be skewed.
        active = np.flatnonzero((outcome.df == 1) & (outcome.statistic > SMALLEST_Z**2))
        if active.size:
            squares = self.columns(request.fits)[active, 2]
            outcome.pvalue[active] = request.score_tails.pvalues(
                squares, outcome.statistic[active], active, tests=1
            )
        return outcome
