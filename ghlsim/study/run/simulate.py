"""Generate, fit and test a range of a cell's replicates. This is what a worker runs."""

import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ghlsim.array_types import Ints
from ghlsim.errors import GhlsimError, GofWarning
from ghlsim.glm import status as why
from ghlsim.glm.batch import FitBatch, take
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.streams import Streams
from ghlsim.gof.grouped import Groups, grouped_test
from ghlsim.gof.options import GROUPED_TESTS
from ghlsim.gof.stute_zhu import stute_zhu
from ghlsim.gof.su_wei import su_wei
from ghlsim.storage.results import Results
from ghlsim.study.generate.samples import Sample, draw_sample, generated_samples
from ghlsim.study.plugins.user_tests import run_user_test
from ghlsim.study.spec.cell import Cell, Slot, computation
from ghlsim.study.spec.scenario import FitSpec


@np.errstate(all="ignore")
def _fit(spec: FitSpec, sample: Sample) -> FitBatch:
    start = None if sample.true_mean is None else spec.family.link(sample.true_mean)
    return fit_batch(sample.data, spec.family, spec.estimation, start)


def _test_sample(cell: Cell, sample: Sample, streams: Streams) -> Results:
    fits = _fit(cell.scenario.fit, sample)
    results = Results.blank(len(cell.slots), len(fits))
    status = np.where(sample.status == why.OK, fits.status, sample.status)
    results.status[:] = status
    rows: Ints = np.flatnonzero(status == why.OK)
    if not rows.size:
        return results
    if rows.size < len(fits):
        fits = take(fits, rows)

    @cache
    def grouped(groups: int, grouping: str) -> Groups:
        return Groups.of(fits, groups, grouping)

    place = cell.slots.index
    for test in cell.tests:
        if test.function:
            words = streams.words(f"test {test.name}")[rows]
            for g in cell.groups:
                parts = (sample, rows, fits, g, words)
                results.record(
                    place(Slot(test.name, g)), rows, run_user_test(test.function, *parts)
                )
        elif test.name in GROUPED_TESTS:
            for g in cell.groups:
                slot, groups = place(Slot(test.name, g)), grouped(g, test.options.grouping)
                results.record(slot, rows, grouped_test(test.name, groups, test.options))
                results.groups_used[slot, rows] = groups.used
        elif test.name == "su_wei":
            slot, seeds = place(Slot(test.name)), streams.seeds("su_wei")[rows]
            found = su_wei(fits, seeds, test.options, stop_early=True)
            results.record(slot, rows, found.outcome)
            results.observed_only[slot, rows] = found.observed_only
        else:
            for percentile, outcome in stute_zhu(fits, test.options).by_percentile.items():
                results.record(place(Slot(test.name, None, percentile)), rows, outcome)
    return results


def samples(cell: Cell, replicates: range) -> Iterator[tuple[range, Sample | str]]:
    """The replicates' data in batches, or the status of one that has none."""
    streams = cell.streams(replicates)
    if cell.scenario.generator is None:
        yield replicates, draw_sample(cell.scenario, streams)
        return
    # One at a time, because a generator's replicates need not share their columns.
    for r, sample in zip(replicates, generated_samples(cell.scenario, streams), strict=True):
        yield range(r, r + 1), sample


@cache
def _prepare_process() -> ThreadpoolController:
    # Once a large block has been freed, glibc keeps freed memory instead of returning it to the
    # system after every step. Faulting it back in took a quarter of a wide model's time.
    np.empty(30 * 2**20, np.uint8)
    return ThreadpoolController()


def simulate(cell: Cell, replicates: range) -> Results:
    parts = []
    # One BLAS thread: the workers fill the cores, and the count of threads can change the bits.
    with _prepare_process().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", GofWarning)  # from a user's test that calls ours
        for batch, sample in samples(cell, replicates):
            if isinstance(sample, str):
                parts.append(Results.blank(len(cell.slots), 1))
                parts[-1].status[:] = sample
            else:
                parts.append(_test_sample(cell, sample, cell.streams(batch)))
    return Results.join(parts)


def simulate_chunk(cell: Cell, replicates: range, expected: str) -> tuple[str, range, bytes]:
    """A worker's task. `expected` is the `computation()` of the process that stores the result."""
    if computation() != expected:
        raise GhlsimError(
            f"a worker has {computation()}, but this process has {expected}. "
            "Install the same versions of ghlsim and numpy everywhere."
        )
    return cell.key, replicates, simulate(cell, replicates).to_bytes()
