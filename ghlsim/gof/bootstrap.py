"""The parametric bootstrap: draw responses from a fit, refit, and test again."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.batch import take
from ghlsim.glm.resampling import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.gof.definition import GofTest, Request
from ghlsim.gof.options import USUAL_DRAWS
from ghlsim.startup import keep_freed_memory

BATCH_BYTES = 32 * 2**20  # for the arrays of a batch of draws, unless a single draw needs more
AFFORDABLE_WORK = 4e9  # nominal nanoseconds, for the draws that nobody asked for
NO_USABLE_DRAWS = "no bootstrap draw could be fitted and tested"
_TIE = 1e-9  # with discrete data, a draw can repeat the observed value but for rounding


@dataclass
class DrawCount:
    """One test's count of draws."""

    observed: float
    planned: int
    stop_at: float  # exceedances
    made: int = 0
    usable: int = 0
    exceedances: int = 0

    @property
    def finished(self) -> bool:
        return self.made == self.planned or self.exceedances == self.stop_at

    @property
    def pvalue(self) -> float:
        if self.exceedances == self.stop_at:  # Besag and Clifford (1991)
            return self.exceedances / self.usable
        return (1 + self.exceedances) / (1 + self.usable) if self.usable else np.nan

    def count(self, extremities: Floats) -> None:
        extreme = extremities[: self.planned - self.made] <= self.observed + _TIE * abs(
            self.observed
        )
        end = int((self.exceedances + np.cumsum(extreme) - extreme < self.stop_at).sum())
        self.made += end
        self.usable += int(np.isfinite(extremities[:end]).sum())
        self.exceedances += int(extreme[:end].sum())


def _batch_size(resampler: Resampler, groups: int) -> int:
    columns, rows = resampler.fit.data.design.shape[1], resampler.size
    floats = rows * (2 * columns + 40) + 6 * columns**2 + 3 * groups**2
    return max(1, BATCH_BYTES // (8 * floats))


def _tally_draws(
    request: Request,
    resampler: Resampler,
    tests: Iterable[GofTest],
    draws: int,
    advance: Callable[[int], None],
) -> dict[GofTest, DrawCount]:
    keep_freed_memory()
    tallies = {
        test: DrawCount(
            float(test.bootstrap_statistic(request)[0]),
            draws,
            max(20, math.ceil((draws + 1) / 20)) if request.stop_early else math.inf,
        )
        for test in tests
    }
    identity, start = (int(request.seeds("bootstrap")[0]),), 0
    most = _batch_size(resampler, request.groups)
    while unfinished := {test: tally for test, tally in tallies.items() if not tally.finished}:
        size = min(most, draws - start)
        size = min(size, max(32, start)) if request.stop_early else size
        streams = Streams(identity, range(start, start + size))
        fits = resampler.refit(streams)
        sound = fits.status == OK
        refits = Request(fits if sound.all() else take(fits, sound), request.groups, streams.seeds)
        for test, tally in unfinished.items():
            extremities = np.full(size, np.nan)
            if sound.any():
                extremities[sound] = test.bootstrap_statistic(refits)
            tally.count(extremities)
        start += size
        advance(size)
    return tallies


class BootstrapResult(NamedTuple):
    pvalue: float
    made: int
    usable: int  # the fewest of any part


def bootstrap_tests(
    request: Request,
    resampler: Resampler,
    tests: Iterable[GofTest],
    draws: int,
    advance: Callable[[int], None] = lambda draws: None,
) -> dict[GofTest, BootstrapResult]:
    """Bootstrap some tests of a single fit, each of which has a result, from the same draws."""
    parts = {test: _working_parts(test, request) for test in tests}
    tallies = _tally_draws(
        request, resampler, {part for own in parts.values() for part in own}, draws, advance
    )
    found = {}
    for test, own in parts.items():
        counted = [tallies[part] for part in own]
        pvalue = test.merge(np.array([[tally.pvalue] for tally in counted]))[0]
        fewest = min(counted, key=lambda tally: tally.usable)
        found[test] = BootstrapResult(float(pvalue), fewest.made, fewest.usable)
    return found


def _working_parts(test: GofTest, request: Request) -> list[GofTest]:
    parts = test.parts(request.fits)
    return [part for part in parts if part is test or request.outcome(part).status[0] == OK]


def affordable(resampler: Resampler, tests: Iterable[GofTest]) -> list[GofTest]:
    """The tests whose usual draws take a few seconds in all, judged by the model's size alone."""
    fit, rows, columns = resampler.fit, resampler.size, resampler.fit.data.design.shape[1]
    turns = 4 if fit.estimation.parameter else 1
    total, chosen = turns * rows * (100 + 5 * columns + 0.3 * columns**2), []
    counted: set[GofTest] = set()

    def added_work(test: GofTest) -> float:
        parts = set(test.parts(fit)) - counted
        return sum(part.work(fit) for part in parts) * max(rows / fit.mu.size, 1)

    for test in sorted(tests, key=added_work):
        total += added_work(test)
        counted.update(test.parts(fit))
        if total * USUAL_DRAWS <= AFFORDABLE_WORK:
            chosen.append(test)
    return chosen
