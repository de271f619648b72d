"""The generalized Hosmer-Lemeshow test: Sᵀ Σ⁺ S on rank(Σ) degrees of freedom."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import Dispersion
from ghlsim.gof.cautions import Strain
from ghlsim.gof.definition import Look, Rng
from ghlsim.gof.groups import Groups
from ghlsim.gof.hl_type import HlTypeTest
from ghlsim.gof.options import Grouping, checked_grouping
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of
from ghlsim.kernels.spectrum import spectrum
from ghlsim.validation import number_between

DEFAULT_TRIM = 2.0**-26  # the square root of the machine epsilon


@dataclass(frozen=True)
class Ghl(HlTypeTest):
    name = "ghl"
    label = "GHL"
    title = "Generalized Hosmer-Lemeshow test"
    look = Look("#0072B2", "^", "-")
    fewest_groups = 2

    grouping: str = "variance"
    trim: float = DEFAULT_TRIM  # eigenvalues under this share of the largest count as 0

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)
        number_between("trim", self.trim, 1e-8, 1)

    @property
    def group_rule(self) -> str:
        return self.grouping

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        eigenvalues, components = spectrum(groups.covariance, groups.residual)
        least = np.maximum(self.trim * eigenvalues.max(axis=-1), groups.noise)
        counted = eigenvalues > least[:, None]
        terms = np.divide(components**2, eigenvalues, where=counted, out=np.zeros(counted.shape))
        return terms.sum(axis=-1), counted.sum(axis=-1)

    def size_doubt(self, strain: Strain) -> str | None:
        """Each row pulls its own fitted value, and so helps to choose its group."""
        d, rows = strain.coefficients, strain.observations
        if d**2 > 6 * strain.events:
            scarce = f"about {strain.events:,.0f} events' worth of information"
        elif strain.fit.estimation.parameter and d > 0.15 * rows:
            scarce = f"{rows:,.0f} rows, which must also give the family's parameter"
        else:
            return None
        return f"{d} coefficients are many for {scarce}, so the p-value is probably too small."

    def method(self, groups: int) -> str:
        return super().method(groups) + f", trimmed at {self.trim:g}" * (self.trim != DEFAULT_TRIM)


def ghl_test(
    fit: Any,
    *,
    groups: int = 10,
    grouping: Grouping = "variance",
    trim: float = DEFAULT_TRIM,
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """The generalized Hosmer-Lemeshow test of Surjanovic, Lockhart and Loughin (arXiv:2007.11049).

    Rows are grouped by fitted mean, into `groups` of about equal variance or size. Eigenvalues
    of the groups' covariance under `trim` times the largest count as zero; raising `trim` gives
    the trimmed test. With `bootstrap` draws from the fit, seeded by `rng`, the p-value comes from
    those instead of the chi-squared law.

    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.glm("TVnews ~ age", data, family=sm.families.Poisson()).fit()
    >>> result = ghlsim.ghl_test(fit)
    >>> round(result.statistic, 3), result.df, round(result.pvalue, 4)
    (17.498, 9, 0.0415)
    """
    return result_of(Ghl(grouping, trim), fit, dispersion, bootstrap, rng, groups)
