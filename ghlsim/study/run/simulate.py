"""Generate, fit and test a range of a cell's replicates. This is what a worker runs."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ghlsim.errors import GhlsimError, GofWarning
from ghlsim.glm.batch import FitBatch, take
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.gof.definition import NOT_APPLICABLE, BatchTest, Request, objection_to
from ghlsim.gof.outcome import Outcome
from ghlsim.startup import keep_freed_memory
from ghlsim.storage import chunks
from ghlsim.study.generate.samples import Sample, draw_sample, generated_samples
from ghlsim.study.model.cell import Cell, computation
from ghlsim.study.model.scenario import FitSpec
from ghlsim.study.plugins.user_tests import SampleRequest


@np.errstate(all="ignore")
def _fit(spec: FitSpec, sample: Sample) -> FitBatch:
    start = None if sample.true_mean is None else spec.family.link(sample.true_mean)
    return fit_batch(sample.data, spec.family, spec.estimation, start)


def _candidates(test: BatchTest, request: Request) -> list[Outcome]:
    if objection := objection_to(test, request.fits):
        return [Outcome.blank(len(request.fits), NOT_APPLICABLE + objection)] * len(test.candidates)
    return test.compute_candidates(request)


def _test_sample(cell: Cell, sample: Sample, streams: Streams) -> list[Outcome]:
    fits = _fit(cell.scenario.fit, sample)
    status = np.where(sample.status == OK, fits.status, sample.status)
    outcomes = [Outcome.blank(len(fits), status) for _ in cell.slots]
    rows = np.flatnonzero(status == OK)
    if not rows.size:
        return outcomes
    request = SampleRequest(
        fits if rows.size == len(fits) else take(fits, rows),
        cell.groups[0],
        lambda purpose: streams.seeds(purpose)[rows],
        stop_early=True,
        sample=sample,
        rows=rows,
        streams=streams,
    )
    computed = [
        outcome
        for test in cell.tests.values()
        for groups in cell.groups_of(test)
        for outcome in _candidates(test, replace(request, groups=groups or request.groups))
    ]
    for whole, part in zip(outcomes, computed, strict=True):
        whole.record(rows, part)
    return outcomes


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
    keep_freed_memory()
    return ThreadpoolController()


def _simulate(cell: Cell, replicates: range) -> tuple[list[Outcome], tuple[str, ...]]:
    """An outcome for each of the cell's slots, and the columns of the first model."""
    parts, columns = [], tuple[str, ...]()
    # One BLAS thread: the workers fill the cores, and the count of threads can change the bits.
    with _prepare_process().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", GofWarning)  # from a user's test that calls ours
        for batch, sample in samples(cell, replicates):
            if isinstance(sample, str):
                parts.append([Outcome.blank(1, sample)] * len(cell.slots))
            else:
                parts.append(_test_sample(cell, sample, cell.streams(batch)))
                columns = columns or sample.columns
    return [Outcome.join(slot) for slot in zip(*parts, strict=True)], columns


def simulate(cell: Cell, replicates: range) -> list[Outcome]:
    return _simulate(cell, replicates)[0]


def simulate_chunk(cell: Cell, replicates: range, expected: str) -> tuple[str, range, bytes]:
    """A worker's task. `expected` is the `computation()` of the process that stores the result."""
    if computation() != expected:
        raise GhlsimError(
            f"a worker has {computation()}, but this process has {expected}. "
            "Install the same versions of ghlsim and numpy everywhere."
        )
    return cell.key, replicates, chunks.encode(*_simulate(cell, replicates))
