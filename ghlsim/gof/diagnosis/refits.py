"""Other fits of the same data, and signs in them, which tell apart faults that look alike.

Their p-values are asymptotic. They choose the suspect, and never change the verdict.
"""

from dataclasses import dataclass, replace

import numpy as np

from ghlsim.errors import Message, Option
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families.discrete import NegativeBinomial, Poisson
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import OK
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, ZeroModelFit, fit_zero_model
from ghlsim.gof.calibration.choice import asymptotic_request
from ghlsim.gof.definition import DirectedTest, GofTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.gof.scores.projection import Projection, SquaredResiduals
from ghlsim.support.arrays import Bools, Ints

_FEWEST_AT_CEILING = 10
_PLAINLY_DEPENDENT = 3.5  # standard errors of the correlation of neighbours
_LEAST_CORRELATION = 0.1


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


def ceiling(fit: FitBatch) -> str:
    """Notice counts that pile up at their largest value, where a count's tail should thin out."""
    if fit.family.count_alpha is None or not fit.data.has_whole_responses:
        return ""
    y = fit.data.y
    frequency = fit.data.frequency_or_ones
    largest = y.max()
    at_top = frequency[y == largest].sum()
    just_under = frequency[y == largest - 1].sum()
    if largest < 2 or at_top < max(_FEWEST_AT_CEILING, just_under / 2):
        return ""
    return (
        f"{at_top:,.0f} counts are {largest:,.0f}, and none is larger. If that is a ceiling, fit "
        "a binomial model with it as the trials."
    )


@np.errstate(all="ignore")
def dependent_rows(fit: FitBatch) -> str:
    """Notice residuals that resemble those of the next row."""
    y = fit.data.y[0]
    steps = np.diff(y)
    is_sorted_by_response = (steps >= 0).all() or (steps <= 0).all()
    if is_sorted_by_response or fit.data.frequency is not None:
        return ""
    residual = Projection(fit).residual[0]
    residual = residual - residual.mean()
    correlation = (residual[1:] @ residual[:-1]) / (residual @ residual)
    if not correlation > max(_PLAINLY_DEPENDENT / np.sqrt(len(y)), _LEAST_CORRELATION):
        return ""
    return Message(
        f"Neighbouring rows have like residuals (correlation {correlation:.2f}). If they are in "
        "order of time or group, these p-values are too small: give any groups as ",
        Option("clusters"),
        ".",
    )
