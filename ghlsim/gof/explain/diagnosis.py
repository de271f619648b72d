"""One p-value for a fit, and what is probably wrong with it."""

import html
import json
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ghlsim.advice import Message, Option
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.adapters.statsmodels_fits import as_model
from ghlsim.glm.families import Dispersion
from ghlsim.glm.model import FittedModel
from ghlsim.gof.definition import Rng
from ghlsim.gof.explain.calibration import calibrate
from ghlsim.gof.explain.interpretation import given_dispersion, interpret, suspect_of
from ghlsim.gof.methods import find_test
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.options import MAX_DRAWS, checked_bootstrap
from ghlsim.gof.results import NO_MATHS, GofResult, format_pvalue, labelled_html, labelled_text
from ghlsim.gof.single import issue_warnings, run_tests, takes_a_fit
from ghlsim.validation import number_between

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "Diagnosis"
_COLUMNS = ("test", "statistic", "df", "pvalue", "asymptotic_pvalue", "finding")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosis:
    """What `diagnose` found.

    Attributes
    ----------
    pvalue, asymptotic_pvalue : float
        The combined test's, with any bootstrap and without.
    alpha : float
        The level.
    suspect : str or None
        The test that points to the likeliest fault, or None if the model is not rejected.
    table : pandas.DataFrame
        Each test's statistic, p-value and finding.
    calibration : pandas.DataFrame or None
        The intercept and slope of held-out predictions.
    bootstrap : int
        The draws behind the p-values, or 0.
    warnings : tuple of str
        Why the p-value needs care.
    """

    pvalue: float
    asymptotic_pvalue: float
    alpha: float
    suspect: str | None
    table: pd.DataFrame
    calibration: pd.DataFrame | None
    bootstrap: int
    warnings: tuple[str, ...]
    _combined: GofResult
    _results: dict[str, GofResult]
    _paragraphs: tuple[tuple[str, str], ...]
    _not_drawn: str

    def _verdict(self) -> str:
        pvalue = f"Combined p-value {format_pvalue(self.pvalue)}"
        if self.pvalue <= self.alpha:
            return f"{pvalue}: the model is rejected at {self.alpha:g}."
        return (
            f"{pvalue}: no misfit was found at {self.alpha:g}. That does not show that the model "
            "is right."
        )

    def _notes(self) -> list[tuple[str, str]]:
        """What follows the table."""
        method = Message(
            "Asymptotic p-values.", *[" No bootstrap: ", self._not_drawn] * bool(self._not_drawn)
        )
        if self.bootstrap:
            method = Message(f"Bootstrap of {self._combined._bootstrap_method}.")
        return [*self._paragraphs, ("Method", method), *[("Warning", w) for w in self.warnings]]

    def _rows(self) -> list[tuple[str, str, str]]:
        return [
            (find_test(row.test).label, format_pvalue(row.pvalue), row.finding)
            for row in self.table.itertuples()
        ]

    def _opening(self) -> list[tuple[str, str]]:
        return [("Model", self._combined.model), ("Verdict", self._verdict())]

    def __repr__(self) -> str:
        rows = [
            textwrap.fill(
                finding,
                100,
                initial_indent=f"  {test:<11}{pvalue:>10}  ",
                subsequent_indent=" " * 25,
            )
            for test, pvalue, finding in [("Test", "p-value", "Finding"), *self._rows()]
        ]
        opening, notes = (
            labelled_text(lines, 11 if self.calibration is None else 13)
            for lines in (self._opening(), self._notes())
        )
        return "\n".join([_TITLE, *opening, "", *rows, "", *notes])

    def _repr_html_(self) -> str:
        def row(cells: tuple[str, ...], tag: str) -> str:
            inner = (f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in cells)
            return f"<tr>{''.join(inner)}</tr>"

        rows = row(("Test", "p-value", "Finding"), "th") + "".join(
            row(x, "td") for x in self._rows()
        )
        table = f"<table {NO_MATHS}>{rows}</table>"
        return labelled_html(_TITLE, self._opening()) + table + labelled_html("", self._notes())

    def _plain(self, spell: Callable[[str], str]) -> dict[str, Any]:
        tests = [
            {"test": name, "statistic": result.statistic, "df": result.df, "pvalue": result.pvalue}
            | {"asymptotic_pvalue": result.asymptotic_pvalue, "finding": finding}
            for (name, result), finding in zip(
                self._results.items(), self.table["finding"], strict=True
            )
        ]
        numbers = ("pvalue", "asymptotic_pvalue", "alpha", "suspect", "bootstrap")
        return {name: getattr(self, name) for name in numbers} | {
            "tests": tests,
            "calibration": None
            if self.calibration is None
            else json.loads(self.calibration.to_json(orient="index", double_precision=15)),
            "advice": {label.lower(): spell(text) for label, text in self._paragraphs},
            "warnings": [spell(warning) for warning in self.warnings],
        }

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain data, ready for `json.dumps`."""
        return self._plain(str)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """GHL's groups, the residuals along the likeliest missing term, and the spread."""
        from ghlsim.gof.explain.diagnosis_figure import draw  # matplotlib is slow to import

        return draw(
            self._results,
            self.suspect,
            self._verdict().split(". ")[0].rstrip("."),
            figure,
            self.calibration is not None,
        )


def diagnose_model(
    model: FittedModel,
    alpha: float,
    groups: int,
    grouping: str,
    bootstrap: int | Literal["auto"],
    rng: Rng,
) -> Diagnosis:
    combined = Combined(grouping)
    parts = combined.parts(model.fits)
    battery = run_tests(
        [combined, *parts], model, groups=groups, bootstrap=bootstrap, rng=rng, all_or_none=True
    )
    if isinstance(overall := battery.results[combined.name], str):
        raise InfeasibleTestError(overall)
    results = {
        part: found for part in parts if isinstance(found := battery.results[part.name], GofResult)
    }
    # Simes's rule multiplies the smallest p-value, 1 / (draws + 1), by the number of tests.
    if overall.bootstrap and (needed := math.ceil(len(results) / alpha) - 1) > overall.bootstrap:
        few = Message(
            f"With {overall.bootstrap:,} draws, no one test can reject at {alpha:g}. Use ",
            Option("bootstrap", min(2 * needed + 1, MAX_DRAWS) if needed <= MAX_DRAWS else 0),
            ".",
        )
        overall = replace(overall, warnings=(*overall.warnings, few))
    suspect, paragraphs, rescaled = None, [], {}
    if overall.pvalue <= alpha:
        directed = suspect_of(results)
        if directed and directed.questions_dispersion:
            rescaled = given_dispersion(results, model.fits, groups)
        paragraphs = interpret(directed, results, rescaled, model.fits, alpha)
        suspect = (directed or next(iter(results))).name
    calibration = calibrate(model.fits) if model.fits.held_out else None
    paragraphs = [("Calibration", calibration.text), *paragraphs] if calibration else paragraphs
    rows = [
        (
            r.test,
            r.statistic,
            r.df,
            r.pvalue,
            r.asymptotic_pvalue,
            r._finding(alpha if suspect else -1),
        )
        for r in results.values()
    ]
    return Diagnosis(
        pvalue=overall.pvalue,
        asymptotic_pvalue=overall.asymptotic_pvalue,
        alpha=alpha,
        suspect=suspect,
        table=pd.DataFrame(rows, columns=list(_COLUMNS)).astype({"df": float}),
        calibration=calibration and calibration.table,
        bootstrap=overall.bootstrap,
        warnings=overall.warnings,
        _combined=overall,
        _results={part.name: result for part, result in results.items()},
        _paragraphs=tuple(paragraphs),
        _not_drawn=battery.not_drawn,
    )


@takes_a_fit
def diagnose(
    fit: Any,
    *,
    alpha: float = 0.05,
    groups: int = 10,
    bootstrap: int | Literal["auto"] = "auto",
    rng: Rng = 0,
    dispersion: Dispersion = None,
) -> Diagnosis:
    """Test a fit with one p-value and, if it is rejected, say what is probably wrong.

    The p-value combines GHL with those tests of the link, missing terms, the variance and the zeros
    that apply. The model is never changed.

    Parameters
    ----------
    fit, groups, rng, dispersion
        As in `ghl_test`.
    alpha : float
        The level at which the model is rejected.
    bootstrap : int or "auto"
        The number of draws, or 0. The default makes 999 where that takes a few seconds.

    Returns
    -------
    Diagnosis
        Print it, or call its `plot`.

    References
    ----------
    Surjanovic, N., Lockhart, R. and Loughin, T. M. A generalized Hosmer-Lemeshow goodness-of-fit
    test for a family of generalized linear models. arXiv:2007.11049.

    Simes (1986), for the rule that combines the tests. Their choice is ghlsim's.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> found = ghlsim.diagnose(smf.poisson("TVnews ~ age + educ", data).fit(disp=0))
    >>> found.suspect, found.table.set_index("test").loc["zeros", "finding"]
    ('zeros', '161 zeros, where 35 are expected')
    """
    level = number_between("alpha", alpha, 0, 1)
    draws: int | Literal["auto"] = (
        "auto"
        if isinstance(bootstrap, str) and bootstrap == "auto"
        else checked_bootstrap(bootstrap)
    )
    found = diagnose_model(as_model(fit, dispersion), level, groups, "variance", draws, rng)
    issue_warnings([found._combined])
    return found
