"""One p-value from GHL and the directed tests, by Simes's rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families import Dispersion
from ghlsim.glm.status import OK, SATURATED
from ghlsim.gof.cautions.measures import FitMeasures, doubts
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Request, Rng, objection_to
from ghlsim.gof.methods import find_test
from ghlsim.gof.options import Grouping, checked_grouping
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import OBSERVED
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARTS = ("ghl", "link", "terms", "dispersion", "variance", "zeros")


@dataclass(frozen=True)
class Combined(GofTest):
    name = "combined"
    label = "Combined"
    title = "Combined test"
    style = LineStyle("#000000", "*", "-")
    fewest_groups = 2

    grouping: str = "variance"

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)

    def parts(self, fits: FitBatch) -> Sequence[GofTest]:
        tests = [find_test(name).taking(grouping=self.grouping) for name in PARTS]
        return [test for test in tests if not objection_to(test, fits)]

    def merge(self, pvalues: Floats) -> Floats:
        """The least k p₍ᵢ₎ / i, over the k parts that have a result."""
        ranks = np.arange(1, len(pvalues) + 1)[:, None]
        return np.fmin.reduce(np.sort(pvalues, axis=0) * np.isfinite(pvalues).sum(axis=0) / ranks)

    def compute(self, request: Request) -> Outcome:
        pvalues = np.array([request.outcome(part).pvalue for part in self.parts(request.fits)])
        outcome = Outcome.blank(len(request.fits))
        outcome.statistic[:] = outcome.pvalue[:] = self.merge(pvalues)
        outcome.refuse(np.isnan(outcome.pvalue), SATURATED)
        return outcome

    def _working(self, request: Request) -> dict[GofTest, Outcome]:
        outcomes = {part: request.outcome(part) for part in self.parts(request.fits)}
        return {part: found for part, found in outcomes.items() if found.status[0] == OK}

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        """GHL's and the link test's. The others' errors matter little once they are combined."""
        working, measures = self._working(request), request.shared(FitMeasures)
        found = [
            text for part in list(working)[:2] for text in part.cautions(request, working[part])
        ]
        estimated = request.fits.dispersion_estimated or request.fits.estimation.parameter
        return list(dict.fromkeys(found)) or doubts(*measures.long_tails() * estimated)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        rows = [(part.name, found.pvalue[0]) for part, found in self._working(request).items()]
        table = pd.DataFrame(rows, columns=["test", "asymptotic_pvalue"])
        return Explanation(f"Simes's rule over {', '.join(table['test'])}", table)

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table = result.table[::-1]
        evidence = -np.log10(np.maximum(table["asymptotic_pvalue"], 1e-307))
        ax.barh([find_test(name).label for name in table["test"]], evidence, color=OBSERVED)
        ax.axvline(-np.log10(0.05), color="0.2", linestyle="--", linewidth=1, label="p = 0.05")
        ax.set_xlabel("−log₁₀ of the asymptotic p-value")


def combined_test(
    fit: Any,
    *,
    groups: int = 10,
    grouping: Grouping = "variance",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """One p-value from those of GHL, link, terms, dispersion, variance and zeros that apply.

    They are combined by Simes's (1986) rule; with `bootstrap`, their bootstrap p-values are.
    The statistic is the rule's value for the asymptotic ones. `diagnose` also explains the result.

    Parameters
    ----------
    fit, groups, grouping, bootstrap, rng, dispersion
        As in `ghl_test`.

    Returns
    -------
    GofResult
        Its `pvalue` is the combined one.

    References
    ----------
    Simes (1986), for the rule. The choice of tests is ghlsim's, and not the GHL paper's.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.combined_test(fit)
    >>> round(result.pvalue, 3)
    0.005
    """
    return result_of(Combined(grouping), fit, dispersion, bootstrap, rng, groups)
