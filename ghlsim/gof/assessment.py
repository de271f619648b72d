"""All that is known of one test of one model.

The package works with these. A user gets a `GofResult`, which shows only the part that is public.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ghlsim.gof.bootstrap import BootstrapResult
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.definition import Explanation, GofTest
from ghlsim.gof.wording import format_pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Assessment:
    test: GofTest
    statistic: float
    df: int | None
    asymptotic_pvalue: float
    explanation: Explanation
    hypothesis: str
    model: str  # in words
    dispersion: float
    model_warnings: tuple[str, ...]  # these hold for any test of the model
    cautions: tuple[Caution, ...]  # about the asymptotic p-value
    bootstrap: BootstrapResult | None = None

    @property
    def pvalue(self) -> float:
        """The bootstrap's p-value if there is one, and otherwise the asymptotic one."""
        if self.bootstrap is None:
            return self.asymptotic_pvalue
        return self.bootstrap.pvalue

    @property
    def draws(self) -> int:
        """The number of bootstrap draws behind the p-value."""
        return 0 if self.bootstrap is None else self.bootstrap.usable

    @property
    def mended_cautions(self) -> list[Caution]:
        """The cautions that no longer apply to `pvalue`, because it is the bootstrap's."""
        if self.bootstrap is None:
            return []
        return [caution for caution in self.cautions if caution.bootstrap_mends_it]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why `pvalue` needs care."""
        warnings = list(self.model_warnings)
        for caution in self.cautions:
            if caution not in self.mended_cautions:
                warnings.append(caution.message)
        if self.bootstrap is not None:
            warnings += self.bootstrap.warnings
        return tuple(warnings)

    def finding(self, rejects: bool) -> str:
        """Say what the test saw, in words that suit a rejection or its absence."""
        if rejects:
            return self.explanation.finding
        return self.explanation.finding_if_passed or self.explanation.finding

    def draw(self, ax: "Axes", in_diagnosis: bool = False) -> None:
        """Draw the test's plot, with a title and a legend."""
        if in_diagnosis and self.explanation.diagnosis_plot is not None:
            self.explanation.diagnosis_plot(ax)
        else:
            self.explanation.plot(ax)
        kind = "p-value" if self.bootstrap is None else "bootstrap p-value"
        ax.set_title(f"{self.test.label}, {kind} {format_pvalue(self.pvalue)}")
        ax.legend(fontsize="small")
