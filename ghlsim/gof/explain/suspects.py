"""Choosing the suspect of a rejection: a directed test, or a few rows."""

from dataclasses import dataclass, replace

from ghlsim.advice import as_paragraph
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.assessment import Assessment
from ghlsim.gof.explain import hints
from ghlsim.gof.explain.interpretation import (
    Paragraph,
    interpret,
    is_test_of_mean,
    is_test_of_spread,
    likeliest_fault,
    pvalues_with_estimated_dispersion,
)
from ghlsim.gof.explain.refits import (
    asymptotic_request,
    refit_without,
    with_pearson_dispersion,
    zeros_of_negative_binomial,
)
from ghlsim.gof.explain.unusual_rows import UnusualRows
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.model_advice import advise_separate_zeros
from ghlsim.gof.wording import format_pvalue

MOST_SUSPECT_ROWS = 5
_FAULTS_OF_COUNTS = ("dispersion", "zeros")
_PLAINLY_WRONG_MEAN = 1e-4  # a p-value, with the dispersion estimated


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
        signs = [hints.ceiling(self.fit)]
        if fault.test.name == "dispersion" and fault.statistic > 0 and not any(signs):
            signs.append(hints.forgotten_exposure(self.fit))
        if is_test_of_spread(fault.test):  # a wrong mean makes sorted rows alike too
            signs.append(hints.dependent_rows(self.fit))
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
