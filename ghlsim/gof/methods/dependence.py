"""The score test of whether rows in one cluster are alike, against a random intercept.

    z = (T − M) / √(2 (Σ A² − Σ a⁴))

Here a is the root of a row's weight in IRLS, and A = Σ a² in a cluster. T sums a r a′ r′ over the
pairs of different rows in a cluster, and M is the mean that estimating the coefficients gives it.
As T is a quadratic form, its tail is that of a χ² with about its skewness.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc

from ghlsim.errors import Message, Option
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import GofTest, is_binary
from ghlsim.gof.request import Outcome, Request
from ghlsim.support.arrays import Floats

ABSORBED = "clusters in the model"
_ALL_BUT_ROUNDING = 1 - 1e-8


@dataclass(frozen=True)
class _ClusterTotals:
    """Sums over each cluster of a single fit."""

    score: Floats  # Σ a r
    information: Floats  # A
    followed: Floats  # ‖Σ a Q‖², which the fit takes from the score's variance
    excess: float  # T − M
    variance: float  # of T


def cluster_totals(request: Request) -> _ClusterTotals:
    fit = request.fits
    assert fit.data.clusters is not None
    total = partial(np.bincount, fit.data.clusters[0])
    projection = request.projection
    a = projection.root_weight[0]
    r = projection.residual[0]
    if not is_binary(fit.data, fit.family):  # overdispersion is not dependence
        r = r / np.sqrt((r**2).sum() / fit.residual_df[0])

    score = total(a * r)
    information = total(a**2)
    followed = np.sum([total(a * column) ** 2 for column in projection.directions[0]], axis=0)
    products = (score**2).sum() - ((a * r) ** 2).sum()
    expected = a**2 @ projection.leverage[0] - followed.sum()
    return _ClusterTotals(
        score=score.astype(float),
        information=information.astype(float),
        followed=followed,
        excess=products - expected,
        variance=2 * ((information**2).sum() - (a**4).sum()),
    )


@dataclass(frozen=True)
class Dependence(GofTest):
    name = "dependence"
    label = "Dependence"
    title = "Test of dependence within clusters"
    hypothesis = "the model's mean is correctly specified, and rows in a cluster are independent"

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if data.clusters is None or data.clusters.max() + 1 == data.y.size:
            return Message("the dependence test needs ", Option("clusters"), " of several rows.")
        if data.may_have_sampling_weights(family):
            return "the dependence test needs rows that are one observation each, without weights."
        return None

    def compute(self, request: Request) -> Outcome:
        totals = cluster_totals(request)
        if totals.followed.sum() > _ALL_BUT_ROUNDING * totals.information.sum():
            return Outcome.blank(1, ABSORBED)
        z = totals.excess / np.sqrt(totals.variance)
        df = (totals.information**2).sum() ** 3 / (totals.information**3).sum() ** 2
        outcome = Outcome.blank(1)
        outcome.statistic[0] = z
        outcome.pvalue[0] = chdtrc(df, max(df + z * np.sqrt(2 * df), 0))
        return outcome
