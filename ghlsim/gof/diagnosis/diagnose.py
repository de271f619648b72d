"""One p-value for a fit, and what is probably wrong with it."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import pandas as pd

from ghlsim.errors import (
    GhlsimError,
    InfeasibleTestError,
    Message,
    Option,
    brief,
    number_between,
    whole_number,
)
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families import Dispersion
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.user.source import ModelSource
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.calibration.choice import calibration_for
from ghlsim.gof.definition import kernels_of
from ghlsim.gof.diagnosis.advice import about_clusters, about_rejection, unexplained_rows
from ghlsim.gof.diagnosis.calibration_line import calibrate
from ghlsim.gof.diagnosis.suspects import Rejection
from ghlsim.gof.diagnosis.unusual_rows import UnusualRows, find_unusual_rows, no_rows
from ghlsim.gof.explain.assessing import Rng, issue_warnings, run_tests, takes_a_fit
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.explain.words import (
    NO_MATHS,
    Paragraph,
    format_pvalue,
    hanging_paragraph,
    html_row,
    labelled_html,
    labelled_text,
)
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.options import MAX_DRAWS, Parts, checked_bootstrap
from ghlsim.gof.remedies.in_python import StatsmodelsCalls, with_source
from ghlsim.gof.remedies.remedy import CallWriter, Remedies, Remedy, find_remedies
from ghlsim.kernels.ahead import compiling_ahead

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLE = "Diagnosis"
_QUICK_BOOTSTRAP = 4_000  # rows × coefficients, up to which a remedy gets draws too


class PartRow(NamedTuple):
    """A line of the printed table."""

    test: str
    pvalue: str
    finding: str


@dataclass(frozen=True, kw_only=True)
class DiagnosisDetails:
    """All that a diagnosis found. `Diagnosis` shows the public part, and `check` prints it."""

    combined: Assessment
    parts: list[Assessment]  # those that have a result
    alpha: float
    suspect: str | None
    fit: FitBatch
    rows: UnusualRows
    calibration: pd.DataFrame | None
    remedies: Remedies
    advice: list[Paragraph]  # all that there is; `notes` leaves out what a remedy replaces
    shown_rows: UnusualRows  # those that the first remedy does not explain
    warnings: tuple[str, ...]
    method: str

    @property
    def is_rejected(self) -> bool:
        return self.combined.pvalue <= self.alpha

    @property
    def headline(self) -> str:
        outcome = "the model is rejected" if self.is_rejected else "no misfit was found"
        pvalue = format_pvalue(self.combined.pvalue)
        return f"Combined p-value {pvalue}: {outcome} at {self.alpha:g}"

    @property
    def verdict(self) -> str:
        verdict = f"{self.headline}."
        if not self.is_rejected:
            verdict += " That does not show that the model is right."
        if self.fit.data.clusters is not None:
            verdict += " Only the mean is tested."
        return verdict

    def _finding_of(self, part: Assessment) -> str:
        """A part is worded as a rejection only if the combined test rejects too."""
        return part.finding(rejects=self.is_rejected and part.pvalue <= self.alpha)

    def printed_rows(self) -> list[PartRow]:
        """Only a test that rejects says what it found."""
        rows = []
        for part in self.parts:
            rejects = self.is_rejected and part.pvalue <= self.alpha
            finding = part.finding(rejects=True) if rejects else ""
            rows.append(PartRow(part.test.label, format_pvalue(part.pvalue), finding))
        return rows

    def opening(self) -> list[Paragraph]:
        """List the verdict, and what to do about it."""
        labels = ["Size", "Else"] if self.remedies.best else ["Suspect", "Size", "Try"]
        advice = [paragraph for paragraph in self.advice if paragraph.label in labels]
        return [Paragraph("Verdict", self.verdict), *self.remedies.paragraphs(), *advice]

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "test": part.test.name,
                "statistic": part.statistic,
                "df": part.df,
                "pvalue": part.pvalue,
                "asymptotic_pvalue": part.asymptotic_pvalue,
                "finding": self._finding_of(part),
            }
            for part in self.parts
        ]

    def notes(self) -> list[Paragraph]:
        """List the paragraphs that follow the table."""
        notes = [x for x in self.advice if x.label in ("Calibration", "Hint", "Clusters")]
        sentences = [self.shown_rows.described()] if len(self.shown_rows) else []
        if sentences or any(remedy.rows for remedy in self.remedies.best):
            source = self.remedies.model.source or ModelSource()
            sentences.append(f"Rows go by {source.row_names}.")
            notes.append(Paragraph("Rows", " ".join(sentences)))
        warnings = [Paragraph("Warning", warning) for warning in self.warnings]
        return [*notes, Paragraph("Method", self.method), *warnings]

    def as_plain_data(self, spell: Callable[[str], str]) -> dict[str, Any]:
        """Return what JSON can hold. `spell` writes the advice for Python or the command line."""
        calibration = None
        if self.calibration is not None:  # by way of JSON, so that NaN becomes None
            calibration = json.loads(self.calibration.to_json(orient="index", double_precision=15))
        return {
            "pvalue": self.combined.pvalue,
            "asymptotic_pvalue": self.combined.asymptotic_pvalue,
            "alpha": self.alpha,
            "suspect": self.suspect,
            "bootstrap": self.combined.draws,
            "tests": self.records(),
            "rows": self.rows.records(),
            "calibration": calibration,
            "advice": {label.lower(): spell(text) for label, text, _ in self.advice},
            "remedies": self.remedies.records(),
            "warnings": [spell(warning) for warning in self.warnings],
        }


def _too_few_draws(draws: int, tests: int, alpha: float) -> list[str]:
    """Warn if no single test could make the combined one reject.

    The smallest bootstrap p-value is 1 / (draws + 1), and Simes's rule multiplies it by the number
    of tests.
    """
    needed = math.ceil(tests / alpha) - 1
    if draws == 0 or draws >= needed:
        return []
    advised = min(2 * needed + 1, MAX_DRAWS) if needed <= MAX_DRAWS else 0
    cause = f"With {draws:,} draws, no one test can reject at {alpha:g}."
    return [Message(cause, " Use ", Option("bootstrap", advised), ".")]


def _method(combined: Assessment, why_no_bootstrap: str) -> str:
    signs = combined.explanation.result_fields.get("n_resamples")
    if signs:
        return f"Score bootstrap of {signs:,} draws, testing that {combined.hypothesis}."
    if combined.bootstrap is not None:
        return f"Bootstrap of {combined.bootstrap}."
    if why_no_bootstrap:
        return Message("Asymptotic p-values. No bootstrap: ", why_no_bootstrap)
    return "Asymptotic p-values."


def diagnose_model(
    model: FittedModel,
    *,
    alpha: float,
    groups: int,
    grouping: str,
    parts: str,
    bootstrap: int | Literal["auto"],
    rng: Rng,
    write_call: CallWriter | None,
) -> DiagnosisDetails:
    """Run the combined test and its parts on the same draws. With `write_call`, find remedies."""
    combined_test = Combined(grouping, parts)
    calibration_of_fit = calibration_for(model.fits.data, model.fits.estimation)
    tests = [combined_test, *calibration_of_fit.parts_of(combined_test, model.fits)]
    assessments = run_tests(
        tests, model, groups=groups, bootstrap=bootstrap, rng=rng, all_or_none=True
    )
    combined = assessments.by_name[combined_test.name]
    if isinstance(combined, str):
        raise InfeasibleTestError(combined)
    results = [found for found in assessments.computed if found is not combined]

    advice = []
    calibration_table = None
    if model.fits.held_out:
        calibration = calibrate(model.fits)
        calibration_table = calibration.table
        advice.append(Paragraph("Calibration", calibration.text))

    def test_remedy(changed: FittedModel) -> Assessment | str:
        fit = changed.fits
        is_quick = fit.mu.size * fit.coefficient_count <= _QUICK_BOOTSTRAP
        has_draws = is_quick and not fit.estimation.zeros and bootstrap != 0
        found = run_tests(
            [combined_test],
            changed,
            groups=groups,
            bootstrap="auto" if has_draws else 0,
            rng=rng if isinstance(rng, int) else 0,  # a user's generator is left as it was
        )
        return found.by_name[combined_test.name]

    remedies = Remedies(model=model)
    if write_call is not None:
        remedies = find_remedies(
            model,
            combined=combined,
            alpha=alpha,
            try_rows=parts == "all",
            test=test_remedy,
            write_call=write_call,
        )

    rows = find_unusual_rows(model) if parts == "all" else no_rows()
    suspect_name = None
    if combined.pvalue <= alpha:
        rejection = Rejection(
            fit=model.fits,
            test=combined_test,
            asymptotic_pvalue=combined.asymptotic_pvalue,
            parts=results,
            rows=rows,
            groups=groups,
            alpha=alpha,
        )
        suspect = rejection.suspect()
        suspect_name = "rows" if suspect is None else suspect.test.name
        advice += about_rejection(rejection, suspect, remedies)
    if len(rows):
        advice.append(Paragraph("Rows", rows.described()))
    advice += about_clusters(model, alpha)

    draws = combined.explanation.result_fields.get("n_resamples", combined.draws)

    return DiagnosisDetails(
        combined=combined,
        parts=results,
        fit=model.fits,
        rows=rows,
        alpha=alpha,
        suspect=suspect_name,
        calibration=calibration_table,
        remedies=remedies,
        advice=advice,
        shown_rows=unexplained_rows(rows, remedies),
        warnings=(*combined.warnings, *_too_few_draws(draws, len(results), alpha)),
        method=_method(combined, assessments.why_no_bootstrap),
    )


_HEADER = PartRow("Test", "p-value", "Finding")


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
        The test that points to the likeliest fault, or "rows" if a few rows explain the rejection.
        It is None if the model is not rejected.
    remedies : tuple of Remedy
        Up to three changes that fit better, best first. `refit` fits one.
    table : pandas.DataFrame
        Each test's statistic, p-value and finding.
    rows : pandas.DataFrame
        The rows that are far out or that move the fit, by your own labels, whatever the verdict.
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
    rows: pd.DataFrame
    calibration: pd.DataFrame | None
    bootstrap: int
    warnings: tuple[str, ...]
    remedies: tuple[Remedy, ...] = ()
    _details: DiagnosisDetails

    def _opening(self) -> list[Paragraph]:
        return [Paragraph("Model", self._details.combined.model), *self._details.opening()]

    def __repr__(self) -> str:
        label_width = 11 if self.calibration is None else 13
        lines = [_TITLE, *labelled_text(self._opening(), label_width), ""]
        for row in [_HEADER, *self._details.printed_rows()]:
            lead = f"  {row.test:<11}{row.pvalue:>10}"
            lines.append(hanging_paragraph(f"{lead}  ", row.finding) or lead)
        lines += ["", *labelled_text(self._details.notes(), label_width)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = html_row(_HEADER, tag="th")
        for row in self._details.printed_rows():
            rows += html_row(row, tag="td")
        opening = labelled_html(_TITLE, self._opening())
        notes = labelled_html("", self._details.notes())
        return f"{opening}<table {NO_MATHS}>{rows}</table>{notes}"

    def refit(self, rank: int = 0) -> FittedModel:
        """Fit one of the `remedies`, in a form that `diagnose` and the tests take."""
        if not self.remedies:
            raise GhlsimError("there is no remedy to fit.")
        rank = whole_number("the remedy's position", rank, 0, len(self.remedies) - 1)
        return self._details.remedies.refit(rank)

    def to_dict(self) -> dict[str, Any]:
        """Return everything as plain data, ready for `json.dumps`."""
        return self._details.as_plain_data(spell=str)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw GHL's groups, the residuals along the likeliest term, the spread and the rows."""
        from ghlsim.gof.diagnosis.figure import draw_diagnosis
        from ghlsim.support.fonts import (
            give_fonts,  # matplotlib is slow to import
            warn_of_boxes,
        )

        if figure is None:
            import matplotlib.pyplot as plt  # only here, as it starts a GUI backend

            figure = plt.figure()
        draw_diagnosis(self._details, figure)
        warn_of_boxes(give_fonts(figure))
        return figure


@takes_a_fit
def diagnose(
    fit: Any,
    *,
    alpha: float = 0.05,
    groups: int = 10,
    bootstrap: int | Literal["auto"] = "auto",
    rng: Rng = 0,
    dispersion: Dispersion = None,
    parts: Parts = "all",
    clusters: Any = None,
    robust: bool | None = None,
    data: Any = None,
    remedies: bool = True,
) -> Diagnosis:
    """Test a fit with one p-value, and search for changes that would make it fit better.

    The p-value combines GHL with those tests of the link, missing terms, each covariate's shape,
    the variance and the zeros that apply. Unusual rows are named too. The model is never changed.

    Parameters
    ----------
    fit, groups, rng, dispersion
        As in `ghl_test`.
    alpha : float
        The level at which the model is rejected.
    bootstrap : int or "auto"
        The number of draws, or 0. The default makes 999 where that takes a few seconds.
    parts : "all" or "basic"
        "basic" leaves out the shape and spread tests, and does not look at single rows.
    clusters, robust
        As in `ghl_test`. By default, a fit with robust or clustered standard errors is tested in
        the same way; `robust=False` prevents that.
    data : DataFrame, optional
        The fitted rows, whose other columns may hold an exposure or a grouping. By default it is
        the frame that a formula was fitted to.
    remedies : bool
        False leaves out the search.

    Returns
    -------
    Diagnosis
        Print it, or call its `plot`.

    References
    ----------
    Surjanovic, N., Lockhart, R. and Loughin, T. M. (2024). A generalized Hosmer-Lemeshow
    goodness-of-fit test for a family of generalized linear models. TEST 33, 589–608.

    Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
    Biometrika 73, 751–754.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> found = ghlsim.diagnose(smf.poisson("TVnews ~ age + educ", data).fit(disp=0))
    >>> found.suspect, found.table.set_index("test").loc["zeros", "finding"]
    ('zeros', '161 zeros, where 35 are expected')
    """
    level = number_between("alpha", alpha, 0, 1)
    if not isinstance(remedies, bool):
        raise GhlsimError(f"remedies must be True or False, not {brief(remedies)}.")
    if not (isinstance(bootstrap, str) and bootstrap == "auto"):
        bootstrap = checked_bootstrap(bootstrap)
    with compiling_ahead(kernels_of([Combined(parts=parts)])):
        model = as_model(fit, dispersion, clusters=clusters, robust=robust)
        model = with_source(model, fit, data, is_searched=remedies)
        details = diagnose_model(
            model,
            alpha=level,
            groups=groups,
            grouping="variance",
            parts=parts,
            bootstrap=bootstrap,
            rng=rng,
            write_call=StatsmodelsCalls(fit, model) if remedies else None,
        )
    issue_warnings(details.warnings)
    return Diagnosis(
        pvalue=details.combined.pvalue,
        asymptotic_pvalue=details.combined.asymptotic_pvalue,
        alpha=level,
        suspect=details.suspect,
        table=pd.DataFrame(details.records()).astype({"df": float}),
        rows=details.rows.table.copy(),
        calibration=details.calibration,
        bootstrap=details.combined.draws,
        warnings=details.warnings,
        remedies=details.remedies.best,
        _details=details,
    )
