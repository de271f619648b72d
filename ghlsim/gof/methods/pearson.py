"""Pearson's test: X² = Σr² over the rows, on χ² with the residual degrees of freedom.

That law is a limit in which the rows stay as they are and each one's count grows. It fails for
binary rows and small counts, however many there are (McCullagh and Nelder 1989, section 4.4).
"""

from dataclasses import dataclass

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import GofTest
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class Pearson(GofTest):
    name = "pearson"
    label = "Pearson"
    title = "Pearson's chi-squared test"
    takes_constant_mean = True

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if estimation.estimates_dispersion(family):
            return (
                "this fit estimates its dispersion from the same residuals, which leaves their "
                "size nothing to show. Give a known dispersion, or use the GHL test."
            )
        return None

    def statistic(self, request: Request) -> Floats:
        return request.squared_residuals.pearson

    def compute(self, request: Request) -> Outcome:
        return chi_squared_outcome(self.statistic(request), request.fits.residual_df)

    def bootstrap_statistic(self, request: Request) -> Floats:
        """Compare the statistics themselves, since a law that fails can round each p-value to 1."""
        return -request.outcome(self).statistic
