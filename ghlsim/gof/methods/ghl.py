"""The generalized Hosmer-Lemeshow test: Sᵀ Σ⁺ S on rank(Σ) degrees of freedom."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.families import Dispersion
from ghlsim.gof.bins import scale_to_fit
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.definition import LineStyle, Rng
from ghlsim.gof.grouped import GroupedTest
from ghlsim.gof.groups import Groups
from ghlsim.gof.options import Grouping, checked_grouping
from ghlsim.gof.plotting import NORMAL_POINT, NULL, OBSERVED
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of, takes_a_fit
from ghlsim.kernels.spectrum import spectrum
from ghlsim.validation import number_between

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_TRIM = 2.0**-26  # the square root of the machine epsilon


@dataclass(frozen=True)
class Ghl(GroupedTest):
    name = "ghl"
    label = "GHL"
    title = "Generalized Hosmer-Lemeshow test"
    style = LineStyle("#0072B2", "^", "-")
    fewest_groups = 2

    grouping: str = "variance"
    trim: float = DEFAULT_TRIM  # eigenvalues under this share of the largest count as 0

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)
        number_between("trim", self.trim, 1e-8, 1)

    @property
    def group_rule(self) -> str:
        return self.grouping

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        eigenvalues, components = spectrum(groups.covariance, groups.residual)
        least = np.maximum(self.trim * eigenvalues.max(axis=-1), groups.noise)
        counted = eigenvalues > least[:, None]
        terms = np.divide(components**2, eigenvalues, where=counted, out=np.zeros(counted.shape))
        return terms.sum(axis=-1), counted.sum(axis=-1)

    def size_causes(self, measures: FitMeasures) -> list[str]:
        """Each row pulls its own fitted value, and so helps to choose its group."""
        return measures.too_wide(6, 0.15)

    def plot_hints(self, groups: Groups) -> dict[str, Any]:
        """The groups' standard deviations once the coefficients are estimated."""
        fit, variances = groups.fits, groups.covariance[0].diagonal()[: groups.used[0]]
        relative = fit.family.mean_is_positive and not fit.family.has_trials
        return {"sd": np.sqrt(np.maximum(variances, 0) * fit.dispersion[0]), "relative": relative}

    @classmethod
    def plot_departures(cls, result: GofResult, ax: "Axes") -> None:
        """Like `plot`, but legible where the departures are small beside the means' range."""
        table, relative = result.table, result._plot_hints["relative"]
        expected = table["expected"] / table["weight"]
        unit = table["expected"] / 100 if relative else table["weight"]
        margin = NORMAL_POINT * result._plot_hints["sd"] / unit
        band = "95% band, allowing for estimation"
        ax.fill_between(expected, -margin, margin, color=NULL, alpha=0.5, linewidth=0, label=band)
        ax.axhline(0, color="0.3", linewidth=1)
        ax.plot(expected, table["residual"] / unit, "o", color=OBSERVED, label="Observed")
        scale_to_fit(ax, "x", expected)
        ax.set_xlabel("Expected mean in the group")
        ax.set_ylabel("Observed − expected" + (", % of expected" if relative else " mean"))

    def method(self, groups: int) -> str:
        return super().method(groups) + f", trimmed at {self.trim:g}" * (self.trim != DEFAULT_TRIM)


@takes_a_fit
def ghl_test(
    fit: Any,
    *,
    groups: int = 10,
    grouping: Grouping = "variance",
    trim: float = DEFAULT_TRIM,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """The generalized Hosmer-Lemeshow (GHL) test of a generalized linear model.

    It groups the rows by fitted mean, and compares each group's total with the model's, allowing
    for the estimated coefficients. A small p-value is evidence against its mean or variance.

    Parameters
    ----------
    fit : statsmodels results or FittedModel
        A maximum likelihood fit to independent rows, or what `from_arrays`, `from_estimator` or
        `from_predictions` returns.
    groups : int
        The number of groups. Ties can leave fewer.
    grouping : {"variance", "size"}
        Whether the groups have about equal total variance, as in the paper, or equally many rows.
    trim : float
        Eigenvalues of the groups' covariance under `trim` times the largest count as zero. Raise it
        for the trimmed test, which drops contrasts that have almost no variance.
    bootstrap : int
        The draws of a parametric bootstrap, such as 999. With 0, the p-value is asymptotic.
    rng : int or numpy.random.Generator, optional
        Makes random draws repeatable.
    dispersion : float or "estimated", optional
        A known dispersion, or Pearson's estimate. By default it is the fit's own.

    Returns
    -------
    GofResult
        Its `table` has a row for each group.

    Raises
    ------
    InfeasibleTestError
        If the fit cannot be tested, as when it is penalised, separated or saturated.

    Warns
    -----
    GofWarning
        If the p-value may be wrong for this design.

    References
    ----------
    Surjanovic, N., Lockhart, R. and Loughin, T. M. A generalized Hosmer-Lemeshow goodness-of-fit
    test for a family of generalized linear models. arXiv:2007.11049.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.ghl_test(fit)
    >>> round(result.statistic, 3), result.df, round(result.pvalue, 4)
    (17.498, 9, 0.0415)
    """
    return result_of(Ghl(grouping, trim), fit, dispersion, bootstrap, rng, groups)
