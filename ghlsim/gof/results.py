"""What the public tests return."""

import html
import sys
import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "ghl": "Generalized Hosmer-Lemeshow test",
    "naive_hl": "Naive generalized Hosmer-Lemeshow test",
    "hosmer_lemeshow": "Hosmer-Lemeshow test",
    "su_wei": "Su-Wei test",
    "stute_zhu": "Stute-Zhu test",
}


def format_pvalue(pvalue: float) -> str:
    """Never "0": a p-value that has underflowed is shown as a bound."""
    return "< 1e-307" if pvalue < sys.float_info.min else f"{pvalue:.4g}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GofResult:
    """The result of a goodness-of-fit test.

    `table` holds what `plot` draws: a row a group for the grouped tests, and the residual
    process for Su-Wei and Stute-Zhu. A field that does not apply to the test is None.
    """

    test: str
    statistic: float
    df: int | None = None
    pvalue: float
    table: pd.DataFrame
    model: str
    dispersion: float
    method: str
    warnings: tuple[str, ...] = ()
    groups: int | None = None  # those used, which may be fewer than were asked for
    supremum: str | None = None  # Su-Wei: "grid" or "observed"
    n_resamples: int | None = None
    percentile: float | None = None
    bandwidth: float | None = None
    _plot_hints: dict[str, float | str] = field(default_factory=dict)

    def _lines(self) -> list[tuple[str, str]]:
        tested = "mean is" if self.test == "su_wei" else "mean and variance are"
        df = "" if self.df is None else f" on {self.df} df"
        return [
            ("Null hypothesis", f"the model's {tested} correctly specified"),
            ("Model", self.model),
            ("Method", self.method),
            ("Statistic", f"{self.statistic:.5g}{df}"),
            ("p-value", format_pvalue(self.pvalue)),
            *[("Warning", warning) for warning in self.warnings],
        ]

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(text, 100, initial_indent=f"  {name:<17}", subsequent_indent=" " * 19)
            for name, text in self._lines()
        ]
        return "\n".join([_TITLES[self.test], *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self._lines()
        )
        return f"<table><caption>{_TITLES[self.test]}</caption>{rows}</table>"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Show where the model misfits, on `ax` or on a new figure."""
        from ghlsim.gof.plots import plot_result  # matplotlib is slow to import

        return plot_result(self, ax)
