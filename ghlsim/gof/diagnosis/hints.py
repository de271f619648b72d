"""Signs in a single fit's data that no test looks for, each as a sentence or as none."""

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.scores.projection import Projection

_FEWEST_AT_CEILING = 10
_PLAINLY_DEPENDENT = 3.5  # standard errors of the correlation of neighbours
_LEAST_CORRELATION = 0.1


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


def forgotten_exposure(fit: FitBatch) -> str:
    """Mention an exposure, for overdispersed counts whose model could have one and has none."""
    data = fit.data
    could_have_one = fit.family.count_alpha is not None and fit.family.has_log_link
    if not could_have_one or data.offset is not None or data.precision is not None:
        return ""
    if fit.estimation.zeros in ("hurdle", "truncated"):  # statsmodels cannot give these one
        return ""
    return Message(
        "If the rows differ in time, area or number at risk, give that as ", Option("exposure"), "."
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
