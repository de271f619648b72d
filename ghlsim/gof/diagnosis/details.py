"""Running the tests of a diagnosis, and putting what they found into words and plain data."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import pandas as pd

from ghlsim.errors import InfeasibleTestError, Message, Option
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.user.model import FittedModel
from ghlsim.gof.calibration.choice import calibration_for
from ghlsim.gof.diagnosis.calibration_line import calibrate
from ghlsim.gof.diagnosis.suspects import Paragraph, Rejection
from ghlsim.gof.diagnosis.unusual_rows import UnusualRows, find_unusual_rows, no_rows
from ghlsim.gof.explain.assessing import Rng, run_tests
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.explain.words import format_pvalue
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.dependence import Dependence
from ghlsim.gof.options import MAX_DRAWS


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
    advice: list[Paragraph]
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
        return [
            PartRow(part.test.label, format_pvalue(part.pvalue), self._finding_of(part))
            for part in self.parts
        ]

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

        warnings = [Paragraph("Warning", warning) for warning in self.warnings]
        return [*self.advice, Paragraph("Method", self.method), *warnings]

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
            "advice": {label.lower(): spell(text) for label, text in self.advice},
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
        return f"{signs:,} sets of random signs. The null hypothesis is that {combined.hypothesis}."
    if combined.bootstrap is not None:
        return f"Bootstrap of {combined.bootstrap}."
    if why_no_bootstrap:
        return Message("Asymptotic p-values. No bootstrap: ", why_no_bootstrap)
    return "Asymptotic p-values."


def _dependence(model: FittedModel, alpha: float) -> list[Paragraph]:
    """Say whether rows in a cluster are alike. That is no fault of the mean, nor in the verdict."""
    found = run_tests([Dependence()], model).by_name[Dependence.name]
    if isinstance(found, str):
        return []
    rejects = found.pvalue <= alpha
    pvalue = format_pvalue(found.pvalue)
    text = f"Dependence (p-value {pvalue}, not part of the verdict): {found.finding(rejects)}."
    if rejects:
        text += " Report clustered standard errors, or fit a GEE or a mixed model."
    else:
        text += " Clustered standard errors are still the safe choice."
    return [Paragraph("Clusters", text)]


def diagnose_model(
    model: FittedModel,
    *,
    alpha: float,
    groups: int,
    grouping: str,
    parts: str,
    bootstrap: int | Literal["auto"],
    rng: Rng,
) -> DiagnosisDetails:
    """Run the combined test and its parts on the same draws, and explain any rejection."""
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
        suspect_name = suspect.name
        advice += suspect.advice
    if len(rows):
        reminder = "" if suspect_name else " Check the values against their source."
        advice.append(Paragraph("Rows", rows.described() + reminder))
    advice += _dependence(model, alpha)

    draws = combined.explanation.result_fields.get("n_resamples", combined.draws)

    return DiagnosisDetails(
        combined=combined,
        parts=results,
        fit=model.fits,
        rows=rows,
        alpha=alpha,
        suspect=suspect_name,
        calibration=calibration_table,
        advice=advice,
        warnings=(*combined.warnings, *_too_few_draws(draws, len(results), alpha)),
        method=_method(combined, assessments.why_no_bootstrap),
    )
