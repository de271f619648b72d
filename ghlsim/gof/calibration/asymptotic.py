"""The usual calibration, in which a test's own limit law gives its p-value.

A calibration says which tests it can serve, gives each its outcome, and lists the reasons to doubt
that. The others change only what they must of this one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import CONSTANT_MEAN, OK, refusal
from ghlsim.gof.cautions.rules import Caution, any_holds, cautions_of
from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.request import Outcome, Request


@dataclass(frozen=True)
class Asymptotic:
    def objection(
        self, test: BatchTest, data: GlmData, family: Family, estimation: Estimation
    ) -> str | None:
        """Say why a test does not apply to such fits or predictions, or return None."""
        if estimation.constant_mean and not test.takes_constant_mean:
            return refusal(CONSTANT_MEAN).message
        if estimation.predictions is None or estimation.predictions in test.takes_predictions:
            return test.objection(data, family, estimation)
        if not test.takes_predictions:
            return "this test needs the covariates, which predictions do not have."
        return (
            "this test needs the design, to allow for the coefficients that were estimated from "
            "these rows. Give the fit itself, as a statsmodels result, through "
            "ghlsim.from_estimator or ghlsim.from_arrays, or as a formula in check. Or test "
            "predictions for held-out rows."
        )

    def parts_of(self, test: GofTest, fits: FitBatch) -> list[GofTest]:
        """List those of a test's members that apply. Most tests are their own only member."""
        return [
            x
            for x in test.members
            if not self.objection(x, fits.data, fits.family, fits.estimation)
        ]

    def compute(self, test: BatchTest, request: Request) -> Outcome:
        """Test each fit. Ask `request.outcome` instead, which does this only once."""
        return test.compute(request)

    def cautions(self, test: GofTest, request: Request) -> list[Caution]:
        """List the reasons to doubt the p-values of the fits that have one."""
        return cautions_of(test, request, request.outcome(test))


@np.errstate(all="ignore")  # in the measures of the fits that have no result
def with_warned(test: GofTest, request: Request, outcomes: list[Outcome]) -> list[Outcome]:
    """Give a test's outcomes the detail `warned`: 1 for a p-value that comes with a warning."""
    if not any((outcome.status == OK).any() for outcome in outcomes):
        return outcomes
    warns = any_holds(request.calibration.cautions(test, request), len(request.fits))
    marked = []
    for outcome in outcomes:
        warned = np.where(outcome.status == OK, warns, np.nan)
        marked.append(replace(outcome, details=outcome.details | {"warned": warned}))
    return marked
