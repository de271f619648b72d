"""The score test of the logit link's two tails, of Stukel (1988).

Her links have a shape parameter for each tail, and are the logit where both are 0. The score test
of that is the test of adding η² for η ≥ 0 and η² for η < 0, as two columns.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import AddedColumns
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class Stukel(AddedColumns):
    name = "stukel"
    label = "Stukel"
    title = "Stukel's test"

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if family.has_logit_link:
            return None
        return f"Stukel's test is for the logit link, not {family.link_name}. Use the link test."

    def columns(self, fits: FitBatch) -> Floats:
        upper = np.maximum(fits.eta, 0) ** 2
        lower = np.minimum(fits.eta, 0) ** 2
        return np.stack([upper, lower], axis=1)
