"""The naive generalization of Hosmer and Lemeshow's test, as the GHL paper defines it.

The statistic is Σ (observed − expected)² / variance over the groups, on G − 2 degrees of freedom.
That is the default of `GroupedTest`, so there is nothing to compute here.
"""

from dataclasses import dataclass
from typing import Any

from ghlsim.glm.families import Dispersion
from ghlsim.gof.definition import LineStyle, Rng
from ghlsim.gof.grouped import GroupedTest
from ghlsim.gof.options import Grouping, checked_grouping
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of, takes_a_fit


@dataclass(frozen=True)
class NaiveHl(GroupedTest):
    name = "naive_hl"
    label = "Naive HL"
    title = "Naive generalized Hosmer-Lemeshow test"
    style = LineStyle("#E69F00", "o", "--", hollow=True)
    takes_predictions = ("held out", "same rows")

    grouping: str = "variance"

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)

    @property
    def group_rule(self) -> str:
        return self.grouping


@takes_a_fit
@refuses_clusters(NaiveHl)
def naive_hl_test(
    fit: Any,
    *,
    groups: int = 10,
    grouping: Grouping = "variance",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """Refer Pearson's statistic over GHL's groups to χ² on G − 2 degrees of freedom.

    It ignores that the coefficients were estimated, and rejects too rarely in large models.
    It is here for comparison: prefer `ghl_test`.

    Parameters
    ----------
    fit, groups, grouping, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `table` has a row for each group.

    References
    ----------
    Surjanovic, N., Lockhart, R. and Loughin, T. M. A generalized Hosmer-Lemeshow goodness-of-fit
    test for a family of generalized linear models. arXiv:2007.11049.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.naive_hl_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (16.98, 0.03)
    """
    return result_of(
        NaiveHl(grouping), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng, groups=groups
    )
