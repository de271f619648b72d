"""The result of one test of one model: all that is known of it, and the part that is public.

The package works with these. A user gets a `GofResult`, which shows only the part that is public.
"""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ghlsim.errors import GhlsimError
from ghlsim.gof.cautions.rules import Caution
from ghlsim.gof.definition import GofTest
from ghlsim.gof.explain.explanation import Explanation
from ghlsim.gof.explain.words import format_pvalue, labelled_html, labelled_text
from ghlsim.gof.request import Draws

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
    pvalue: float  # the bootstrap's if there is one, and otherwise the asymptotic one
    bootstrap: Draws | None = None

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
            made = self.bootstrap.made
            failed = made - self.bootstrap.usable
            if failed > made / 10:
                warnings.append(
                    f"{failed:,} of the {made:,} bootstrap draws could not be fitted or tested, "
                    "and are left out. The fit is near separation or its link's boundary, or the "
                    "test near its limits, so the p-value may be inaccurate. Fewer terms would "
                    "help."
                )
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


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GofResult:
    """The result of a goodness-of-fit test. A field that does not apply to the test is None.

    Attributes
    ----------
    statistic, pvalue : float
        With a bootstrap, the p-value is the bootstrap's.
    df : int or None
        The degrees of freedom.
    asymptotic_pvalue : float
        `pvalue` without the bootstrap.
    bootstrap : int
        The draws that were used, or 0.
    bootstrap_distribution : str or None
        What the responses were drawn from.
    finding : str
        What the test saw, and how large that is.
    warnings : tuple of str
        Why the p-value needs care.
    table : pandas.DataFrame
        What `plot` draws, such as a row for each group.
    test, model, method : str
        The test's name, the model in words, and how the test was made.
    dispersion : float
        The one that was used.
    groups : int or None
        Those used, which may be fewer than were asked for.
    supremum, n_resamples : str, int or None
        Su-Wei's: "grid" or "observed", and its number of draws.
    percentile, bandwidth : float or None
        Stute-Zhu's.
    """

    test: str
    statistic: float
    df: int | None = None
    pvalue: float
    asymptotic_pvalue: float = math.nan
    bootstrap: int = 0
    bootstrap_distribution: str | None = None
    table: pd.DataFrame
    model: str
    dispersion: float
    method: str
    warnings: tuple[str, ...] = ()
    groups: int | None = None
    supremum: str | None = None
    n_resamples: int | None = None
    percentile: float | None = None
    bandwidth: float | None = None
    _assessment: Assessment | None = None  # it is None in a result that a user has built by hand

    def __post_init__(self) -> None:
        if not self.bootstrap:
            object.__setattr__(self, "asymptotic_pvalue", self.pvalue)

    @property
    def finding(self) -> str:
        """What the test saw, and how large that is; empty for a test that does not say."""
        if self._assessment is None:
            return ""
        return self._assessment.finding(rejects=self.pvalue <= 0.05)

    def _title(self) -> str:
        return self.test if self._assessment is None else self._assessment.test.title

    def _pvalue_lines(self) -> list[tuple[str, str]]:
        pvalue = format_pvalue(self.pvalue)
        if self._assessment is None or self._assessment.bootstrap is None:
            return [("p-value", pvalue)]
        asymptotic = format_pvalue(self.asymptotic_pvalue)
        if self._assessment.mended_cautions:
            asymptotic += f". {self._assessment.mended_cautions[0].cause}"
        return [
            ("p-value", f"{pvalue}, by the bootstrap: {self._assessment.bootstrap}"),
            ("Asymptotic p", asymptotic),
        ]

    def _lines(self) -> list[tuple[str, str]]:
        statistic = f"{self.statistic:.5g}"
        if self.df is not None:
            statistic += f" on {self.df} df"
        lines = []
        if self._assessment is not None:
            lines.append(("Null hypothesis", self._assessment.hypothesis))
        lines += [("Model", self.model), ("Method", self.method), ("Statistic", statistic)]
        lines += self._pvalue_lines()
        if self.finding:
            lines.append(("Finding", self.finding))
        lines += [("Warning", warning) for warning in self.warnings]
        return lines

    def __repr__(self) -> str:
        return "\n".join([self._title(), *labelled_text(self._lines())])

    def _repr_html_(self) -> str:
        return labelled_html(html.escape(self._title(), quote=False), self._lines())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Show where the model misfits, on `ax` or on a new figure."""
        if self._assessment is None:
            raise GhlsimError("this result was built by hand. Plot one that a test returned.")
        from ghlsim.support.fonts import (
            give_fonts,  # matplotlib is slow to import
            warn_of_boxes,
        )

        if ax is None:
            import matplotlib.pyplot as plt  # only here, as it is slow and starts a GUI backend

            _, ax = plt.subplots(layout="constrained")
        self._assessment.draw(ax)
        warn_of_boxes(give_fonts(ax.figure))
        return ax


def public_result(assessment: Assessment) -> GofResult:
    bootstrap = assessment.bootstrap
    return GofResult(
        test=assessment.test.name,
        statistic=assessment.statistic,
        df=assessment.df,
        pvalue=assessment.pvalue,
        asymptotic_pvalue=assessment.asymptotic_pvalue,
        bootstrap=assessment.draws,
        bootstrap_distribution=None if bootstrap is None else bootstrap.distribution,
        table=assessment.explanation.table,
        model=assessment.model,
        dispersion=assessment.dispersion,
        method=assessment.explanation.method,
        warnings=assessment.warnings,
        _assessment=assessment,
        **assessment.explanation.result_fields,
    )
