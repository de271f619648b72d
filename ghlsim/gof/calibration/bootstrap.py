"""The parametric bootstrap: draw responses from a fit, refit, and test again."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.resample.resamplers import Resampler, ZeroModelResampler
from ghlsim.glm.resample.special_draws import (
    with_own_residuals,
    with_shrunk_predictor,
    with_weighted_dispersion,
)
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.calibration.choice import objection_to, request_for
from ghlsim.gof.definition import GofTest
from ghlsim.gof.options import USUAL_DRAWS
from ghlsim.gof.request import DrawCount, Draws, Outcome, Request, besag_clifford_limit
from ghlsim.support.arrays import Floats
from ghlsim.support.process import keep_freed_memory

BATCH_BYTES = 32 * 2**20  # for the arrays of a batch of draws, unless a single draw needs more
AFFORDABLE_NANOSECONDS = 4e9  # for the draws that nobody asked for, as `GofTest.cost` counts them
NO_USABLE_DRAWS = "no bootstrap draw could be fitted and tested"
NO_DISTRIBUTION = "no distribution has the fit's variance"
_TIE = 1e-9  # with discrete data, a draw can repeat the observed value but for rounding
_FEWEST_EXCEEDANCES = 20  # before the draws may stop early
_FIRST_BATCH = 32  # draws, where they may stop early; each later batch doubles the total

AnyResampler = Resampler | ZeroModelResampler


Key = TypeVar("Key")
# It is given the tests that still need draws, and the draws' streams. It yields their statistics,
# for all the draws at once or a few at a time. A draw that cannot be fitted or tested has NaN.
Drawing = Callable[[list[Key], Streams], Iterator[Mapping[Key, Floats]]]


def resampler_of(fit: FitBatch) -> AnyResampler:
    """Prepare to draw from a single fit, or raise `InfeasibleTestError` if that cannot be done."""
    if isinstance(fit, ZeroModelFit):
        return ZeroModelResampler(fit)
    return Resampler.of(fit)


def _largest_batch(resampler: AnyResampler, groups: int) -> int:
    columns = resampler.fit.data.design.shape[1]
    floats_per_draw = resampler.size * (2 * columns + 40) + 6 * columns**2 + 3 * groups**2
    return max(1, BATCH_BYTES // (8 * floats_per_draw))


def _statistics_of_draws(
    resampler: AnyResampler, groups: int, tests: list[GofTest], streams: Streams
) -> Iterator[dict[GofTest, Floats]]:
    """Draw, refit and test one batch."""
    statistics = {test: np.full(len(streams), np.nan) for test in tests}
    for positions, fits in resampler.sound_refits(streams):
        request = request_for(fits, groups, streams.seeds)
        for test in tests:
            drawn = test.bootstrap_statistic(request)
            statistics[test][positions] = np.where(np.isfinite(drawn), drawn, np.nan)
    yield statistics


def with_special_draws(resampler: Resampler) -> Resampler:
    """Draw from something else than the fit itself, where that would give a wrong size."""
    resampler = with_own_residuals(resampler)
    resampler = with_shrunk_predictor(resampler)
    return with_weighted_dispersion(resampler)


def count_draws(
    observed: Mapping[Key, float],
    drawing: Drawing[Key],
    request: Request,
    draws: int,
    largest_batch: int,
    report_progress: Callable[[int], None] | None = None,
) -> dict[Key, DrawCount]:
    """Count the draws whose statistics are as low as a single fit's. Users' tests come here too."""
    keep_freed_memory()
    seed = int(request.seeds("bootstrap")[0])
    stop_at = besag_clifford_limit(draws, _FEWEST_EXCEEDANCES) if request.stop_early else None
    counts = {test: DrawCount(draws, stop_at) for test in observed}
    made = 0
    while unfinished := [test for test, count in counts.items() if not count.finished]:
        size = min(largest_batch, draws - made)
        if request.stop_early:
            size = min(size, max(_FIRST_BATCH, made))
        for statistics in drawing(unfinished, Streams((seed,), range(made, made + size))):
            for test, drawn in statistics.items():
                is_extreme = drawn <= observed[test] + _TIE * abs(observed[test])
                counts[test].add(is_extreme, has_failed=np.isnan(drawn))
            if all(count.finished for count in counts.values()):
                break
        made += size
        if report_progress is not None:
            report_progress(size)
    return counts


@dataclass(frozen=True)
class Bootstrap:
    """It replaces the p-values that a single fit's request gives, for several tests at once."""

    draws: int
    together: tuple[GofTest, ...] = ()  # the tests, which share their draws and refits

    def outcomes(
        self,
        request: Request,
        resampler: AnyResampler,
        report_progress: Callable[[int], None] | None = None,
    ) -> dict[GofTest, Outcome]:
        """Calibrate those of the tests that have a result."""
        tests = [x for x in self.together if not objection_to(x, request.fits)]
        tests = [x for x in tests if request.outcome(x).status[0] == OK]
        parts_of = {test: request.parts_with_results(test) for test in tests}
        observed = {
            part: float(part.bootstrap_statistic(request)[0])
            for part in set().union(*parts_of.values())
        }
        # This takes time, so it is left until it is sure that there will be draws.
        if observed and isinstance(resampler, Resampler):
            resampler = with_special_draws(resampler)
        drawing = partial(_statistics_of_draws, resampler, request.groups)
        largest_batch = _largest_batch(resampler, request.groups)
        counts = count_draws(observed, drawing, request, self.draws, largest_batch, report_progress)

        outcomes = {}
        for test, parts in parts_of.items():
            fewest = min((counts[part] for part in parts), key=lambda count: count.usable)
            outcomes[test] = replace(
                request.outcome(test),
                pvalue=test.merge(np.array([[counts[part].pvalue] for part in parts])),
                draws=Draws(
                    fewest.made, fewest.usable, resampler.distribution_name, resampler.source
                ),
            )
        return outcomes

    def _outcomes_if_any(self, request: Request) -> dict[GofTest, Outcome]:
        try:
            resampler = resampler_of(request.fits)
        except InfeasibleTestError:
            return {}
        return self.outcomes(request, resampler)

    def compute(self, test: GofTest, request: Request) -> Outcome:
        """Return one test's outcome as a study stores it, with what the asymptotic test gave."""
        asymptotic = request.outcome(test)
        outcome = asymptotic.take(np.array([0]))  # a copy
        outcome.details["asymptotic_pvalue"] = asymptotic.pvalue.copy()
        if outcome.status[0] != OK:
            return outcome
        drawn = request.remembered((self, request.groups), lambda: self._outcomes_if_any(request))
        if test not in drawn:
            outcome.refuse(0, NO_DISTRIBUTION)
            return outcome
        outcome.pvalue[:] = drawn[test].pvalue
        draws = drawn[test].draws
        if draws is None or not draws.usable:
            outcome.refuse(0, NO_USABLE_DRAWS)
        return outcome


def affordable(
    request: Request, resampler: AnyResampler, tests: Iterable[GofTest]
) -> list[GofTest]:
    """Choose, cheapest first, the tests whose usual draws take a few seconds in all.

    It goes by the model's size and not by a clock, so that it chooses alike on every machine.
    """
    fit = resampler.fit
    growth = max(resampler.size / fit.mu.size, 1)  # frequency weights give a draw more rows

    def cost_of(parts: Iterable[GofTest]) -> float:
        return growth * sum(part.cost(fit) for part in parts)

    parts_of = {test: request.calibration.parts_of(test, fit) for test in tests}
    total = resampler.cost
    paid_for: set[GofTest] = set()
    chosen = []
    for test in sorted(parts_of, key=lambda test: cost_of(parts_of[test])):
        new_parts = set(parts_of[test]) - paid_for
        total += cost_of(new_parts)
        paid_for |= new_parts
        if total * USUAL_DRAWS <= AFFORDABLE_NANOSECONDS:
            chosen.append(test)
    return chosen
