"""What a test declares. It is a frozen dataclass, whose fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.request import Outcome, Request, chi_squared_outcome
from ghlsim.gof.scores.groups import Groups
from ghlsim.gof.scores.projection import Addition
from ghlsim.kernels import linalg
from ghlsim.kernels.grouping import assign_groups, residual_covariance
from ghlsim.kernels.jit import Kernel
from ghlsim.support.arrays import Floats, Ints

NOT_APPLICABLE = "does not apply: "  # it opens the status of a test that objects to the model
TOO_FEW_GROUPS = "too few groups"


@dataclass(frozen=True)
class Analysis:
    """Anything of which a study stores an outcome for each replicate: a test, or an estimator."""

    fewest_groups: ClassVar[int] = 0  # 0 if it uses none
    draws_option: ClassVar[str | None] = None  # the option that counts its null draws, if any

    def kernels(self, in_study: bool) -> list[Kernel]:
        """List the compiled loops that it will call, so that they can be compiled ahead of need."""
        return []

    # A test may leave a choice open until all of a cell's replicates are in, as Stute-Zhu does with
    # its percentile. It then needs these two methods, and `compute_candidates`.

    @property
    def candidates(self) -> Sequence[Mapping[str, float]]:
        """The open choices, each as the stored columns that tell it from the others."""
        return [{}]

    def choose(self, outcomes: Sequence[Outcome]) -> int:
        """Return the index of the candidate to report."""
        return 0


class BatchTest(Analysis, ABC):
    """All that a study needs of a test."""

    takes_predictions: ClassVar[tuple[str, ...]] = ("held out",)  # see `Estimation.predictions`
    takes_constant_mean: ClassVar[bool] = False

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        """Say in a sentence why the test does not apply to such a model, or return None."""
        return None

    @abstractmethod
    def compute(self, request: Request) -> Outcome:
        """Give each fit its statistic and asymptotic p-value, or else a status."""

    def compute_candidates(self, request: Request) -> list[Outcome]:
        """Compute an outcome for each candidate."""
        return [request.outcome(self)]


@dataclass(frozen=True)
class GofTest(BatchTest):
    """A built-in test."""

    name: ClassVar[str]
    label: ClassVar[str]  # in tables and figures
    title: ClassVar[str]
    hypothesis: ClassVar[str] = "the model's mean and variance are correctly specified"

    @classmethod
    def taking(cls, **options: Any) -> Self:
        """Make the test with those of the options that are its own."""
        own_names = {option.name for option in fields(cls)}
        return cls(**{name: value for name, value in options.items() if name in own_names})

    @property
    def members(self) -> Sequence["GofTest"]:
        """List the tests whose p-values `merge` makes into this one's. Most are their own."""
        return [self]

    def merge(self, pvalues: Floats) -> Floats:
        """Combine the members' p-values. They are (test, replicate), with NaN for no result."""
        return pvalues[0]

    def additions(self, request: Request) -> Iterator[Addition]:
        """Yield the sets of columns of which this is the score test, for a single fit.

        They are all that a test needs, to allow for clusters and to take a model for the zeros.
        """
        yield from ()

    @classmethod
    def has_additions(cls) -> bool:
        return cls.additions is not GofTest.additions

    def bootstrap_statistic(self, request: Request) -> Floats:
        """Compute what the bootstrap compares in fits of one design. Lower is more extreme.

        It is the asymptotic p-value, since the degrees of freedom can change between draws.
        """
        return request.outcome(self).pvalue

    def cost(self, fit: FitBatch) -> float:
        """Estimate the nanoseconds that `bootstrap_statistic` takes for a fit of this size."""
        rows = fit.mu.size
        columns = fit.kept.size
        return rows * (20.0 + columns)


def size_objection(label: str, data: GlmData, most_rows: int, most_columns: int) -> str | None:
    _, columns, rows = data.design.shape
    if rows <= most_rows and columns <= most_columns:
        return None
    return (
        f"this fit is past the size limit: {label} takes up to {most_rows:,} rows and "
        f"{most_columns} coefficients. Use the GHL test."
    )


def kernels_of(tests: Iterable[Analysis], in_study: bool = False) -> list[Kernel]:
    """List the compiled loops that these tests will call, in order."""
    return [loop for test in tests for loop in test.kernels(in_study)]


def is_binary(data: GlmData, family: Family) -> bool:
    if not family.has_trials:
        return False
    if data.trials is not None and (data.trials != 1).any():
        return False
    return bool(((data.y == 0) | (data.y == 1)).all())


def binomial_objection(
    label: str, data: GlmData, family: Family, estimation: Estimation
) -> str | None:
    if not family.has_trials:
        return f"the {label} test is for the binomial family, not {family.name}."
    if not estimation.has_default_or_unit_dispersion or data.precision is not None:
        return f"the {label} test needs a dispersion of 1, and no variance weights."
    return None


@dataclass(frozen=True)
class DirectedTest(GofTest):
    is_about_mean: ClassVar[bool]  # or else about the spread around it
    questions_dispersion: ClassVar[bool] = False  # which the other tests take as known


@dataclass(frozen=True)
class MeanTest(DirectedTest):
    """A test of the mean."""

    is_about_mean = True
    hypothesis = "the model's mean is correctly specified"

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [linalg.project_residuals]

    def cost(self, fit: FitBatch) -> float:
        rows = fit.mu.size
        columns = fit.kept.size
        return rows * (15 + 2 * columns + 0.1 * columns**2)


@dataclass(frozen=True)
class AddedColumns(MeanTest):
    """Rao's score test of adding some columns to the model, on χ²."""

    @abstractmethod
    def columns(self, fits: FitBatch) -> Floats:
        """Return the columns, as (replicate, column, row)."""

    def additions(self, request: Request) -> Iterator[Addition]:
        yield Addition(self.columns(request.fits)[0])

    def compute(self, request: Request) -> Outcome:
        columns = self.columns(request.fits)
        tests = request.projection.score_tests(columns, columns_per_test=columns.shape[1])
        return chi_squared_outcome(tests.statistic[:, 0], tests.df[:, 0])


@dataclass(frozen=True)
class SpreadTest(DirectedTest):
    """A test of the squared residuals."""

    is_about_mean = False


@dataclass(frozen=True)
class GroupedTest(GofTest):
    """By default, it is Pearson's statistic over the groups, on G − 2 degrees of freedom."""

    fewest_groups = 3

    @property
    @abstractmethod
    def group_rule(self) -> str:
        """How the groups are cut: a value of the option `grouping` or `cuts`."""

    def groups(self, request: Request) -> Groups:
        return request.shared(Groups.of, request.groups, self.group_rule)

    def variance(self, groups: Groups) -> Floats:
        """Return the variance that the test takes each total to have, without the dispersion."""
        return groups.variance

    def quadratic_form(self, groups: Groups) -> tuple[Floats, Ints]:
        """Return the statistic times the dispersion, and its degrees of freedom."""
        variance = self.variance(groups)
        terms = np.zeros(variance.shape)
        np.divide(groups.residual**2, variance, out=terms, where=variance > 0)
        if groups.fits.held_out:
            return terms.sum(axis=-1), groups.used  # nothing was estimated from these rows
        return terms.sum(axis=-1), groups.used - 2

    def compute(self, request: Request) -> Outcome:
        groups = self.groups(request)
        form, df = self.quadratic_form(groups)
        outcome = chi_squared_outcome(form / groups.fits.dispersion, df)
        outcome.details["groups_used"] = groups.used.astype(float)
        outcome.refuse(df < 1, TOO_FEW_GROUPS)
        # A model that fits each group's total exactly leaves those totals no variance.
        largest_variance = groups.covariance.diagonal(axis1=1, axis2=2).max(axis=-1)
        outcome.refuse(~(largest_variance > groups.rounding_error), SATURATED)
        return outcome

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [assign_groups, residual_covariance]
