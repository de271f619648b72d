"""What a test declares. It is a frozen dataclass, whose fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import CONSTANT_MEAN, refusal
from ghlsim.gof.additions import Addition
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.request import Request
from ghlsim.kernels.jit import Kernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rng = int | np.random.Generator | None
NOT_APPLICABLE = "does not apply: "  # it opens the status of a test that objects to the model
NOT_FOR_ZERO_MODELS = (
    "this test does not apply to a zero-inflated, hurdle or truncated model. GHL and the link, "
    "terms, shape, dispersion and counts tests do."
)


@dataclass(frozen=True)
class BatchTest(ABC):
    """All that a study needs of a test."""

    fewest_groups: ClassVar[int] = 0  # 0 if it uses none
    draws_option: ClassVar[str | None] = None  # the option that counts its null draws, if any
    takes_predictions: ClassVar[tuple[str, ...]] = ("held out",)  # see `Estimation.predictions`
    takes_zero_models: ClassVar[bool] = False  # zero-inflated, hurdle and truncated ones
    takes_constant_mean: ClassVar[bool] = False
    # Why it cannot allow for clusters, or None if it can.
    objection_to_clusters: ClassVar[str | None] = "it rests on the family's variance"

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        """Say in a sentence why the test does not apply to such a model, or return None."""
        return None

    @abstractmethod
    def compute(self, request: Request) -> Outcome:
        """Test each fit. One that cannot be tested gets a status."""

    def kernels(self, in_study: bool) -> list[Kernel]:
        """List the compiled loops that it will call, so that they can be compiled ahead of need."""
        return []

    # A test may leave a choice open until all of a cell's replicates are in, as Stute-Zhu does with
    # its percentile. It then needs the three methods below.

    @property
    def candidates(self) -> Sequence[Mapping[str, float]]:
        """The open choices, each as the stored columns that tell it from the others."""
        return [{}]

    def compute_candidates(self, request: Request) -> list[Outcome]:
        """Compute an outcome for each candidate."""
        return [request.outcome(self)]

    def choose(self, outcomes: Sequence[Outcome]) -> int:
        """Return the index of the candidate to report."""
        return 0


class LineStyle(NamedTuple):
    """How a test is drawn in a study's figures."""

    colour: str
    marker: str
    dashes: Any
    hollow: bool = False


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What a test says of a single fit, besides its statistic and p-value."""

    method: str
    table: pd.DataFrame
    # It draws the table; the title and legend are added afterwards. Use `functools.partial` of a
    # module's function, so that a result can be pickled.
    plot: Callable[["Axes"], None]
    diagnosis_plot: Callable[["Axes"], None] | None = None  # in its place, in a diagnosis
    finding: str = ""  # what was seen and how large it is, in the user's terms
    finding_if_passed: str = ""  # in its place, where the test does not reject
    next_step: str = ""  # what to try, if this test is a diagnosis's suspect
    is_slight: bool = False  # whether the misfit is too small to matter, however certain it is
    result_fields: Mapping[str, Any] = field(default_factory=dict)  # further ones of `GofResult`


@dataclass(frozen=True)
class GofTest(BatchTest):
    """A built-in test, which can also explain and draw its result for a single fit."""

    name: ClassVar[str]
    label: ClassVar[str]  # in tables and figures
    title: ClassVar[str]
    style: ClassVar[LineStyle]
    hypothesis: ClassVar[str] = "the model's mean and variance are correctly specified"
    advice: ClassVar[Mapping[str, str]] = {}  # for each status of its own
    uses_signs: ClassVar[bool] = True  # for its p-value, if it takes a fit with clusters

    @classmethod
    def taking(cls, **options: Any) -> Self:
        """Make the test with those of the options that are its own."""
        own_names = {option.name for option in fields(cls)}
        return cls(**{name: value for name, value in options.items() if name in own_names})

    def parts_for(self, fits: FitBatch) -> Sequence["GofTest"]:
        """List the tests whose p-values `merge` makes into this one's. Most are their own."""
        return [self]

    def merge(self, pvalues: Floats) -> Floats:
        """Combine the parts' p-values. They are (part, replicate), with NaN for no result."""
        return pvalues[0]

    def additions(self, request: Request) -> Iterator[Addition]:
        """Yield the sets of columns of which this is the score test, for a single fit.

        A test that has them can be calibrated by signs, and so can allow for clusters.
        """
        yield from ()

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

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        """List the reasons to doubt the asymptotic p-value of a single fit that has one."""
        return []

    @abstractmethod
    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        """Describe the result of a single fit that has one. `columns` names the design's."""


def size_objection(label: str, data: GlmData, most_rows: int, most_columns: int) -> str | None:
    _, columns, rows = data.design.shape
    if rows <= most_rows and columns <= most_columns:
        return None
    return (
        f"this fit is past the size limit: {label} takes up to {most_rows:,} rows and "
        f"{most_columns} coefficients. Use the GHL test."
    )


def refusal_of_clusters(reason: str) -> str:
    return (
        f"this test cannot allow for clusters or sampling weights, as {reason}. GHL and the link, "
        "terms and shape tests can."
    )


def objection_to(test: BatchTest, fits: FitBatch) -> str | None:
    """Say why a test does not apply to these fits or predictions, or return None."""
    if fits.estimation.constant_mean and not test.takes_constant_mean:
        return refusal(CONSTANT_MEAN).message
    if fits.data.clusters is not None and test.objection_to_clusters:
        return refusal_of_clusters(test.objection_to_clusters)
    if fits.estimation.zeros and not test.takes_zero_models:
        return NOT_FOR_ZERO_MODELS
    predictions = fits.estimation.predictions
    if predictions is None or predictions in test.takes_predictions:
        return test.objection(fits.data, fits.family, fits.estimation)
    if not test.takes_predictions:
        return "this test needs the covariates, which predictions do not have."
    return (
        "this test needs the design, to allow for the coefficients that were estimated from these "
        "rows. Give the fit itself, as a statsmodels result, through ghlsim.from_estimator or "
        "ghlsim.from_arrays, or as a formula in check. Or test predictions for held-out rows."
    )


def kernels_of(tests: Iterable[BatchTest], in_study: bool = False) -> list[Kernel]:
    """List the compiled loops that these tests will call, in order."""
    return [loop for test in tests for loop in test.kernels(in_study)]
