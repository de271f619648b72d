"""Choosing where to simulate next, for one test in one scenario.

The search scans the range, and halves the first step in which the power passes the target until
its two ends have similar powers. It then spends its replicates on those two, in proportion to how
near each is to the answer. Whenever new replicates move the crossing, it follows. Every choice
depends only on the results so far, so a search that is run again finds them all stored.
"""

import heapq
import math
from dataclasses import dataclass, field

from ghlsim.study.model.settings import PowerGoal
from ghlsim.study.solve.curve import Z_95, PowerCurve, PowerEstimate, Segment

MOST_REPLICATES = 20_000  # for one answer, with those of its null scenario
# The standard error at which it stops. The promise of 0.02, 95 times in 100, needs 0.0102.
WANTED_ERROR = 0.0075
WANTED_ERROR_WITH_NULL = 0.009
SURE_FALL = 3.5  # the z of a fall that is reported, among all the pairs of points
_SCANNED_POINTS = 9
_AT_A_SCANNED_POINT = 100
_AT_A_MIDPOINT = 200
_AT_A_DOUBTFUL_FALL = 500
_AT_THE_BEST = 1000  # where the target is out of reach, so as to say what was reached
_WIDEST_STEP = 0.15  # in power, between the two points around the answer
_WIDEST_STEP_IF_LEVEL = 0.06  # where the curve levels off
_FINEST_STEP = 2**-18  # of the range
_LARGEST_ROUND = 2000
_NULL_RATIO = 1.5  # replicates of the null for each of the scenario's; near the best at 0.8
_Z_OF_DOUBT = 2.5
_PROMISED_ERROR = 0.02 / Z_95
_MANY_OMITTED = 0.05


def _in_hundreds(count: float) -> int:
    return 100 * math.ceil(count / 100)


@dataclass
class Search:
    goal: PowerGoal
    alpha: float
    has_null: bool
    counts: dict[float, int] = field(default_factory=dict)  # of replicates, by the value tried
    is_descending: bool | None = None  # whether the power is low at the top of the range

    def __post_init__(self) -> None:
        for k in range(_SCANNED_POINTS):
            self.counts[self.goal.point_near(k / (_SCANNED_POINTS - 1))] = _AT_A_SCANNED_POINT

    @property
    def shares_null(self) -> bool:
        return not self.goal.is_for_n

    @property
    def wanted_error(self) -> float:
        return WANTED_ERROR_WITH_NULL if self.has_null else WANTED_ERROR

    def null_count(self, value: float, counts: dict[float, int] | None = None) -> int:
        """Say how many replicates of the null scenario go with those at a value."""
        if not self.has_null:
            return 0
        counts = counts or self.counts
        if self.shares_null:  # it serves both points around the answer, which have the most
            own = sum(heapq.nlargest(2, counts.values()))
        else:
            own = counts[value]
        return _in_hundreds(max(_NULL_RATIO * own, 5 / self.alpha))

    def spent(self, counts: dict[float, int] | None = None) -> int:
        counts = counts or self.counts
        of_nulls = [self.null_count(value, counts) for value in counts]
        return sum(counts.values()) + (max(of_nulls) if self.shares_null else sum(of_nulls))

    def curve(self, estimates: list[PowerEstimate]) -> PowerCurve:
        """Order the points. A parameter's misfit may grow in either direction."""
        points = sorted(estimates)
        if self.is_descending is None:
            low, high = points[0], points[-1]
            is_clear = low.power - high.power > 2 * math.hypot(low.error, high.error)
            is_nearer_to_0 = abs(high.value) < abs(low.value) and low.power >= high.power
            self.is_descending = not self.goal.is_for_n and (is_clear or is_nearer_to_0)
        return PowerCurve(points[::-1] if self.is_descending else points, self.shares_null)

    def _more_at(self, point: PowerEstimate) -> dict[float, int]:
        count = self.counts[point.value]
        return {point.value: count + min(max(count, _AT_A_MIDPOINT), _LARGEST_ROUND)}

    def _is_in_doubt(self, point: PowerEstimate) -> bool:
        is_near = abs(point.shrunk - self.goal.power) < _Z_OF_DOUBT * point.error
        return is_near and point.error > self.wanted_error

    def _without_crossing(self, curve: PowerCurve) -> dict[float, int]:
        """Make sure that the target really lies outside the range."""
        is_passed_at_start = curve.points[0].power >= self.goal.power
        suspects = curve.points[:1] if is_passed_at_start else curve.points
        doubtful = [point for point in suspects if self._is_in_doubt(point)]
        if doubtful:
            return self._more_at(max(doubtful, key=lambda point: point.power + point.error))
        best = max(suspects, key=lambda point: point.power)
        return {best.value: _AT_THE_BEST, suspects[-1].value: _AT_THE_BEST}

    def _around_crossing(self, segment: Segment, widest_step: float) -> dict[float, int]:
        first, second = segment.first, segment.second
        midpoint = self.goal.point_near(segment.place_at(0.5))
        can_halve = midpoint not in self.counts and abs(second.place - first.place) > _FINEST_STEP
        gap = second.power - first.power
        if can_halve and gap > widest_step:
            # A wide gap may be noise, which more replicates at its ends would close.
            noisier = max(first, second, key=lambda point: point.error)
            may_be_noise = gap - math.hypot(first.error, second.error) < widest_step
            if may_be_noise and self.counts[noisier.value] < 2 * _AT_A_MIDPOINT:
                return self._more_at(noisier)
            return {midpoint: _AT_A_MIDPOINT}

        share = segment.share_with(self.goal.power)
        excess = (segment.error_at(share) / self.wanted_error) ** 2
        if excess <= 1:
            return {}
        so_far = self.counts[first.value] + self.counts[second.value]
        total = so_far + min(max(so_far * (excess - 1), 200), so_far, _LARGEST_ROUND)
        # The estimate is most precise when each end has its own share of the total.
        weights = {first.value: 1 - share, second.value: share}
        lacking = {x: max(total * weight - self.counts[x], 0) for x, weight in weights.items()}
        scale = (total - so_far) / sum(lacking.values())
        return {x: _in_hundreds(self.counts[x] + scale * lacking[x]) for x in lacking}

    def _at_doubtful_fall(self, curve: PowerCurve) -> dict[float, int]:
        z, earlier, later = curve.steepest_fall()
        if not _Z_OF_DOUBT < z < SURE_FALL:
            return {}
        return dict.fromkeys([earlier.value, later.value], _AT_A_DOUBTFUL_FALL)

    def _grow(self, wanted: dict[float, int]) -> bool:
        """Raise these counts, as far as the budget allows, and say whether any has risen."""
        while more := {x: count for x, count in wanted.items() if count > self.counts.get(x, 0)}:
            if self.spent(self.counts | more) <= MOST_REPLICATES:
                self.counts |= more
                return True
            wanted = {value: count - 100 for value, count in more.items()}
        return False

    def advance(self, curve: PowerCurve) -> bool:
        """Ask for more replicates in `counts`. Return False once the search has ended."""
        crossing = curve.first_crossing(self.goal.power)
        if crossing is None:
            wanted = self._without_crossing(curve)
        elif curve.levels_off(self.goal.power):
            wanted = self._around_crossing(crossing, _WIDEST_STEP_IF_LEVEL)
        else:
            wanted = self._around_crossing(crossing, _WIDEST_STEP)
        return self._grow(wanted) or self._grow(self._at_doubtful_fall(curve))


@dataclass
class Solution:
    value: float = math.nan  # NaN if the range has no answer
    ci_low: float = math.nan  # NaN too if it lies outside the range
    ci_high: float = math.nan
    power: float = math.nan  # at the answer, or else the nearest that was reached
    notes: list[str] = field(default_factory=list)


def _at(goal: PowerGoal, point: PowerEstimate) -> str:
    return f"{point.power:.2f} at {goal.name} = {point.value:.7g}"


def _outside_the_range(goal: PowerGoal, curve: PowerCurve) -> Solution:
    start, end, best = curve.points[0], curve.points[-1], curve.best
    if not any(point.used for point in curve.points):
        return Solution(notes=["The test had no result at any point."])
    if start.power >= goal.power:
        note = f"The power is already {_at(goal, start)}, where the range starts. Widen it."
        return Solution(power=start.power, notes=[note])
    note = f"The power never reaches {goal.power:g} in the range: it is {_at(goal, best)}"
    note += f", give or take {Z_95 * best.error:.2f}"
    if best is not end:
        note += f", and {_at(goal, end)}"
    return Solution(power=best.power, notes=[f"{note}."])


def _on_a_step(goal: PowerGoal, value: float, upwards: bool) -> float:
    if goal.step is None:
        return value
    steps = round(value / goal.step, 6)
    return (math.ceil(steps) if upwards else math.floor(steps)) * goal.step


def _within_the_range(goal: PowerGoal, curve: PowerCurve, segment: Segment) -> Solution:
    first, second = segment.first, segment.second
    is_ascending = first.value < second.value
    share = segment.share_with(goal.power)
    place = segment.place_at(share)
    value = _on_a_step(goal, goal.value_at(place), upwards=is_ascending)
    share_of_value = (goal.share_of(value) - first.place) / (second.place - first.place)
    solution = Solution(value, power=segment.power_at(share_of_value))

    ends = curve.interval(goal.power, place)
    lower, upper = ends if is_ascending else ends[::-1]
    if lower is not None:
        solution.ci_low = _on_a_step(goal, goal.value_at(lower), upwards=False)
    if upper is not None:
        solution.ci_high = _on_a_step(goal, goal.value_at(upper), upwards=True)
    if None in ends:
        solution.notes.append("The interval runs past the end of the range.")

    error = segment.error_at(share)
    if second.power - first.power > 0.2 or abs(solution.power - goal.power) > 0.01:
        solution.notes.append(f"The power jumps from {_at(goal, first)} to {_at(goal, second)}.")
    elif error > _PROMISED_ERROR:
        solution.notes.append(
            f"Within {MOST_REPLICATES:,} replicates, the power there is known only to "
            f"{Z_95 * error:.3f}."
        )
    return solution


def solution_of(goal: PowerGoal, curve: PowerCurve) -> Solution:
    segment = curve.first_crossing(goal.power)
    if segment is None:
        solution = _outside_the_range(goal, curve)
        decisive = [curve.best]
    else:
        solution = _within_the_range(goal, curve, segment)
        decisive = [segment.first, segment.second]

    end = curve.points[-1]
    z, earlier, later = curve.steepest_fall()
    if z >= SURE_FALL:
        fall = f"it falls from {_at(goal, earlier)} to {_at(goal, later)}"
        solution.notes.append(f"The curve is not monotone: {fall}.")
    elif segment is not None and curve.levels_off(goal.power):
        final = curve.final_power(segment)
        solution.notes.append(
            f"The power levels off, at about {final:.2f} by the end of the range. "
            "So go by the interval, and not by the answer alone."
        )
    elif segment is not None and end.power < goal.power:
        margin = Z_95 * end.error
        solution.notes.append(
            f"The power may fall again: it is {_at(goal, end)}, give or take {margin:.2f}."
        )
    omitted = max(point.omitted / (point.omitted + point.used) for point in decisive)
    if omitted > _MANY_OMITTED:
        solution.notes.append(f"Up to {omitted:.0%} of the replicates there are omitted.")
    return solution
