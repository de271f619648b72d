"""What GHL and the naive and classic Hosmer-Lemeshow tests share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats, Ints
from ghlsim.glm.status import SATURATED
from ghlsim.gof.bins import scale_to_fit
from ghlsim.gof.cautions.measures import FitMeasures, doubts
from ghlsim.gof.definition import Explanation, GofTest, Request
from ghlsim.gof.groups import Groups
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NORMAL_POINT, NULL, OBSERVED
from ghlsim.gof.results import GofResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOO_FEW_GROUPS = "too few groups"
_MOST_SKEWNESS = {"variance": 1.45, "size": 3.0}
_FEWEST_EVENTS = 4.5


def _skewness(groups: Groups, measures: FitMeasures) -> float:
    """The root mean square of the group totals' skewness."""
    variance, third = (groups.total(x)[0, : groups.used[0]] for x in measures.cumulants[:2])
    return float(np.sqrt(np.mean(third**2 / variance**3)))


def _group_table(groups: Groups, variance: Any) -> pd.DataFrame:
    fits = groups.fits
    expected = groups.total(fits.data.weighted(fits.mu))
    columns = {
        "size": np.rint(groups.total(fits.data.count)).astype(int),
        "observed": groups.total(fits.data.weighted(fits.data.y)),
        "expected": expected,
        "variance": variance * fits.dispersion[0],
        "residual": groups.residual,
        "weight": groups.total(fits.data.weight),
    }
    used = groups.used[0]
    index = pd.RangeIndex(1, used + 1, name="group")
    return pd.DataFrame({name: values[0, :used] for name, values in columns.items()}, index=index)


def _worst_group(table: pd.DataFrame) -> str:
    worst = (table["residual"] ** 2 / table["variance"]).idxmax()
    observed, expected = table.loc[worst, ["observed", "expected"]] / table.loc[worst, "weight"]
    form = ",.0f" if 1000 <= abs(expected) < 1e9 else ".3g"
    return (
        f"the worst of {len(table)} groups has a mean of {observed:{form}}, "
        f"where {expected:{form}} is expected"
    )


@dataclass(frozen=True)
class GroupedTest(GofTest):
    """By default, Pearson's statistic over the groups on G − 2 degrees of freedom."""

    fewest_groups = 3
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
    def group_rule(self) -> str: ...

    def groups(self, request: Request) -> Groups:
        return request.shared(Groups.of, request.groups, self.group_rule)

    def variance(self, groups: Groups) -> Floats:
        """Of each group's total, without the dispersion."""
        return groups.variance

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        """The statistic times the dispersion, and its degrees of freedom."""
        variance = self.variance(groups)
        filled = variance > 0
        terms = np.divide(groups.residual**2, variance, where=filled, out=np.zeros(filled.shape))
        return terms.sum(axis=-1), groups.used - (0 if groups.fits.held_out else 2)

    def compute(self, request: Request) -> Outcome:
        groups = self.groups(request)
        form, df = self.quadratic_form(groups)
        outcome = Outcome.blank(len(df))
        outcome.statistic[:] = form / groups.fits.dispersion
        outcome.df[:] = df
        outcome.pvalue[:] = chdtrc(outcome.df, outcome.statistic)
        outcome.details["groups_used"] = groups.used.astype(float)
        outcome.refuse(df < 1, TOO_FEW_GROUPS)
        largest = groups.covariance.diagonal(axis1=1, axis2=2).max(axis=-1)
        outcome.refuse(~(largest > groups.noise), SATURATED)
        return outcome

    def method(self, groups: int) -> str:
        return f"{groups} groups of about equal {self.group_rule}"

    def size_causes(self, measures: FitMeasures) -> list[str]:
        """Why the model has too many coefficients for this test, if it has."""
        d, values = measures.coefficients, measures.fitted_values
        if d - 2 <= 0.12 * values:
            return []
        return [
            f"G − 2 degrees of freedom do not allow for {d} coefficients with {values:,} distinct "
            "fitted values, so the p-value is probably too large."
        ]

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        groups, measures, causes = self.groups(request), request.shared(FitMeasures), []
        if (used := groups.used[0]) < groups.requested:
            causes.append(
                f"Only {used} of the {groups.requested} groups could be formed, because fitted "
                "values are tied or a few rows hold most of the variance. The test uses those, "
                "and may be inaccurate if they are small."
            )
        if (skewness := _skewness(groups, measures)) > _MOST_SKEWNESS.get(
            self.group_rule, _MOST_SKEWNESS["size"]
        ):
            causes.append(
                f"The group totals are skewed ({skewness:.1f} on average), as they rest on few "
                "rows or events, so the p-value may be too small or too large."
            )
        if measures.events < _FEWEST_EVENTS:
            causes.append(
                f"The data have only about {measures.events:.0f} events' worth of information, too "
                "little for the chi-squared law."
            )
        else:
            causes += self.size_causes(measures)
        causes += measures.vague_dispersion(np.sqrt(0.52 / outcome.df[0]))
        return doubts(*causes)

    def plot_hints(self, groups: Groups) -> dict[str, Any]:
        return {}

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        groups = self.groups(request)
        table = _group_table(groups, self.variance(groups))
        fields = {"groups": len(table), "_plot_hints": self.plot_hints(groups)}
        return Explanation(self.method(len(table)), table, fields, _worst_group(table))

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table = result.table
        expected = table["expected"] / table["weight"]
        margin = NORMAL_POINT * np.sqrt(table["variance"]) / table["weight"]
        band = (expected, expected - margin, expected + margin)
        ax.fill_between(*band, color=NULL, alpha=0.5, linewidth=0, label="95% band for one group")
        ax.plot(expected, expected, color="0.3", linewidth=1, label="Expected")
        ax.plot(
            expected, table["observed"] / table["weight"], "o", color=OBSERVED, label="Observed"
        )
        if table["expected"].min() > 4 * np.sqrt(table["variance"]).max():  # far from 0
            for axis in "xy":
                scale_to_fit(ax, axis, [*expected, *table["observed"] / table["weight"]])
        ax.set(xlabel="Expected mean in the group", ylabel="Observed mean in the group")
