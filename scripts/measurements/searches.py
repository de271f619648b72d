"""How near `solve` comes, on tests whose power is known exactly."""

from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from ghlsim.study.model.settings import PowerGoal
from ghlsim.study.solve.curve import estimate_of
from ghlsim.study.solve.search import MOST_REPLICATES, Search, Solution, solution_of
from ghlsim.support.arrays import Floats
from measurements.tools import Effort, Measurements

ALPHA = 0.05


class KnownCurve(NamedTuple):
    """A one-sided z-test, whose statistic has this mean at each value."""

    goal: PowerGoal
    shift: Callable[[float], float]
    bias: float | None = None  # of the statistic, for which a null scenario must adjust

    def power(self, value: float) -> float:
        return float(ndtr(self.shift(value) + ndtri(ALPHA)))


def _for_n(power: float) -> PowerGoal:
    return PowerGoal("n", power, low=50, high=5000, step=1)


def _for_size(power: float) -> PowerGoal:
    return PowerGoal("J", power, low=0, high=1, step=None)


def _levelling_off(ceiling: float, rate: float) -> KnownCurve:
    """Make a curve whose power is that of a z-test, times a ceiling."""

    def shift(n: float) -> float:
        return float(ndtri(ceiling * ndtr(rate * n**0.5 + ndtri(ALPHA))) - ndtri(ALPHA))

    return KnownCurve(_for_n(0.8), shift)


CURVES = {
    "n, for 0.8": KnownCurve(_for_n(0.8), lambda n: 0.1 * n**0.5),
    "n, for 0.5": KnownCurve(_for_n(0.5), lambda n: 0.06 * n**0.5),
    "n, for 0.95": KnownCurve(_for_n(0.95), lambda n: 0.3 * n**0.5),
    "n, where the power creeps to 0.88": KnownCurve(_for_n(0.8), lambda n: 2.8 * n / (n + 100)),
    "n, where it levels off at 0.88": _levelling_off(0.88, rate=0.2),
    "n, where it levels off at 0.82": _levelling_off(0.82, rate=0.2),
    "A misfit, where it rises steeply to 0.83": KnownCurve(
        _for_size(0.8), lambda size: min(40 * size, 2.6)
    ),
    "A misfit, for 0.8": KnownCurve(_for_size(0.8), lambda size: 8 * size**2),
    "A misfit at a hundredth of the range": KnownCurve(_for_size(0.8), lambda size: 230 * size),
    "n, with a null scenario": KnownCurve(_for_n(0.8), lambda n: 0.1 * n**0.5, bias=0.4),
    "A misfit, with a null scenario": KnownCurve(_for_size(0.8), lambda size: 6 * size, bias=0.4),
}


def searched(known: KnownCurve, rng: np.random.Generator) -> tuple[Solution, int]:
    """Run a search on drawn p-values, and return its answer with the replicates that it took."""
    goal = known.goal
    search = Search(goal, ALPHA, has_null=known.bias is not None)
    drawn: dict[object, Floats] = {}

    def pvalues(key: object, shift: float, count: int) -> Floats:
        if key not in drawn:
            drawn[key] = rng.normal(shift + (known.bias or 0), size=MOST_REPLICATES)
        return ndtr(-drawn[key][:count])

    while True:
        estimates = []
        for value, count in search.counts.items():
            null = None
            if search.has_null:
                key = ("null", None if search.shares_null else value)
                null = pvalues(key, 0, search.null_count(value))
            own = pvalues(value, known.shift(value), count)
            estimates.append(estimate_of(value, goal.share_of(value), own, null, ALPHA))
        curve = search.curve(estimates)
        if not search.advance(curve):
            return solution_of(goal, curve), search.spent()


class Accuracy(NamedTuple):
    within: float  # the share of answers whose true power is within 0.02 of the target
    coverage: float
    mean_replicates: float
    most_replicates: int


def accuracy(known: KnownCurve, searches: int, seed: int) -> Accuracy:
    goal = known.goal
    truth = brentq(lambda value: known.power(value) - goal.power, goal.low, goal.high)
    rng = np.random.default_rng(seed)
    solutions, replicates = zip(*(searched(known, rng) for _ in range(searches)), strict=True)
    is_near = [abs(known.power(x.value) - goal.power) <= 0.02 for x in solutions]
    # An end that lies outside the range is NaN, and rules out nothing.
    covers = [not (x.ci_low > truth or x.ci_high < truth or np.isnan(x.value)) for x in solutions]
    return Accuracy(fmean(is_near), fmean(covers), fmean(replicates), max(replicates))


def solve(effort: Effort) -> Measurements:
    searches = 100 if effort.quick else 1000
    for name, known in CURVES.items():
        found = accuracy(known, searches, seed=1)
        yield (
            f"{name}; {searches:,} searches",
            f"{found.within:.3f} within 0.02, coverage {found.coverage:.3f}, "
            f"{found.mean_replicates:,.0f} replicates (at most {found.most_replicates:,})",
        )
