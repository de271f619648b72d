"""What GHL and the naive and classic Hosmer-Lemeshow tests share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats, Ints
from ghlsim.glm import status as why
from ghlsim.gof.cautions import THIN
from ghlsim.gof.definition import Explanation, GofTest, Request
from ghlsim.gof.drawing import NORMAL_POINT, NULL, OBSERVED
from ghlsim.gof.groups import Groups
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.results import GofResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOO_FEW_GROUPS = "too few groups"


def _thin_groups(groups: Groups) -> int:
    if not groups.fits.family.mean_is_positive:
        return 0
    sizes = (
        groups.variance if groups.fits.family.is_discrete else groups.total(groups.fits.data.count)
    )
    return int((sizes[0, : groups.used[0]] < THIN).sum())


def _group_cautions(groups: Groups, grouping: str, df: int) -> list[str]:
    used, cautions = int(groups.used[0]), []
    if used < groups.requested:
        cautions.append(
            f"Only {used} of the {groups.requested} groups could be formed, because fitted values "
            "are tied or a few rows hold most of the variance. The test uses those."
        )
    if thin := _thin_groups(groups):
        candidates = np.unique(np.geomspace(3, max(used - 1, 3), 20).round().astype(int))[::-1]
        fewer = (g for g in candidates if not _thin_groups(Groups.of(groups.fits, g, grouping)))
        suggestion = next(fewer, None)
        advice = (
            Message("Try ", Option("groups", int(suggestion)), ".")
            if suggestion
            else "Even 3 groups would be thin."
        )
        if not suggestion and grouping == "variance" and not groups.fits.family.is_discrete:
            advice = Message("Try ", Option("grouping", "size"), ".")
        measure = (
            f"a variance under {THIN}" if groups.fits.family.is_discrete else f"under {THIN} rows"
        )
        cautions.append(
            Message(
                f"{thin} of the {used} groups {'is' if thin == 1 else 'are'} thin, "
                f"with {measure}, "
                f"so the chi-squared p-value may be inaccurate. ",
                advice,
            )
        )
    residual_df = groups.fits.residual_df[0]
    if groups.fits.dispersion_estimated and residual_df < 3 * df:
        cautions.append(
            f"The dispersion rests on only {residual_df:.0f} residual degrees of freedom, so the "
            "p-value is too large. Use fewer groups, or give the dispersion if it is known."
        )
    return cautions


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


@dataclass(frozen=True)
class HlTypeTest(GofTest):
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
    def group_rule(self) -> str:
        return "size"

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
        return terms.sum(axis=-1), groups.used - 2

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
        outcome.refuse(~(largest > groups.noise), why.SATURATED)
        return outcome

    def method(self, groups: int) -> str:
        return f"{groups} groups of about equal {self.group_rule}"

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        return _group_cautions(self.groups(request), self.group_rule, int(outcome.df[0]))

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        groups = self.groups(request)
        table = _group_table(groups, self.variance(groups))
        return Explanation(self.method(len(table)), table, {"groups": len(table)})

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
        ax.set(xlabel="Expected mean in the group", ylabel="Observed mean in the group")
