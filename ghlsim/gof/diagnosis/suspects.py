"""Choosing the suspect of a rejection, which is a directed test or a few rows, and wording it.

Throughout, `parts` are the results of the combined test's parts, in their usual order.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ghlsim.errors import as_paragraph
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.definition import DirectedTest, GofTest
from ghlsim.gof.diagnosis import refits
from ghlsim.gof.diagnosis.refits import (
    asymptotic_request,
    refit_without,
    with_pearson_dispersion,
    zeros_of_negative_binomial,
)
from ghlsim.gof.diagnosis.unusual_rows import UnusualRows
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.explain.words import advise_separate_zeros, format_pvalue
from ghlsim.gof.methods.combined import Combined

MOST_SUSPECT_ROWS = 5
_FAULTS_OF_COUNTS = ("dispersion", "zeros")
_PLAINLY_WRONG_MEAN = 1e-4  # a p-value, with the dispersion estimated


class Paragraph(NamedTuple):
    label: str
    text: str


def is_test_of_mean(test: GofTest) -> bool:
    return isinstance(test, DirectedTest) and test.is_about_mean


def is_test_of_spread(test: GofTest) -> bool:
    return isinstance(test, DirectedTest) and not test.is_about_mean


def _to_seven_digits(value: float) -> float:
    return float(f"{value:.6e}")


def _suspicion_rank(part: Assessment) -> tuple[float, float, float]:
    """Rank by the p-value that is shown.

    Bootstrap p-values often tie, and asymptotic ones can underflow. So a tie is broken by the
    asymptotic p-value, and then by the statistic. All are rounded, so that two tests which are the
    same in this model do tie.
    """
    chi_squared = part.statistic if part.df else part.statistic**2
    return (
        _to_seven_digits(part.pvalue),
        _to_seven_digits(part.asymptotic_pvalue),
        -_to_seven_digits(chi_squared),
    )


def likeliest_fault(parts: list[Assessment]) -> Assessment | None:
    """Find the directed test with the smallest p-value, if any applies."""
    directed = [part for part in parts if isinstance(part.test, DirectedTest)]
    # In reverse, `terms` wins a tie with `link`. That helps, as it can name what to add.
    return min(reversed(directed), key=_suspicion_rank, default=None)


def _listed(tests: list[GofTest]) -> str:
    labels = [test.label for test in tests]
    if len(labels) == 1:
        return labels[0]
    return f"{', '.join(labels[:-1])} and {labels[-1]}"


def pvalues_with_estimated_dispersion(
    parts: list[Assessment], fit: FitBatch, groups: int
) -> dict[GofTest, float]:
    """Run GHL and the tests of the mean again, asymptotically, with Pearson's dispersion."""
    request = asymptotic_request(with_pearson_dispersion(fit), groups)
    tests = [part.test for part in parts if not is_test_of_spread(part.test)]
    return {test: float(request.outcome(test).pvalue[0]) for test in tests}


def _identical_mean_tests(parts: list[Assessment]) -> list[GofTest]:
    """List `link` and `terms` if they are the same test here, as with a single covariate."""
    of_mean = [part for part in parts if part.test.name in ("link", "terms")]
    results = [(part.statistic, part.pvalue) for part in of_mean]
    if len(of_mean) > 1 and np.allclose(results, results[0], rtol=1e-6, atol=0):
        return [part.test for part in of_mean]
    return []


def _side_effects(
    found: Assessment, parts: list[Assessment], fit: FitBatch, groups: int, alpha: float
) -> str:
    """Say which other tests reject, and whether the suspect could explain that."""
    suspect = found.test
    too_few_zeros = suspect.name == "zeros" and found.statistic < 0
    rescaled = {}
    questions_dispersion = isinstance(suspect, DirectedTest) and suspect.questions_dispersion
    if questions_dispersion and not too_few_zeros and not fit.estimation.zeros:
        rescaled = pvalues_with_estimated_dispersion(parts, fit, groups)
    still_rejecting = [test for test, pvalue in rescaled.items() if pvalue <= alpha]

    accounted_for = [suspect, *still_rejecting]
    identical = _identical_mean_tests(parts)
    if suspect in identical:
        accounted_for += identical
    others = [x.test for x in parts if x.pvalue <= alpha and x.test not in accounted_for]

    sentences = []
    if others:
        if len(others) == 1:
            verdict = "rejects too, and may be a side effect"
        else:
            verdict = "reject too, and may be side effects"
        sentences.append(f"{_listed(others)} {verdict}: mend the suspect, and diagnose again.")
    if rescaled:
        listing = ", ".join(f"{format_pvalue(p)} for {test.label}" for test, p in rescaled.items())
        sentences.append(f"With the dispersion estimated, the p-value is {listing}.")
    if still_rejecting:
        sentences.append(
            "So the mean may be wrong too, which inflates the variance: look at it first."
        )
    return " ".join(sentences)


def _caveats(suspect: GofTest, parts: list[Assessment], held_out: bool) -> str:
    """Say what the data cannot tell apart from the suspect."""
    identical = _identical_mean_tests(parts)
    sentences = []
    if is_test_of_spread(suspect):
        sentences.append(
            "The data cannot tell this from a missing covariate, dependent rows or a few outliers, "
            "which change the spread too."
        )
    elif suspect not in identical and not held_out:
        sentences.append("A wrong link, a missing term and a few outliers can look alike.")
    if identical and (suspect in identical or is_test_of_spread(suspect)):
        sentences.append(
            f"{_listed(identical)} are the same test in this model: the data cannot tell a wrong "
            "link from a missing square."
        )
    return " ".join(sentences)


def interpret(
    suspect: Assessment | None,
    parts: list[Assessment],
    fit: FitBatch,
    groups: int,
    alpha: float,
    next_step: str | None = None,
    evidence: str = "",
) -> list[Paragraph]:
    """Explain why a model was rejected, and what to try.

    A refit can add `evidence` for the suspect, and a `next_step` in place of its usual one.
    """
    if suspect is None or suspect.pvalue > alpha:
        text = "GHL rejects, and no directed test explains why."
        if suspect is not None:
            text = f"{suspect.test.label} comes nearest, but is a weak guess. {text}"
        advice = "Look for a wave, a step or outliers in the plot, and model them, as by a spline."
        return [Paragraph("Suspect", text), Paragraph("Try", advice)]

    description = f"{suspect.test.label} ({suspect.finding(rejects=True)}). {evidence}".strip()
    if suspect.explanation.is_slight:
        advice = "The misfit is so small that it hardly matters: a sample this large can find any."
        return [Paragraph("Suspect", description), Paragraph("Size", advice)]
    paragraphs = [
        Paragraph("Suspect", description),
        Paragraph("Try", next_step or suspect.explanation.next_step),
        Paragraph("Also", _side_effects(suspect, parts, fit, groups, alpha)),
        Paragraph("Caveat", _caveats(suspect.test, parts, fit.held_out)),
    ]
    return [paragraph for paragraph in paragraphs if paragraph.text]


@dataclass(frozen=True)
class Suspect:
    name: str  # that of a test, or "rows"
    advice: list[Paragraph]


@dataclass(frozen=True, kw_only=True)
class Rejection:
    """A rejected fit, with all that was found of it."""

    fit: FitBatch
    test: Combined
    asymptotic_pvalue: float
    parts: list[Assessment]
    rows: UnusualRows
    groups: int
    alpha: float

    def suspect(self) -> Suspect:
        fault = self._likeliest_fault()
        if self.test.parts == "basic":
            return self._blame(fault)
        for blame in (self._blame_rows, self._blame_mean, self._blame_counts):
            suspect = blame(fault)
            if suspect is not None:
                return suspect
        return self._blame(fault)

    def _likeliest_fault(self) -> Assessment | None:
        """P-values from signs often tie. Those for independent rows then settle it."""
        if self.fit.data.clusters is None:
            return likeliest_fault(self.parts)
        directed = [part for part in self.parts if is_test_of_mean(part.test)]
        independent = replace(self.fit, data=replace(self.fit.data, clusters=None))
        request = asymptotic_request(with_pearson_dispersion(independent))

        def rank(part: Assessment) -> tuple[float, float]:
            # It is rounded, so that two forms of the same test still tie.
            if_independent = float(f"{request.outcome(part.test).pvalue[0]:.6e}")
            return part.pvalue, if_independent

        return min(reversed(directed), key=rank, default=None)

    def _blame(
        self, fault: Assessment | None, next_step: str | None = None, evidence: str = ""
    ) -> Suspect:
        advice = interpret(
            fault, self.parts, self.fit, self.groups, self.alpha, next_step, evidence
        )
        if fault is None:  # no directed test applies, and the only part is GHL
            return Suspect(self.parts[0].test.name, advice)
        return Suspect(fault.test.name, advice + self._hints(fault))

    def _hints(self, fault: Assessment) -> list[Paragraph]:
        signs = [refits.ceiling(self.fit)]
        if fault.test.name == "dispersion" and fault.statistic > 0 and not any(signs):
            signs.append(refits.forgotten_exposure(self.fit))
        if is_test_of_spread(fault.test):  # a wrong mean makes sorted rows alike too
            signs.append(refits.dependent_rows(self.fit))
        if any(signs):
            return [Paragraph("Hint", as_paragraph(sign for sign in signs if sign))]
        return []

    def _blame_rows(self, fault: Assessment | None) -> Suspect | None:
        """Blame the listed rows if the model passes without them, or has another kind of fault."""
        if not 0 < len(self.rows) <= MOST_SUSPECT_ROWS:
            return None
        without = refit_without(self.fit, self.rows.positions, self.test, self.groups)
        if without is None:
            return None
        pvalue = format_pvalue(without.pvalue)
        other_causes = []
        if without.pvalue > max(self.alpha, self.asymptotic_pvalue):
            outcome = f"the model passes, with a p-value of {pvalue}"
        elif (
            fault is not None
            and without.suspect is not None
            and is_test_of_mean(without.suspect) != is_test_of_mean(fault.test)
        ):
            outcome = f"the p-value is {pvalue}, and the suspect is {without.suspect.label}"
            other_causes = self._hints(fault)
        else:
            return None
        next_step = (
            "Check those values against their source, and correct any error. If they are right, "
            "keep them: look for what sets them apart, and report how much they change the fit."
        )
        return Suspect(
            "rows",
            [
                Paragraph("Suspect", f"Rows (without {self.rows.named}, {outcome})."),
                Paragraph("Try", next_step),
                *other_causes,
            ],
        )

    def _blame_mean(self, fault: Assessment | None) -> Suspect | None:
        """A wrong mean looks like overdispersion, so blame one that is wrong at any dispersion."""
        if fault is None or fault.test.name not in _FAULTS_OF_COUNTS:
            return None
        if self.fit.estimation.zeros:  # it has no dispersion to estimate
            return None
        of_mean = [x for x in self.parts if is_test_of_mean(x.test) and x.pvalue <= self.alpha]
        rescaled = pvalues_with_estimated_dispersion(of_mean, self.fit, self.groups)
        wrong = likeliest_fault([x for x in of_mean if rescaled[x.test] < _PLAINLY_WRONG_MEAN])
        if wrong is None:
            return None
        return self._blame(wrong, evidence="It still rejects with the dispersion estimated.")

    def _blame_counts(self, fault: Assessment | None) -> Suspect | None:
        """Tell extra zeros from overdispersion, as each of them sets off the other's test."""
        if fault is None or fault.test.name not in _FAULTS_OF_COUNTS:
            return None
        by_name = {part.test.name: part for part in self.parts}
        dispersion = by_name.get("dispersion")
        zeros = by_name.get("zeros")
        if dispersion is None or zeros is None:
            return None
        if zeros.statistic <= 0 or zeros.pvalue > self.alpha:
            return None
        refit = zeros_of_negative_binomial(self.fit)
        if refit is None:
            return None

        pvalue = format_pvalue(refit.pvalue)
        if refit.are_too_many and refit.pvalue <= self.alpha:
            evidence = f"A negative binomial model leaves too many as well (p-value {pvalue})."
            return self._blame(zeros, advise_separate_zeros(self.fit.family), evidence)
        if dispersion.statistic > 0 and dispersion.pvalue <= self.alpha:
            return self._blame(dispersion, evidence="Overdispersion accounts for the extra zeros.")
        return None
