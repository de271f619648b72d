"""What a test is given: a batch of fits, and the work that its tests can share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from ghlsim.array_types import Floats, Seeds
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.options import USUAL_DRAWS
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.projection import Projection
from ghlsim.gof.score_tails import ScoreTails
from ghlsim.gof.squared_residuals import SquaredResiduals

Computed = TypeVar("Computed")


class ComputesOutcome(Protocol):
    def compute(self, request: "Request") -> Outcome: ...


@dataclass(frozen=True)
class Request:
    """A batch of sound fits to test.

    Several tests often need the same thing, such as the groups or the leverages. They ask for it
    here, so that it is computed once.
    """

    fits: FitBatch
    groups: int
    seeds: Callable[[str], Seeds]  # it gives a seed for each fit, by what that is for
    stop_early: bool = False  # whether draws may stop once they cannot reject at 0.05
    signs: int = field(default=USUAL_DRAWS, kw_only=True)  # how many sets, for a fit with clusters
    # A copy of the request with another number of groups shares this.
    _cache: dict[tuple[Any, ...], Any] = field(default_factory=dict, kw_only=True)

    def remembered(self, key: tuple[Any, ...], compute: Callable[[], Computed]) -> Computed:
        """Return `compute()`, which is called only the first time for this key."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def shared(self, function: Callable[..., Computed], *arguments: Any) -> Computed:
        """Return `function(fits, *arguments)`, which is computed only the first time."""
        return self.remembered((function, *arguments), lambda: function(self.fits, *arguments))

    @property
    def projection(self) -> Projection:
        return self.shared(Projection)

    @property
    def has_clusters(self) -> bool:
        return self.fits.data.clusters is not None

    @property
    def has_zero_model(self) -> bool:
        """Whether this is a single zero-inflated, hurdle or truncated fit."""
        return self.fits.estimation.zeros is not None

    @property
    def score_tails(self) -> ScoreTails:
        return self.remembered((ScoreTails,), lambda: ScoreTails(self.projection))

    @property
    def squared_residuals(self) -> SquaredResiduals:
        return self.shared(SquaredResiduals)

    @property
    def lost_to_fitting(self) -> Floats:
        """H τ / 2: about how much fitting takes from each row's squared Pearson residuals."""
        return self.projection.leverage * self.squared_residuals.excess_variance / 2

    @property
    def measures(self) -> FitMeasures:
        """What the warnings rest on. It is for a batch of one."""
        return self.shared(FitMeasures)

    def outcome(self, test: ComputesOutcome) -> Outcome:
        """Return a test's outcome, which is computed only the first time. Do not change it."""
        return self.remembered((test, self.groups), lambda: test.compute(self))

    def single(self, replicate: int) -> "Request":
        """Return the request for one of the fits."""
        only = slice(replicate, replicate + 1)

        def seeds(purpose: str) -> Seeds:
            return self.seeds(purpose)[only]

        return Request(self.fits.take(only), self.groups, seeds, self.stop_early)
