"""The parametric bootstrap: draw responses from a fit, refit, and test again."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Bools, Floats
from ghlsim.errors import plural
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.draws.residuals import with_own_residuals
from ghlsim.glm.draws.shrinkage import with_shrunk_predictor
from ghlsim.glm.draws.sparse_counts import with_weighted_dispersion
from ghlsim.glm.resampling import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.glm.zero_models.zero_resampling import ZeroModelResampler
from ghlsim.gof.definition import GofTest
from ghlsim.gof.early_stopping import DrawCount, besag_clifford_limit
from ghlsim.gof.options import USUAL_DRAWS
from ghlsim.gof.request import Request
from ghlsim.startup import keep_freed_memory

BATCH_BYTES = 32 * 2**20  # for the arrays of a batch of draws, unless a single draw needs more
AFFORDABLE_NANOSECONDS = 4e9  # for the draws that nobody asked for, as `GofTest.cost` counts them
NO_USABLE_DRAWS = "no bootstrap draw could be fitted and tested"
NO_DISTRIBUTION = "no distribution has the fit's variance"
_TIE = 1e-9  # with discrete data, a draw can repeat the observed value but for rounding
_FEWEST_EXCEEDANCES = 20  # before the draws may stop early
_FIRST_BATCH = 32  # draws, where they may stop early; each later batch doubles the total

AnyResampler = Resampler | ZeroModelResampler


@dataclass(frozen=True)
class BootstrapResult:
    pvalue: float
    made: int
    usable: int  # for a test with several parts, the fewest of any
    distribution: str  # the name of the one that was drawn from
    source: str  # the same, in words

    @property
    def method(self) -> str:
        return f"{plural(self.usable, 'draw')} from {self.source}"

    @property
    def warnings(self) -> list[str]:
        failed = self.made - self.usable
        if failed <= self.made / 10:
            return []
        return [
            f"{failed:,} of the {self.made:,} bootstrap draws could not be fitted or tested, and "
            "are left out. The fit is near separation or its link's boundary, or the test near its "
            "limits, so the p-value may be inaccurate. Fewer terms would help."
        ]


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
    tests: Sequence[GofTest], resampler: AnyResampler, streams: Streams, groups: int
) -> dict[GofTest, Floats]:
    """Draw, refit and test one batch. A draw that cannot be fitted or tested gets NaN."""
    statistics = {test: np.full(len(streams), np.nan) for test in tests}
    for positions, fits in resampler.sound_refits(streams):
        request = Request(fits, groups, streams.seeds)
        for test in tests:
            statistics[test][positions] = test.bootstrap_statistic(request)
    return statistics


def with_special_draws(resampler: Resampler) -> Resampler:
    """Draw from something else than the fit itself, where that would give a wrong size."""
    resampler = with_own_residuals(resampler)
    resampler = with_shrunk_predictor(resampler)
    return with_weighted_dispersion(resampler)


def new_count(draws: int, stop_early: bool) -> DrawCount:
    if not stop_early:
        return DrawCount(draws)
    return DrawCount(draws, stop_at=besag_clifford_limit(draws, at_least=_FEWEST_EXCEEDANCES))


def is_as_extreme(drawn: Floats, observed: float) -> Bools:
    return drawn <= observed + _TIE * abs(observed)


def _count_draws(
    request: Request,
    resampler: AnyResampler,
    tests: Collection[GofTest],
    draws: int,
    report_progress: Callable[[int], None] | None,
) -> dict[GofTest, DrawCount]:
    keep_freed_memory()
    counts = {test: new_count(draws, request.stop_early) for test in tests}
    observed = {test: float(test.bootstrap_statistic(request)[0]) for test in tests}
    seed = int(request.seeds("bootstrap")[0])
    largest_batch = _largest_batch(resampler, request.groups)

    made = 0
    unfinished = list(tests)
    while unfinished:
        size = min(largest_batch, draws - made)
        if request.stop_early:
            size = min(size, max(_FIRST_BATCH, made))
        streams = Streams((seed,), range(made, made + size))
        statistics = _statistics_of_draws(unfinished, resampler, streams, request.groups)
        for test, drawn in statistics.items():
            is_extreme = is_as_extreme(drawn, observed[test])
            counts[test].add(is_extreme, has_failed=~np.isfinite(drawn))
        made += size
        unfinished = [test for test in unfinished if not counts[test].finished]
        if report_progress is not None:
            report_progress(size)
    return counts


def parts_with_results(test: GofTest, request: Request) -> list[GofTest]:
    """List the parts of a test that have a result for a single fit."""
    return [part for part in test.parts_for(request.fits) if request.outcome(part).status[0] == OK]


def bootstrap_tests(
    request: Request,
    resampler: AnyResampler,
    tests: Iterable[GofTest],
    draws: int,
    report_progress: Callable[[int], None] | None = None,
) -> dict[GofTest, BootstrapResult]:
    """Bootstrap some tests of a single fit, each of which has a result, from the same draws."""
    parts_of = {test: parts_with_results(test, request) for test in tests}
    all_parts = set().union(*parts_of.values())
    # This takes time, so it is left until it is sure that there will be draws.
    if all_parts and isinstance(resampler, Resampler):
        resampler = with_special_draws(resampler)
    counts = _count_draws(request, resampler, all_parts, draws, report_progress)

    results = {}
    for test, parts in parts_of.items():
        pvalues = np.array([[counts[part].pvalue] for part in parts])
        fewest = min((counts[part] for part in parts), key=lambda count: count.usable)
        results[test] = BootstrapResult(
            pvalue=float(test.merge(pvalues)[0]),
            made=fewest.made,
            usable=fewest.usable,
            distribution=resampler.distribution_name,
            source=resampler.source,
        )
    return results


def affordable(resampler: AnyResampler, tests: Iterable[GofTest]) -> list[GofTest]:
    """Choose, cheapest first, the tests whose usual draws take a few seconds in all.

    It goes by the model's size and not by a clock, so that it chooses alike on every machine.
    """
    fit = resampler.fit
    growth = max(resampler.size / fit.mu.size, 1)  # frequency weights give a draw more rows

    def cost_of(parts: Iterable[GofTest]) -> float:
        return growth * sum(part.cost(fit) for part in parts)

    total = resampler.cost
    paid_for: set[GofTest] = set()
    chosen = []
    for test in sorted(tests, key=lambda test: cost_of(test.parts_for(fit))):
        new_parts = set(test.parts_for(fit)) - paid_for
        total += cost_of(new_parts)
        paid_for |= new_parts
        if total * USUAL_DRAWS <= AFFORDABLE_NANOSECONDS:
            chosen.append(test)
    return chosen
