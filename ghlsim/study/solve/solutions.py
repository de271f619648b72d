"""From a finished search to its answer, and to what must be said about it."""

import math
from dataclasses import dataclass, field

from ghlsim.study.model.power_goal import PowerGoal
from ghlsim.study.solve.curve import Z_95, PowerCurve, PowerEstimate, Segment
from ghlsim.study.solve.search import MOST_REPLICATES, SURE_FALL

_PROMISED_ERROR = 0.02 / Z_95
_MANY_OMITTED = 0.05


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
