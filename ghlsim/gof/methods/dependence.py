"""The score test of whether rows in one cluster are alike, against a random intercept.

    z = (T − M) / √(2 (Σ A² − Σ a⁴))

Here a is the root of a row's weight in IRLS, and A = Σ a² in a cluster. T sums a r a′ r′ over the
pairs of different rows in a cluster, and M is the mean that estimating the coefficients gives it.
As T is a quadratic form, its tail is that of a χ² with about its skewness.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import Explanation, GofTest, LineStyle
from ghlsim.gof.directed import is_binary
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import OBSERVED_COLOUR
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


def _totals(request: Request) -> _ClusterTotals:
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


def _plot_clusters(table: pd.DataFrame, ax: "Axes") -> None:
    quantiles = ndtri((np.arange(len(table)) + 0.5) / len(table))
    ax.plot(quantiles, quantiles, color="0.3", linewidth=1, label="If rows are independent")
    ax.plot(quantiles, np.sort(table["residual"]), "o", color=OBSERVED_COLOUR, label="Cluster")
    ax.set(xlabel="Normal quantile", ylabel="Standardised residual of the cluster")


@dataclass(frozen=True)
class Dependence(GofTest):
    name = "dependence"
    label = "Dependence"
    title = "Test of dependence within clusters"
    style = LineStyle("#555555", "<", ":")
    hypothesis = "the model's mean is correctly specified, and rows in a cluster are independent"
    objection_to_clusters = None
    uses_signs = False
    advice = {  # noqa: RUF012
        ABSORBED: "The model has a term for each cluster, which takes up all that its rows share."
    }

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if data.clusters is None or data.clusters.max() + 1 == data.y.size:
            return Message("the dependence test needs ", Option("clusters"), " of several rows.")
        if data.may_have_sampling_weights(family):
            return "the dependence test needs rows that are one observation each, without weights."
        return None

    def compute(self, request: Request) -> Outcome:
        totals = _totals(request)
        if totals.followed.sum() > _ALL_BUT_ROUNDING * totals.information.sum():
            return Outcome.blank(1, ABSORBED)
        z = totals.excess / np.sqrt(totals.variance)
        df = (totals.information**2).sum() ** 3 / (totals.information**3).sum() ** 2
        outcome = Outcome.blank(1)
        outcome.statistic[0] = z
        outcome.pvalue[0] = chdtrc(df, max(df + z * np.sqrt(2 * df), 0))
        return outcome

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        data = request.fits.data
        assert data.clusters is not None
        totals = _totals(request)
        left = np.maximum(totals.information - totals.followed, 1e-8 * totals.information)
        table = pd.DataFrame(
            {"size": np.bincount(data.clusters[0]), "residual": totals.score / np.sqrt(left)},
            index=data.cluster_labels,
        )
        design_effect = (totals.score**2).sum() / left.sum()
        return Explanation(
            method="one-sided score test of a random intercept, as a z-score",
            table=table,
            plot=partial(_plot_clusters, table),
            finding=(
                "rows in a cluster are alike, so standard errors that ignore the clusters may be "
                f"about {np.sqrt(max(design_effect, 1)):.1f} times too small"
            ),
            finding_if_passed="no clear likeness between rows in a cluster",
        )


def dependence_test(fit: Any, *, clusters: Any = None) -> GofResult:
    """Test whether rows in one cluster are more alike than the model says.

    The statistic is a z-score, and the test is one-sided. It allows for overdispersion. A mean that
    is wrong along a covariate of the cluster sets it off too.

    Parameters
    ----------
    fit, clusters
        As in `ghl_test`. A GEE fit, or one with clustered standard errors, has its own clusters.

    Returns
    -------
    GofResult
        Its `table` has each cluster's size and standardised residual.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> fit = smf.ols("invest ~ value + capital", data).fit()
    >>> round(ghlsim.dependence_test(fit, clusters=data.firm).statistic, 1)
    29.6
    """
    return result_of(
        Dependence(), fit, dispersion=None, bootstrap=0, rng=None, clusters=clusters, robust=None
    )
