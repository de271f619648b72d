"""Other fits of the same data, which tell apart faults that set off the same tests.

Their p-values are asymptotic. They choose the suspect, and never change the verdict.
"""

from dataclasses import dataclass, replace

import numpy as np

from ghlsim.array_types import Bools, Ints
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families.count_families import NegativeBinomial, Poisson
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.status import OK
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, ZeroModelFit, fit_zero_model
from ghlsim.gof.calibration.choice import request_for
from ghlsim.gof.definition import DirectedTest, GofTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.gof.request import Request
from ghlsim.gof.scores.projection import SquaredResiduals


def asymptotic_request(fit: FitBatch, groups: int = 10) -> Request:
    """Make a request for the parts of the combined test, which draw nothing but any signs."""
    return request_for(fit, groups, seeds=lambda purpose: np.zeros(1, np.uint64))


def with_pearson_dispersion(fit: FitBatch) -> FitBatch:
    return replace(
        fit,
        dispersion=fit.dispersion * SquaredResiduals(fit).pearson / fit.residual_df,
        estimation=replace(fit.estimation, dispersion="estimated"),
    )


@dataclass(frozen=True)
class WithoutRows:
    pvalue: float  # of the combined test
    suspect: GofTest | None


def _refit(fit: FitBatch, kept: Bools) -> FitBatch | None:
    if isinstance(fit, ZeroModelFit):
        try:
            return fit_zero_model(fit.model.of_rows(kept), fit.sums.fit.predictors_of(kept))
        except NoMaximumError:
            return None
    start = np.ascontiguousarray(fit.eta[:, kept])
    refit = fit_batch(fit.data.of_rows(kept), fit.family, fit.estimation, start)
    return refit if refit.status[0] == OK else None


def refit_without(fit: FitBatch, rows: Ints, combined: Combined, groups: int) -> WithoutRows | None:
    """Test the model without some rows, or return None if it cannot then be fitted or tested."""
    kept = np.ones(fit.mu.size, bool)
    kept[rows] = False
    if kept.sum() <= fit.kept.sum():
        return None
    refit = _refit(fit, kept)
    if refit is None:
        return None
    request = asymptotic_request(refit, groups)
    outcome = request.outcome(combined)
    if outcome.status[0] != OK:
        return None

    pvalues = {}
    for part in request.calibration.parts_of(combined, refit):
        if isinstance(part, DirectedTest) and request.outcome(part).status[0] == OK:
            pvalues[part] = request.outcome(part).pvalue[0]
    suspect = min(pvalues, key=pvalues.__getitem__, default=None)
    return WithoutRows(float(outcome.pvalue[0]), suspect)


@dataclass(frozen=True)
class ZerosOfRefit:
    pvalue: float
    are_too_many: bool


def zeros_of_negative_binomial(fit: FitBatch) -> ZerosOfRefit | None:
    """Test the zeros of a Poisson fit again with overdispersion allowed for, or return None."""
    if not isinstance(fit.family, Poisson) or fit.estimation.predictions:
        return None
    family = NegativeBinomial.build(fit.family.link_name, "estimated")
    refit = fit_batch(fit.data, family, replace(fit.estimation, parameter=True), start=fit.eta)
    if refit.status[0] != OK:
        return None
    outcome = asymptotic_request(refit).outcome(Zeros())
    if outcome.status[0] != OK:
        return None
    return ZerosOfRefit(float(outcome.pvalue[0]), are_too_many=bool(outcome.statistic[0] > 0))
