"""Generate, fit and test a range of a cell's replicates. This is what a worker runs."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ghlsim.errors import GhlsimError, GofWarning
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import CONSTANT_MEAN, OK
from ghlsim.glm.zero_models.zero_fit import NoMaximumError
from ghlsim.gof.calibration.asymptotic import with_warned
from ghlsim.gof.calibration.choice import calibration_for, objection_to
from ghlsim.gof.definition import NOT_APPLICABLE, BatchTest, GofTest
from ghlsim.gof.request import Outcome, Request
from ghlsim.storage.chunks import OF_THE_DATA, Chunk, encode_chunk
from ghlsim.study.generate.estimating import SampleFits
from ghlsim.study.generate.samples import (
    Sample,
    cluster_codes,
    draw_sample,
    generated_samples,
)
from ghlsim.study.model.calibrated import sharing_draws
from ghlsim.study.model.cell import Cell, Outcomes, Result, join_candidates
from ghlsim.study.model.estimates import DrawnTruth, Estimator
from ghlsim.study.model.identities import computation
from ghlsim.study.plugins.observing import Inputs
from ghlsim.study.plugins.replicate import SampleRequest
from ghlsim.study.plugins.time_limit import recording_calls
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_fits import UserEstimator
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.support.arrays import Texts
from ghlsim.support.process import keep_freed_memory, one_thread


def _candidate_outcomes(test: BatchTest, request: Request) -> list[Outcome]:
    objection = objection_to(test, request.fits)
    if objection is not None:
        status = NOT_APPLICABLE + objection
        return [Outcome.blank(len(request.fits), status) for _ in test.candidates]
    outcomes = test.compute_candidates(request)
    if isinstance(test, GofTest):
        return with_warned(test, request, outcomes)
    return outcomes


class Simulated(NamedTuple):
    outcomes: Outcomes
    read_groups: set[Result]  # those of users' tests that looked at the number of groups
    model_columns: tuple[str, ...] = ()


def _blank(cell: Cell, results: Sequence[Result], size: int, status: str | Texts) -> Outcomes:
    return {
        result: [Outcome.blank(size, status) for _ in cell.analyses[result.test].candidates]
        for result in results
    }


def _joined(batches: Sequence[Simulated]) -> Simulated:
    results = batches[0].outcomes
    return Simulated(
        outcomes={x: join_candidates([batch.outcomes[x] for batch in batches]) for x in results},
        read_groups=set().union(*(batch.read_groups for batch in batches)),
        model_columns=next((x.model_columns for x in batches if x.model_columns), ()),
    )


def _by_groups(cell: Cell, results: Sequence[Result]) -> dict[int, list[Result]]:
    """Sort results by their groups. Those that have none join the first, to share its draws."""
    first = next((result.groups for result in results if result.groups), cell.groups[0])
    by_groups: dict[int, list[Result]] = {}
    for result in results:
        by_groups.setdefault(result.groups or first, []).append(result)
    return by_groups


def _test_sample(
    cell: Cell, results: Sequence[Result], fitter: SampleFits, streams: Streams
) -> Simulated:
    """Compute results from the tested fit. A replicate that has none gets its status in each."""
    sample = fitter.sample
    if cell.scenario.fit.estimation.zeros and len(streams) > 1:  # such a fit is tested by itself
        singles = []
        for k, r in enumerate(streams.replicates):
            single = SampleFits(cell.scenario, sample.take(np.array([k])))
            singles.append(_test_sample(cell, results, single, cell.streams(range(r, r + 1))))
        return _joined(singles)
    try:
        fits, sample, training = fitter.tested
    except NoMaximumError as error:
        return Simulated(_blank(cell, results, size=1, status=error.status), set(), sample.columns)
    status = np.where(sample.status == OK, fits.status, sample.status)
    if isinstance(cell.analyses[results[0].test], UserEstimator):
        status[status == CONSTANT_MEAN] = OK  # it leaves nothing to test, but is a fit
    simulated = Simulated(_blank(cell, results, len(fits), status), set(), sample.columns)
    sound = np.flatnonzero(status == OK)
    if not sound.size:
        return simulated
    if sound.size < len(fits):
        fits = fits.take(sound)

    shared_request = SampleRequest(
        fits=fits,
        groups=cell.groups[0],
        seeds=lambda purpose: streams.seeds(purpose)[sound],
        stop_early=True,
        calibration=calibration_for(fits.data, fits.estimation),
        sample=sample,
        fitted_replicates=sound,
        training=training,
        streams=streams,
        parameters=cell.scenario.parameters,
        cluster_codes=partial(cluster_codes, cell.scenario, sample),
    )
    for groups, own_results in _by_groups(cell, results).items():
        request = replace(shared_request, groups=groups)
        analyses = [cell.analyses[result.test] for result in own_results]
        tests = sharing_draws([test for test in analyses if isinstance(test, BatchTest)])
        for result, test in zip(own_results, tests, strict=True):
            computed = _candidate_outcomes(test, request)
            for outcome, of_sound_fits in zip(simulated.outcomes[result], computed, strict=True):
                outcome.record(sound, of_sound_fits)
            if isinstance(test, UserTest) and any(x.read_groups for x in test.answers(request)):
                simulated.read_groups.add(result)
    return simulated


def _analyse_sample(
    cell: Cell, results: Sequence[Result], sample: Sample, streams: Streams
) -> Simulated:
    fitter = SampleFits(cell.scenario, sample)
    simulated = Simulated({}, set(), sample.columns)
    tests = []
    users_fits = []
    for result in results:
        analysis = cell.analyses[result.test]
        if isinstance(analysis, Estimator | DrawnTruth):
            simulated.outcomes[result] = [fitter.outcome(analysis)]
        elif isinstance(analysis, UserEstimator):
            users_fits.append(result)
        else:
            tests.append(result)
    for own_results in filter(None, [tests, users_fits]):
        found = _test_sample(cell, own_results, fitter, streams)
        simulated.outcomes.update(found.outcomes)
        simulated.read_groups.update(found.read_groups)
    return simulated


def samples(cell: Cell, replicates: range) -> Iterator[tuple[range, Sample | str]]:
    """Yield the replicates' data in batches, or the status of a replicate that has none."""
    streams = cell.streams(replicates)
    if cell.scenario.generator is not None:
        # One at a time, because a generator's replicates need not share their columns.
        for r, sample in zip(replicates, generated_samples(cell.scenario, streams), strict=True):
            yield range(r, r + 1), sample
    else:
        yield replicates, draw_sample(cell.scenario, streams)


def _simulate(cell: Cell, results: Sequence[Result], replicates: range) -> Simulated:
    batches = []
    keep_freed_memory()
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", GofWarning)  # from a user's generator that calls our tests
        for batch, sample in samples(cell, replicates):
            if isinstance(sample, str):
                batches.append(Simulated(_blank(cell, results, size=1, status=sample), set()))
            else:
                batches.append(_analyse_sample(cell, results, sample, cell.streams(batch)))
    return _joined(batches)


def simulate(cell: Cell, replicates: range) -> Outcomes:
    """Compute all of the cell's results."""
    return _simulate(cell, cell.results, replicates).outcomes


class Task(NamedTuple):
    cell: Cell
    results: tuple[Result, ...]
    replicates: range
    computation: str  # of the process that will store them
    activity_folder: str | None  # see `recording_calls`


def _run(task: Task) -> Simulated:
    if computation() != task.computation:
        raise GhlsimError(
            f"a worker has {computation()}, but this process has {task.computation}. "
            "Install the same versions of ghlsim and numpy everywhere."
        )
    with recording_calls(task.activity_folder, str(task.cell)):
        return _simulate(task.cell, task.results, task.replicates)


def _inputs_of(function: UserFunction) -> Inputs:
    with function.observed() as observer:
        return observer.inputs()


def simulate_chunk(task: Task) -> tuple[str, Chunk]:
    """Do a worker's task, and return the key of the cell's data with a chunk to store there."""
    cell = task.cell
    simulated = _run(task)
    rows = {}
    inputs = {}
    if cell.scenario.generator is not None:
        inputs[OF_THE_DATA] = _inputs_of(cell.scenario.generator)
    for result, outcomes in simulated.outcomes.items():
        test = cell.analyses[result.test]
        name = cell.stored_as(result)
        if isinstance(test, UserTest):
            if result not in simulated.read_groups:
                name = cell.stored_as(Result(result.test, groups=None))
            inputs[name] = _inputs_of(test.function)
        rows[name] = [outcome.columns for outcome in outcomes]
    return cell.data_key, encode_chunk(task.replicates, rows, simulated.model_columns, inputs)


def changed_inputs(position: int, function: UserFunction, stored: Inputs) -> tuple[int, list[str]]:
    """Name the inputs that have changed. A worker is asked, as it may be on another machine."""
    with function.observed() as observer:
        return position, observer.changed(stored)


def _take_opened(function: UserFunction) -> set[str]:
    with function.observed() as observer:
        return observer.take_opened()


def simulate_again(
    position: int, task: Task, replicates: list[int]
) -> tuple[int, Outcome, list[set[str]]]:
    """Compute some replicates of one stored result. `position` tells the caller which these are.

    The last item has the files that each of the functions behind the result opened meanwhile.
    """
    (result,) = task.results
    functions = task.cell.functions_behind(result)
    for function in functions:
        _take_opened(function)
    singles = [_run(task._replace(replicates=range(r, r + 1))) for r in replicates]
    outcome = Outcome.join([single.outcomes[result][0] for single in singles])
    return position, outcome, [_take_opened(function) for function in functions]
