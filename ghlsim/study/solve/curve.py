"""A power curve, as estimated at some points, and where it first reaches a target.

Between two neighbouring points, the probit of the power is taken to be a straight line. A search
keeps the pair around its answer close together, so this is all that is assumed of the curve.
Where the power levels off soon after the target, it can bend sharply even between those two.
"""

import itertools
import math
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ghlsim.study.summaries.rates import adjusted_rate
from ghlsim.support.arrays import Floats

Z_95 = 1.96
# A search chooses its points by their own results. With 1.96, its interval covered only 94%.
_Z_OF_INTERVAL = 2.05
_LEVEL_SHARE = 0.7  # of the way from the target to 1; a curve that ends lower has levelled off
_LAST_STRETCH = 0.26  # of the range: the last three points that a search scans
_SLOWING = 0.75  # the share of its slope that an ordinary curve keeps, at the least


class PowerEstimate(NamedTuple):
    """The power at one point."""

    value: float
    place: float  # of the value along the range, from 0 to 1
    power: float
    used: int  # the replicates that have a result
    omitted: int
    null_error: float = 0.0  # the standard error that an estimated critical value adds

    @property
    def shrunk(self) -> float:
        """The power, kept off 0 and 1."""
        return (self.power * self.used + 0.5) / (self.used + 1) if self.used else 1e-3

    @property
    def own_error(self) -> float:
        return math.sqrt(self.shrunk * (1 - self.shrunk) / self.used) if self.used else 0.0

    @property
    def error(self) -> float:
        return math.hypot(self.own_error, self.null_error)

    @property
    def probit(self) -> float:
        return float(ndtri(self.shrunk))

    @property
    def density(self) -> float:
        """How fast the power changes with its probit."""
        return normal_density(self.probit)


def normal_density(z: float) -> float:
    return math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def estimate_of(
    value: float, place: float, pvalues: Floats, null: Floats | None, alpha: float
) -> PowerEstimate:
    """Estimate the power at a point. With the p-values of a `null`, it is size-adjusted."""
    used = int(np.isfinite(pvalues).sum())
    power = float((pvalues <= alpha).sum() / max(used, 1))
    if null is None:
        return PowerEstimate(value, place, power, used, omitted=len(pvalues) - used)
    adjusted = adjusted_rate(pvalues, null, alpha)
    power = adjusted.adjusted_rate
    if math.isnan(power):  # the null has too few results
        return PowerEstimate(value, place, power=0.0, used=0, omitted=len(pvalues))
    null_variance = max(adjusted.adjusted_mcse**2 - power * (1 - power) / used, 0)
    return PowerEstimate(value, place, power, used, len(pvalues) - used, math.sqrt(null_variance))


def _z_of_fall(earlier: PowerEstimate, later: PowerEstimate) -> float:
    """Compare two powers. The arcsine steadies their variance, even near 0 and 1."""
    angles = [math.asin(math.sqrt(point.shrunk)) for point in (earlier, later)]
    variance = sum((x.error / x.own_error) ** 2 / (4 * x.used) for x in (earlier, later))
    return (angles[0] - angles[1]) / math.sqrt(variance)


@dataclass(frozen=True)
class Segment:
    """The curve between two neighbouring points. A share of 0 is the first, and 1 the second."""

    first: PowerEstimate
    second: PowerEstimate
    shares_null: bool  # whether one critical value serves both, so that its error is the same

    def place_at(self, share: float) -> float:
        return self.first.place + share * (self.second.place - self.first.place)

    def probit_at(self, share: float) -> float:
        return self.first.probit + share * (self.second.probit - self.first.probit)

    def probit_error_at(self, share: float) -> float:
        """Find the standard error of the probit there, by the delta method."""
        first_weight = (1 - share) / self.first.density
        second_weight = share / self.second.density
        own = math.hypot(first_weight * self.first.own_error, second_weight * self.second.own_error)
        first_null = first_weight * self.first.null_error
        second_null = second_weight * self.second.null_error
        if self.shares_null:
            return math.hypot(own, first_null + second_null)
        return math.hypot(own, math.hypot(first_null, second_null))

    def power_at(self, share: float) -> float:
        return float(ndtr(self.probit_at(share)))

    def error_at(self, share: float) -> float:
        return self.probit_error_at(share) * normal_density(self.probit_at(share))

    def share_with(self, power: float) -> float:
        rise = self.second.probit - self.first.probit
        if rise <= 0:  # as it can be, by a hair, when both are at the target
            return 0.5
        return float(np.clip((ndtri(power) - self.first.probit) / rise, 0, 1))


@dataclass(frozen=True)
class PowerCurve:
    points: list[PowerEstimate]  # in order, from the end where the power is low
    shares_null: bool

    @property
    def segments(self) -> list[Segment]:
        return [Segment(a, b, self.shares_null) for a, b in itertools.pairwise(self.points)]

    @property
    def best(self) -> PowerEstimate:
        return max(self.points, key=lambda point: point.power)

    def first_crossing(self, power: float) -> Segment | None:
        if self.points[0].power >= power:
            return None
        return next((x for x in self.segments if x.second.power >= power), None)

    def _last_points(self, crossing: Segment) -> list[PowerEstimate]:
        """List the points after a crossing that lie in the last quarter of the range."""
        end = self.points[-1].place
        after = self.points[self.points.index(crossing.second) :]
        return [x for x in after if abs(end - x.place) <= _LAST_STRETCH and x.used]

    def final_power(self, crossing: Segment) -> float:
        return fmean([x.power for x in self._last_points(crossing) or [crossing.second]])

    def levels_off(self, power: float) -> bool:
        """Say whether the curve stays near a power that it has reached, or falls again."""
        crossing = self.first_crossing(power)
        if crossing is None or self.final_power(crossing) > power + _LEVEL_SHARE * (1 - power):
            return False
        # It may only have had no room to rise. So see where it would be, had it gone on as it came.
        reached = crossing.second
        before = self.points[: self.points.index(reached)]
        low = [x for x in before if x.power < 0.7 * power] or before[:1]
        slope = (reached.probit - low[-1].probit) / (reached.place - low[-1].place)
        last = [x for x in self._last_points(crossing) if x is not reached]
        shortfall = 0.0
        for point in last:
            rise = _SLOWING * slope * (point.place - reached.place)
            shortfall += float(ndtr(ndtri(power) + rise)) - point.power
        return shortfall > Z_95 * math.hypot(*(point.own_error for point in last))

    def interval(self, power: float, answer: float) -> tuple[float | None, float | None]:
        """Find the places around the answer whose power cannot be told from the target, at 95%.

        This inverts a test, as Fieller's interval does. An end is None if the range does not reach
        it. The first is the one towards the start of the curve.
        """
        levels_off = self.levels_off(power)
        places = []
        is_told_apart = []
        for segment in self.segments:
            for share in np.linspace(0, 1, 201).tolist():
                gap = segment.probit_at(share) - ndtri(power)
                # Such a curve lies above the line, so only a point can show that it is too low.
                if levels_off and gap < 0 and 0 < share < 1:
                    gap = 0
                places.append(segment.place_at(share))
                is_told_apart.append(abs(gap) > _Z_OF_INTERVAL * segment.probit_error_at(share))
        at_answer = int(np.abs(np.array(places) - answer).argmin())
        before = [places[k] for k in range(at_answer) if is_told_apart[k]]
        after = [places[k] for k in range(at_answer + 1, len(places)) if is_told_apart[k]]
        return (before[-1] if before else None, after[0] if after else None)

    def steepest_fall(self) -> tuple[float, PowerEstimate, PowerEstimate]:
        """Find the point that is most surely below an earlier one. Return its z, and the two."""
        falls = []
        for earlier, later in itertools.combinations(self.points, 2):
            if earlier.used and later.used:
                falls.append((_z_of_fall(earlier, later), earlier, later))
        return max(falls, default=(0.0, self.points[0], self.points[-1]))
