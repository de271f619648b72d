"""Generate, fit and test a range of a cell's replicates. This is what a worker runs."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ghlsim.errors import GhlsimError, GofWarning
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.gof.definition import NOT_APPLICABLE, BatchTest, objection_to
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.request import Request
from ghlsim.startup import keep_freed_memory
from ghlsim.storage.chunks import Chunk, encode_chunk
from ghlsim.study.generate.generators import generated_samples
from ghlsim.study.generate.samples import Sample, draw_sample
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.identities import computation
from ghlsim.study.model.scenario import FitSpec
from ghlsim.study.plugins.user_tests import SampleRequest


@np.errstate(all="ignore")
def _fit(spec: FitSpec, sample: Sample) -> FitBatch:
    """Fit the sample. Starting from the true means, where they are known, saves a step or two."""
    start = None if sample.true_mean is None else spec.family.link(sample.true_mean)
    return fit_batch(sample.data, spec.family, spec.estimation, start)


def _candidate_outcomes(test: BatchTest, request: Request) -> list[Outcome]:
    objection = objection_to(test, request.fits)
    if objection is None:
        return test.compute_candidates(request)
    return [Outcome.blank(len(request.fits), NOT_APPLICABLE + objection) for _ in test.candidates]


def _test_sample(cell: Cell, sample: Sample, streams: Streams) -> list[Outcome]:
    """Return an outcome for each slot. A replicate with no sound fit has that status in all."""
    fits = _fit(cell.scenario.fit, sample)
    status = np.where(sample.status == OK, fits.status, sample.status)
    outcomes = [Outcome.blank(len(fits), status) for _ in cell.slots]
    sound = np.flatnonzero(status == OK)
    if not sound.size:
        return outcomes
    if sound.size < len(fits):
        fits = fits.take(sound)

    request = SampleRequest(
        fits=fits,
        groups=cell.groups[0],
        seeds=lambda purpose: streams.seeds(purpose)[sound],
        stop_early=True,
        sample=sample,
        fitted_replicates=sound,
        streams=streams,
    )
    computed = []
    for test in cell.tests.values():
        for groups in cell.groups_of(test):
            own_request = request if groups is None else replace(request, groups=groups)
            computed += _candidate_outcomes(test, own_request)
    for outcome, of_sound_fits in zip(outcomes, computed, strict=True):
        outcome.record(sound, of_sound_fits)
    return outcomes


def samples(cell: Cell, replicates: range) -> Iterator[tuple[range, Sample | str]]:
    """Yield the replicates' data in batches, or the status of a replicate that has none."""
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
    """Return an outcome for each of the cell's slots, and the columns of the first model."""
    batches = []
    columns: tuple[str, ...] = ()
    # One BLAS thread: the workers fill the cores, and the count of threads can change the bits.
    with _prepare_process().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", GofWarning)  # from a user's test that calls ours
        for batch, sample in samples(cell, replicates):
            if isinstance(sample, str):
                batches.append([Outcome.blank(1, status=sample) for _ in cell.slots])
            else:
                batches.append(_test_sample(cell, sample, cell.streams(batch)))
                columns = columns or sample.columns
    return [Outcome.join(of_one_slot) for of_one_slot in zip(*batches, strict=True)], columns


def simulate(cell: Cell, replicates: range) -> list[Outcome]:
    """Return an outcome for each of the cell's slots."""
    outcomes, _ = _simulate(cell, replicates)
    return outcomes


def simulate_chunk(cell: Cell, replicates: range, expected: str) -> tuple[str, Chunk]:
    """Do a worker's task. `expected` is the `computation()` of the process that stores it."""
    if computation() != expected:
        raise GhlsimError(
            f"a worker has {computation()}, but this process has {expected}. "
            "Install the same versions of ghlsim and numpy everywhere."
        )
    outcomes, model_columns = _simulate(cell, replicates)
    content = encode_chunk(Outcome.join(outcomes).columns, model_columns)
    return cell.key, Chunk(replicates, content)
