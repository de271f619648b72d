"""What a test is given: a batch of fits, and the work that its tests can share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.status import OK
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.scores.projection import Projection, SquaredResiduals
from ghlsim.gof.scores.saddlepoint import ScoreTails
from ghlsim.support.arrays import Floats, Seeds

Computed = TypeVar("Computed")


class Calibrates(Protocol):
    """How a request's tests get their p-values. `gof.calibration` has the kinds."""

    def parts_of(self, test: Any, fits: FitBatch) -> list[Any]: ...

    def compute(self, test: Any, request: "Request") -> Outcome: ...

    def cautions(self, test: Any, request: "Request") -> list[Any]: ...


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
    calibration: Calibrates = field(kw_only=True)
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
    def score_tails(self) -> ScoreTails:
        return self.remembered((ScoreTails,), lambda: ScoreTails(self.projection))

    @property
    def squared_residuals(self) -> SquaredResiduals:
        return self.shared(SquaredResiduals)

    @property
    def lost_to_fitting(self) -> Floats:
        """H τ / 2: about how much fitting takes from each row's squared Pearson residuals."""
        return self.projection.leverage * self.squared_residuals.excess_variance / 2

    def outcome(self, test: Hashable) -> Outcome:
        """Return a test's outcome, which is computed only the first time. Do not change it."""
        return self.remembered((test, self.groups), lambda: self.calibration.compute(test, self))

    def parts_with_results(self, test: Hashable) -> list[Any]:
        """List the parts of a test that have a result for a single fit."""
        parts = self.calibration.parts_of(test, self.fits)
        return [part for part in parts if self.outcome(part).status[0] == OK]

    def single(self, replicate: int) -> "Request":
        """Return the request for one of the fits."""
        only = slice(replicate, replicate + 1)

        def seeds(purpose: str) -> Seeds:
            return self.seeds(purpose)[only]

        fit = self.fits.take(only)
        return Request(fit, self.groups, seeds, self.stop_early, calibration=self.calibration)
