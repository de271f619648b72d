"""Choosing the suspect of a rejection, which is a directed test or a few rows.

Throughout, `parts` are the results of the combined test's parts, in their usual order.
"""

from dataclasses import dataclass, replace

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.calibration.choice import asymptotic_request
from ghlsim.gof.definition import DirectedTest, GofTest
from ghlsim.gof.diagnosis.refits import (
    refit_without,
    with_pearson_dispersion,
    zeros_of_negative_binomial,
)
from ghlsim.gof.diagnosis.unusual_rows import UnusualRows
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.methods.combined import Combined

MOST_SUSPECT_ROWS = 5
_FAULTS_OF_COUNTS = ("dispersion", "zeros")
_PLAINLY_WRONG_MEAN = 1e-4  # a p-value, with the dispersion estimated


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

    def suspect(self) -> Assessment | None:
        """Return the test that points to the likeliest fault, or None if a few rows explain it."""
        fault = self._likeliest_fault()
        if self.test.parts != "basic":
            if self._rows_explain(fault):
                return None
            is_of_counts = fault is not None and fault.test.name in _FAULTS_OF_COUNTS
            if is_of_counts:
                fault = self._wrong_mean() or self._zeros_or_dispersion() or fault
        return fault or self.parts[0]  # which is GHL, where no directed test applies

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

    def _rows_explain(self, fault: Assessment | None) -> bool:
        """Say whether the model passes without the listed rows, or has another kind of fault."""
        if not 0 < len(self.rows) <= MOST_SUSPECT_ROWS:
            return False
        without = refit_without(self.fit, self.rows.positions, self.test, self.groups)
        if without is None:
            return False
        if without.pvalue > max(self.alpha, self.asymptotic_pvalue):
            return True
        if fault is None or without.suspect is None:
            return False
        return is_test_of_mean(without.suspect) != is_test_of_mean(fault.test)

    def _wrong_mean(self) -> Assessment | None:
        """A wrong mean looks like overdispersion, so find one that is wrong at any dispersion."""
        if self.fit.estimation.zeros:  # it has no dispersion to estimate
            return None
        of_mean = [x for x in self.parts if is_test_of_mean(x.test) and x.pvalue <= self.alpha]
        request = asymptotic_request(with_pearson_dispersion(self.fit), self.groups)
        wrong = [x for x in of_mean if request.outcome(x.test).pvalue[0] < _PLAINLY_WRONG_MEAN]
        return likeliest_fault(wrong)

    def _zeros_or_dispersion(self) -> Assessment | None:
        """Tell extra zeros from overdispersion, as each of them sets off the other's test."""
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
        if refit.are_too_many and refit.pvalue <= self.alpha:
            return zeros
        if dispersion.statistic > 0 and dispersion.pvalue <= self.alpha:
            return dispersion
        return None
