"""The generalized Hosmer-Lemeshow test of Surjanovic, Lockhart and Loughin (arXiv:2007.11049).

The statistic is Sᵀ Σ⁺ S, on rank(Σ) degrees of freedom. S holds the groups' total residuals, and
Σ⁺ is the pseudo-inverse of their covariance. Σ allows for the estimated coefficients, and that is
the correction which the naive test lacks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.families import Dispersion
from ghlsim.gof.additions import Addition
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import Caution, too_wide
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.definition import Explanation, LineStyle, Rng
from ghlsim.gof.grouped import GroupedTest
from ghlsim.gof.groups import Groups
from ghlsim.gof.options import Grouping, checked_grouping
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NORMAL_95_POINT, OBSERVED_COLOUR, draw_band, use_log_scale_if_wide
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.signs import sign_test
from ghlsim.gof.single import result_of, takes_a_fit
from ghlsim.kernels.jit import Kernel
from ghlsim.kernels.spectrum import spectrum
from ghlsim.validation import number_between

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_TRIM = 2.0**-26  # the square root of the machine epsilon


def _plot_departures(table: pd.DataFrame, sd: Floats, as_percentages: bool, ax: "Axes") -> None:
    """Plot observed − expected, which stays legible where it is small beside the means' range."""
    expected = table["expected"] / table["weight"]
    if as_percentages:
        unit = table["expected"] / 100
        ax.set_ylabel("Observed − expected, % of expected")
    else:
        unit = table["weight"]
        ax.set_ylabel("Observed − expected mean")
    margin = NORMAL_95_POINT * sd / unit
    draw_band(ax, expected, -margin, margin, "95% band, allowing for estimation")
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot(expected, table["residual"] / unit, "o", color=OBSERVED_COLOUR, label="Observed")
    use_log_scale_if_wide(ax, "x", expected)
    ax.set_xlabel("Expected mean in the group")


@dataclass(frozen=True)
class Ghl(GroupedTest):
    name = "ghl"
    label = "GHL"
    title = "Generalized Hosmer-Lemeshow test"
    style = LineStyle("#0072B2", "^", "-")
    fewest_groups = 2
    objection_to_clusters = None
    takes_zero_models = True

    grouping: str = "variance"
    trim: float = DEFAULT_TRIM  # eigenvalues under this share of the largest count as 0

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)
        number_between("trim", self.trim, 1e-8, 1)

    @property
    def group_rule(self) -> str:
        return self.grouping

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [*super().kernels(in_study), spectrum]

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        """Sum c² / λ over Σ's eigenvalues λ, where c is S's coordinate along the eigenvector."""
        eigenvalues, coordinates = spectrum(groups.covariance, groups.residual)
        cutoff = np.maximum(self.trim * eigenvalues.max(axis=-1), groups.rounding_error)
        is_counted = eigenvalues > cutoff[:, None]
        terms = np.zeros(eigenvalues.shape)
        np.divide(coordinates**2, eigenvalues, out=terms, where=is_counted)
        return terms.sum(axis=-1), is_counted.sum(axis=-1)

    def additions(self, request: Request) -> Iterator[Addition]:
        """A group's total residual is the score of its indicator, times v / (dμ/dη)."""
        groups = self.groups(request)
        is_in_group = groups.labels == np.arange(groups.used[0])[:, None]
        fit = request.fits
        yield Addition(is_in_group * (fit.variance / fit.slope), trim=self.trim)

    def compute(self, request: Request) -> Outcome:
        if request.has_clusters:
            return sign_test(request, self).outcome
        return super().compute(request)

    def width_cautions(self, measures: FitMeasures) -> list[Caution]:
        """In a wide model each row pulls its own fitted value, and so helps to choose its group."""
        return too_wide(
            measures,
            most_width=thresholds.GHL_MOST_WIDTH,
            most_per_row=thresholds.GHL_MOST_COEFFICIENTS_PER_ROW,
        )

    def method(self, groups: int) -> str:
        if self.trim == DEFAULT_TRIM:
            return super().method(groups)
        return f"{super().method(groups)}, trimmed at {self.trim:g}"

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        explanation = super().explain(request, outcome, columns)
        fit = request.fits
        if fit.held_out or request.has_clusters:
            return explanation  # these keep the usual calibration plot in a diagnosis too
        groups = self.groups(request)
        variances = groups.covariance[0].diagonal()[: groups.used[0]]
        sd = np.sqrt(np.maximum(variances, 0) * fit.dispersion[0])
        as_percentages = fit.family.mean_is_positive and not fit.family.has_trials
        plot = partial(_plot_departures, explanation.table, sd, as_percentages)
        return replace(explanation, diagnosis_plot=plot)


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
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Run the generalized Hosmer-Lemeshow (GHL) test of a generalized linear model.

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
    clusters : array_like or str, optional
        A label for each row, or the name of a column in a formula's data. Rows with one label may
        be dependent. Only the mean is then tested, by 999 sets of random signs, or `bootstrap`
        sets.
    robust : bool
        Whether each row is its own cluster, as for sampling weights or an unknown variance.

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
    return result_of(
        Ghl(grouping, trim),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        groups=groups,
        clusters=clusters,
        robust=robust,
    )
