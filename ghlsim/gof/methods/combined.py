"""One p-value from GHL and the directed tests, by the rule of Simes (1986).

The choice of tests is ghlsim's, and not the GHL paper's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families import Dispersion
from ghlsim.glm.status import SATURATED
from ghlsim.gof.bootstrap import parts_with_results
from ghlsim.gof.cautions.common import Caution, long_tails
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Rng, kernels_of, objection_to
from ghlsim.gof.methods import find_test
from ghlsim.gof.options import PARTS, Grouping, Parts, checked_grouping, checked_parts
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import OBSERVED_COLOUR
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of
from ghlsim.kernels.jit import Kernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _plot_evidence(table: pd.DataFrame, ax: "Axes") -> None:
    bottom_up = table[::-1]
    labels = [find_test(name).label for name in bottom_up["test"]]
    evidence = -np.log10(np.maximum(bottom_up["asymptotic_pvalue"], 1e-307))
    ax.barh(labels, evidence, color=OBSERVED_COLOUR)
    ax.axvline(-np.log10(0.05), color="0.2", linestyle="--", linewidth=1, label="p = 0.05")
    ax.set_xlabel("−log₁₀ of the asymptotic p-value")


@dataclass(frozen=True)
class Combined(GofTest):
    name = "combined"
    label = "Combined"
    title = "Combined test"
    style = LineStyle("#000000", "*", "-")
    fewest_groups = 2
    objection_to_clusters = None
    takes_zero_models = True

    grouping: str = "variance"
    parts: str = "basic"

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)
        checked_parts(self.parts)

    def _all_parts(self) -> list[GofTest]:
        return [find_test(name).taking(grouping=self.grouping) for name in PARTS[self.parts]]

    def parts_for(self, fits: FitBatch) -> Sequence[GofTest]:
        parts = [test for test in self._all_parts() if not objection_to(test, fits)]
        if fits.estimation.zeros:  # such a model fits its zeros, so all the counts are tested
            parts.append(find_test("counts")())
        return parts

    def kernels(self, in_study: bool) -> list[Kernel]:
        return kernels_of(self._all_parts(), in_study)

    def merge(self, pvalues: Floats) -> Floats:
        """Apply Simes's rule: the least k p₍ᵢ₎ / i, over the k parts that have a result."""
        k = np.isfinite(pvalues).sum(axis=0)
        ascending = np.sort(pvalues, axis=0)  # NaN goes last
        ranks = np.arange(1, len(pvalues) + 1)[:, None]
        return np.fmin.reduce(ascending * k / ranks)  # fmin passes over NaN

    def compute(self, request: Request) -> Outcome:
        pvalues = np.array([request.outcome(part).pvalue for part in self.parts_for(request.fits)])
        outcome = Outcome.blank(len(request.fits))
        outcome.pvalue[:] = self.merge(pvalues)
        outcome.statistic[:] = outcome.pvalue
        outcome.refuse(np.isnan(outcome.pvalue), SATURATED)
        return outcome

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        """Pass on those of the first two parts, which are usually GHL and the link test.

        The other parts' errors matter little once they are combined, unless a scale is estimated
        from squared residuals with long tails.
        """
        cautions = []
        for part in parts_with_results(self, request)[:2]:
            cautions += part.cautions(request, request.outcome(part))
        if cautions:
            return list(dict.fromkeys(cautions))
        if request.fits.dispersion_estimated or request.fits.estimation.parameter:
            return long_tails(request.measures)
        return []

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        parts = parts_with_results(self, request)
        names = [part.name for part in parts]
        pvalues = [request.outcome(part).pvalue[0] for part in parts]
        table = pd.DataFrame({"test": names, "asymptotic_pvalue": pvalues})
        return Explanation(
            method=f"Simes's rule over {', '.join(names)}",
            table=table,
            plot=partial(_plot_evidence, table),
        )


def combined_test(
    fit: Any,
    *,
    groups: int = 10,
    grouping: Grouping = "variance",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
    parts: Parts = "basic",
    clusters: Any = None,
    robust: bool = False,
) -> GofResult:
    """Combine those of GHL, link, terms, dispersion, variance and zeros that apply.

    They are combined by Simes's (1986) rule; with `bootstrap`, their bootstrap p-values are.
    The statistic is the rule's value for the asymptotic ones. `diagnose` also explains the result.

    Parameters
    ----------
    fit, groups, grouping, bootstrap, rng, dispersion, clusters, robust
        As in `ghl_test`. With clusters, only GHL and the tests of the mean are combined.
    parts : "basic" or "all"
        "all" adds the shape and spread tests, as `diagnose` does.

    Returns
    -------
    GofResult
        Its `pvalue` is the combined one.

    References
    ----------
    Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
    Biometrika 73, 751–754.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.logit("vote ~ age + educ + selfLR", data).fit(disp=0)
    >>> result = ghlsim.combined_test(fit)
    >>> round(result.pvalue, 3)
    0.005
    """
    return result_of(
        Combined(grouping, parts),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
        groups=groups,
        clusters=clusters,
        robust=robust,
    )
