"""What GHL and the naive and classic Hosmer-Lemeshow tests share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats, Ints
from ghlsim.glm.status import SATURATED
from ghlsim.gof.bins import variance_of_totals
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import Caution, skewed_errors, vague_dispersion
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.definition import Explanation, GofTest
from ghlsim.gof.groups import Groups
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.plotting import NORMAL_95_POINT, OBSERVED_COLOUR, draw_band, use_log_scale_if_wide
from ghlsim.gof.request import Request
from ghlsim.kernels.grouping import assign_groups, residual_covariance
from ghlsim.kernels.jit import Kernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOO_FEW_GROUPS = "too few groups"


def _group_skewness(groups: Groups, measures: FitMeasures) -> float:
    """Return the root mean square of the group totals' skewness."""
    used = groups.used[0]
    variance = groups.total(measures.cumulants.variance)[0, :used]
    third_cumulant = groups.total(measures.cumulants.third)[0, :used]
    return float(np.sqrt(np.mean(third_cumulant**2 / variance**3)))


def _group_table(groups: Groups, variance: Floats) -> pd.DataFrame:
    fit = groups.fits
    columns = {
        "size": np.rint(groups.total(fit.data.count)).astype(int),
        "observed": groups.total(fit.data.weighted(fit.data.y)),
        "expected": groups.total(fit.data.weighted(fit.mu)),
        "variance": variance * fit.dispersion[0],
        "residual": groups.residual,
        "weight": groups.total(fit.data.weight),
    }
    if fit.data.clusters is not None:
        columns["variance"] = variance_of_totals(fit, groups.labels[0])[None]
    used = groups.used[0]
    index = pd.RangeIndex(1, used + 1, name="group")
    return pd.DataFrame({name: values[0, :used] for name, values in columns.items()}, index=index)


def _describe_worst_group(table: pd.DataFrame) -> str:
    worst = table.loc[(table["residual"] ** 2 / table["variance"]).idxmax()]
    observed = worst["observed"] / worst["weight"]
    expected = worst["expected"] / worst["weight"]
    form = ",.0f" if 1000 <= abs(expected) < 1e9 else ".3g"
    return (
        f"the worst of {len(table)} groups has a mean of {observed:{form}}, "
        f"where {expected:{form}} is expected"
    )


def _plot_groups(table: pd.DataFrame, ax: "Axes") -> None:
    expected = table["expected"] / table["weight"]
    observed = table["observed"] / table["weight"]
    sd = np.sqrt(table["variance"])
    margin = NORMAL_95_POINT * sd / table["weight"]
    draw_band(ax, expected, expected - margin, expected + margin, "95% band for one group")
    ax.plot(expected, expected, color="0.3", linewidth=1, label="Expected")
    ax.plot(expected, observed, "o", color=OBSERVED_COLOUR, label="Observed")
    band_is_far_from_zero = table["expected"].min() > 4 * sd.max()
    if band_is_far_from_zero:
        use_log_scale_if_wide(ax, "x", [*expected, *observed])
        use_log_scale_if_wide(ax, "y", [*expected, *observed])
    ax.set(xlabel="Expected mean in the group", ylabel="Observed mean in the group")


@dataclass(frozen=True)
class GroupedTest(GofTest):
    """By default, it is Pearson's statistic over the groups, on G − 2 degrees of freedom."""

    fewest_groups = 3
    objection_to_clusters: ClassVar[str | None] = "it is not a score test"
    advice: ClassVar[Mapping[str, str]] = {
        TOO_FEW_GROUPS: Message(
            "Ties or one very large variance leave fewer than the 3 groups that G − 2 degrees of "
            "freedom need. Try ",
            Option("grouping", "size"),
            ", or the Su-Wei test.",
        )
    }

    @property
    @abstractmethod
    def group_rule(self) -> str:
        """How the groups are cut: a value of the option `grouping` or `cuts`."""

    def groups(self, request: Request) -> Groups:
        return request.shared(Groups.of, request.groups, self.group_rule)

    def variance(self, groups: Groups) -> Floats:
        """Return the variance that the test takes each total to have, without the dispersion."""
        return groups.variance

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        """Return the statistic times the dispersion, and its degrees of freedom."""
        variance = self.variance(groups)
        terms = np.zeros(variance.shape)
        np.divide(groups.residual**2, variance, out=terms, where=variance > 0)
        if groups.fits.held_out:
            return terms.sum(axis=-1), groups.used  # nothing was estimated from these rows
        return terms.sum(axis=-1), groups.used - 2

    def compute(self, request: Request) -> Outcome:
        groups = self.groups(request)
        form, df = self.quadratic_form(groups)
        outcome = chi_squared_outcome(form / groups.fits.dispersion, df)
        outcome.details["groups_used"] = groups.used.astype(float)
        outcome.refuse(df < 1, TOO_FEW_GROUPS)
        # A model that fits each group's total exactly leaves those totals no variance.
        largest_variance = groups.covariance.diagonal(axis1=1, axis2=2).max(axis=-1)
        outcome.refuse(~(largest_variance > groups.rounding_error), SATURATED)
        return outcome

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [assign_groups, residual_covariance]

    def method(self, groups: int) -> str:
        return f"{groups} groups of about equal {self.group_rule}"

    def width_cautions(self, measures: FitMeasures) -> list[Caution]:
        """Check whether the model has too many coefficients for this test."""
        d = measures.coefficients
        values = measures.distinct_fitted_values
        if d - 2 <= thresholds.NAIVE_MOST_COEFFICIENTS_PER_VALUE * values:
            return []
        cause = (
            f"G − 2 degrees of freedom do not allow for {d} coefficients with {values:,} distinct "
            "fitted values, so the p-value is probably too large."
        )
        return [Caution(cause)]

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        groups = self.groups(request)
        measures = request.measures
        cautions = []

        if groups.used[0] < groups.requested:
            cause = (
                f"Only {groups.used[0]} of the {groups.requested} groups could be formed, because "
                "fitted values are tied or a few rows hold most of the variance. The test uses "
                "those, and may be inaccurate if they are small."
            )
            cautions.append(Caution(cause))

        if self.group_rule == "variance":
            most_skewness = thresholds.GROUPS_MOST_SKEWNESS_EQUAL_VARIANCE
        else:
            most_skewness = thresholds.GROUPS_MOST_SKEWNESS_EQUAL_SIZE
        skewness = _group_skewness(groups, measures)
        if skewness > most_skewness:
            cause = (
                f"The group totals are skewed ({skewness:.1f} on average), as they rest on few "
                "rows or events, so the p-value may be too small or too large."
            )
            cautions.append(Caution(cause))

        if measures.events < thresholds.GROUPS_FEWEST_EVENTS:
            cause = (
                f"The data have only about {measures.events:.0f} events' worth of information, too "
                "little for the chi-squared law."
            )
            cautions.append(Caution(cause))
        else:
            cautions += self.width_cautions(measures)

        # The more degrees of freedom, the narrower χ² is, and the more the dispersion matters.
        most_error = np.sqrt(thresholds.GROUPS_MOST_DISPERSION_NOISE / outcome.df[0])
        cautions += vague_dispersion(measures, most_error)
        return cautions + skewed_errors(measures)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        groups = self.groups(request)
        table = _group_table(groups, self.variance(groups))
        return Explanation(
            method=self.method(len(table)),
            table=table,
            plot=partial(_plot_groups, table),
            finding=_describe_worst_group(table),
            result_fields={"groups": len(table)},
        )
