"""What a test declares. It is a frozen dataclass, whose fields are its options."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Seeds
from ghlsim.glm.batch import Estimation, FitBatch, GlmData, take
from ghlsim.glm.families.base import Family
from ghlsim.gof.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ghlsim.gof.results import GofResult

Shared = TypeVar("Shared")
Rng = int | np.random.Generator | None
NOT_APPLICABLE = "does not apply: "  # opens the status of a test that objects to the model


@dataclass(frozen=True)
class Request:
    """A batch of sound fits to test, with what all the tests of it share."""

    fits: FitBatch
    groups: int
    seeds: Callable[[str], Seeds]  # one for each fit, by what it is for
    stop_early: bool = False  # whether draws may stop once they cannot reject at 0.05
    _done: dict[tuple[Any, ...], Any] = field(default_factory=dict, kw_only=True)

    def shared(self, work: Callable[..., Shared], *arguments: Any) -> Shared:
        """`work(fits, *arguments)`, computed once."""
        key = (work, *arguments)
        if key not in self._done:
            self._done[key] = work(self.fits, *arguments)
        return self._done[key]

    def once(self, work: Callable[["Request"], Shared]) -> Shared:
        """`work(self)`, computed once for each number of groups."""
        if (key := (work, self.groups, "of the request")) not in self._done:
            self._done[key] = work(self)
        return self._done[key]

    def outcome(self, test: "BatchTest") -> Outcome:
        if (key := (test, self.groups)) not in self._done:
            self._done[key] = test.compute(self)
        return self._done[key]

    def single(self, r: int) -> "Request":
        """The request for one of the fits."""
        one = slice(r, r + 1)
        fit = take(self.fits, one)
        return Request(fit, self.groups, lambda purpose: self.seeds(purpose)[one], self.stop_early)


@dataclass(frozen=True)
class BatchTest(ABC):
    """All that a study needs of a test."""

    fewest_groups: ClassVar[int] = 0  # 0 if it uses none
    most_in_chunk: ClassVar[int] = 1250  # replicates that take a second or so
    draws_option: ClassVar[str | None] = None  # the option that counts its null draws
    takes_predictions: ClassVar[tuple[str, ...]] = ("held out",)  # see `Estimation`

    def identity(self, family: Family) -> dict[str, Any]:
        """All that decides its results for fits of this family, besides its name."""
        return asdict(self)

    def uncorrected(self, family: Family, n: int) -> "BatchTest":
        """The test as release 0.1.0 computed it, for a replay of its runs."""
        return self

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        """Why it does not apply to such a model, as a sentence; None if it does."""
        return None

    @abstractmethod
    def compute(self, request: Request) -> Outcome:
        """Test each fit. One that cannot be tested gets a status."""

    # A test may leave a choice open until all of a cell's replicates are in. It then gives an
    # outcome for each candidate, and the stored columns that tell the candidates apart.

    @property
    def candidates(self) -> Sequence[Mapping[str, float]]:
        return [{}]

    def compute_candidates(self, request: Request) -> list[Outcome]:
        return [request.outcome(self)]

    def choose(self, outcomes: Sequence[Outcome]) -> int:
        return 0


class LineStyle(NamedTuple):
    """How a test is drawn in a study's figures."""

    colour: str
    marker: str
    dashes: Any
    hollow: bool = False


@dataclass(frozen=True)
class Explanation:
    """A test's own part of its result."""

    method: str
    table: pd.DataFrame
    fields: Mapping[str, Any] = field(default_factory=dict)  # further ones of `GofResult`
    finding: str = ""  # what was seen and how large it is, in the user's terms
    quiet_finding: str = ""  # in its place, where the test does not reject


@dataclass(frozen=True)
class GofTest(BatchTest):
    """A built-in test, which can also explain and draw its result for a single fit."""

    name: ClassVar[str]
    label: ClassVar[str]  # in tables and figures
    title: ClassVar[str]
    style: ClassVar[LineStyle]
    hypothesis: ClassVar[str] = "the model's mean and variance are correctly specified"
    advice: ClassVar[Mapping[str, str]] = {}  # for each status of its own

    @classmethod
    def taking(cls, **options: Any) -> Self:
        """The test with those of the options that are its own."""
        return cls(**{f.name: options[f.name] for f in fields(cls) if f.name in options})

    def parts(self, fits: FitBatch) -> Sequence["GofTest"]:
        """The tests whose p-values `merge` makes into this one's, with or without the bootstrap."""
        return [self]

    def merge(self, pvalues: Floats) -> Floats:
        """From (part, replicate), with NaN where a part has no result."""
        return pvalues[0]

    def bootstrap_statistic(self, request: Request) -> Floats:
        """What the bootstrap compares in fits of one design. Lower is more extreme."""
        return request.outcome(self).pvalue

    def work(self, fit: FitBatch) -> float:
        """Roughly the nanoseconds that `bootstrap_statistic` takes for a fit of this size."""
        return fit.mu.size * (20.0 + fit.kept.size)

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        """For a batch of one, whose outcome is OK. The bootstrap settles any `Doubt`."""
        return []

    @abstractmethod
    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        """For a batch of one, whose outcome is OK. `columns` names the design's."""

    @classmethod
    @abstractmethod
    def plot(cls, result: "GofResult", ax: "Axes") -> None:
        """Draw the result's table. The title and legend are added afterwards."""


def size_objection(label: str, data: GlmData, rows: int, columns: int) -> str | None:
    if data.design.shape[2] <= rows and data.design.shape[1] <= columns:
        return None
    return (
        f"this fit is past the size limit: {label} takes up to {rows:,} rows and {columns} "
        "coefficients. Use the GHL test."
    )


def objection_to(test: BatchTest, fits: FitBatch) -> str | None:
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
