"""The generalized Hosmer-Lemeshow test of Surjanovic, Lockhart and Loughin (2024).

The statistic is Sᵀ Σ⁺ S, on rank(Σ) degrees of freedom. S holds the groups' total residuals, and
Σ⁺ is the pseudo-inverse of their covariance. Σ allows for the estimated coefficients, and that is
the correction which the naive test lacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ghlsim.errors import number_between
from ghlsim.gof.definition import GroupedTest
from ghlsim.gof.options import checked_grouping
from ghlsim.gof.request import Request
from ghlsim.gof.scores.groups import Groups
from ghlsim.gof.scores.projection import Addition
from ghlsim.kernels.grouping import spectrum
from ghlsim.kernels.jit import Kernel
from ghlsim.support.arrays import Floats, Ints

DEFAULT_TRIM = 2.0**-26  # the square root of the machine epsilon


@dataclass(frozen=True)
class Ghl(GroupedTest):
    name = "ghl"
    label = "GHL"
    title = "Generalized Hosmer-Lemeshow test"
    fewest_groups = 2

    grouping: str = "variance"
    trim: float = DEFAULT_TRIM  # eigenvalues under this share of the largest count as 0

    def __post_init__(self) -> None:
        checked_grouping(self.grouping)
        number_between("trim", self.trim, 1e-8, 1)

    @property
    def group_rule(self) -> str:
        return self.grouping

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [*super().kernels(in_study), spectrum]

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        """Sum c² / λ over Σ's eigenvalues λ, where c is S's coordinate along the eigenvector."""
        eigenvalues, coordinates = spectrum(groups.covariance, groups.residual)
        cutoff = np.maximum(self.trim * eigenvalues.max(axis=-1), groups.rounding_error)
        is_counted = eigenvalues > cutoff[:, None]
        terms = np.zeros(eigenvalues.shape)
        np.divide(coordinates**2, eigenvalues, out=terms, where=is_counted)
        return terms.sum(axis=-1), is_counted.sum(axis=-1)

    def additions(self, request: Request) -> Iterator[Addition]:
        """A group's total residual is the score of its indicator, times v / (dμ/dη)."""
        groups = self.groups(request)
        is_in_group = groups.labels == np.arange(groups.used[0])[:, None]
        fit = request.fits
        yield Addition(is_in_group * (fit.variance / fit.slope), trim=self.trim)
