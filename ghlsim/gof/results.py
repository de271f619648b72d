"""What the public tests return."""

import html
import math
import sys
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from ghlsim.errors import plural
from ghlsim.gof.methods import find_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook typesets a name with $ in it


def format_pvalue(pvalue: float) -> str:
    """Never "0": a p-value that has underflowed is shown as a bound."""
    return "< 1e-307" if pvalue < sys.float_info.min else f"{pvalue:.4g}"


def labelled_text(lines: Iterable[tuple[str, str]], width: int = 17) -> list[str]:
    return [
        textwrap.fill(
            text, 100, initial_indent=f"  {name:<{width}}", subsequent_indent=" " * (width + 2)
        )
        for name, text in lines
    ]


def labelled_html(caption: str, lines: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in lines
    )
    return f"<table {NO_MATHS}><caption>{caption}</caption>{rows}</table>"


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
    _plot_hints: dict[str, Any] = field(default_factory=dict)
    _findings: tuple[str, str] = ("", "")  # if the test rejects, and if it does not
    _hypothesis: str = ""  # in place of the test's own
    _doubts: tuple[str, ...] = ()  # of the asymptotic p-value, which the bootstrap has settled

    def __post_init__(self) -> None:
        if not self.bootstrap:
            object.__setattr__(self, "asymptotic_pvalue", self.pvalue)

    def _finding(self, alpha: float) -> str:
        return self._findings[self.pvalue > alpha]

    @property
    def finding(self) -> str:
        """What the test saw, and how large that is; empty for a test that does not say."""
        return self._finding(0.05)

    @property
    def _bootstrap_method(self) -> str:
        draws = plural(self.bootstrap, "draw")
        return f"{draws} from the fitted {self.bootstrap_distribution} distribution"

    def _pvalue_lines(self) -> list[tuple[str, str]]:
        if not self.bootstrap:
            return [("p-value", format_pvalue(self.pvalue))]
        return [
            (
                "p-value",
                f"{format_pvalue(self.pvalue)}, by the bootstrap: {self._bootstrap_method}",
            ),
            ("Asymptotic p", ". ".join([format_pvalue(self.asymptotic_pvalue), *self._doubts[:1]])),
        ]

    def _lines(self) -> list[tuple[str, str]]:
        df = "" if self.df is None else f" on {self.df} df"
        return [
            ("Null hypothesis", self._hypothesis or find_test(self.test).hypothesis),
            ("Model", self.model),
            ("Method", self.method),
            ("Statistic", f"{self.statistic:.5g}{df}"),
            *self._pvalue_lines(),
            *[("Finding", self.finding)] * bool(self.finding),
            *[("Warning", warning) for warning in self.warnings],
        ]

    def __repr__(self) -> str:
        return "\n".join([find_test(self.test).title, *labelled_text(self._lines())])

    def _repr_html_(self) -> str:
        return labelled_html(find_test(self.test).title, self._lines())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Show where the model misfits, on `ax` or on a new figure."""
        if ax is None:
            import matplotlib.pyplot as plt  # only here, as it is slow and starts a GUI backend

            ax = plt.subplots(layout="constrained")[1]
        return self._draw(find_test(self.test).plot, ax)

    def _draw(self, plot: "Callable[[GofResult, Axes], None]", ax: "Axes") -> "Axes":
        plot(self, ax)
        kind = "bootstrap p-value" if self.bootstrap else "p-value"
        ax.set_title(f"{find_test(self.test).label}, {kind} {format_pvalue(self.pvalue)}")
        ax.legend(fontsize="small")
        return ax
