"""Running a user's own test on one replicate at a time."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.resample.resamplers import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.gof.calibration.bootstrap import (
    NO_DISTRIBUTION,
    NO_USABLE_DRAWS,
    count_draws,
    with_special_draws,
)
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.request import Outcome, Request
from ghlsim.study.plugins.observing import Inputs
from ghlsim.study.plugins.replicate import (
    Answer,
    Replicate,
    SampleRequest,
    WatchedGroups,
    numbers_in,
    replicate_of,
)
from ghlsim.study.plugins.time_limit import NoAnswer, Timed, calling, within_time_limit
from ghlsim.study.plugins.user_code import UserFunction, failure_status, seeded_generator
from ghlsim.support.arrays import Floats
from ghlsim.support.process import one_thread

_DRAWS_AT_A_TIME = 32
# These are about code and not about data, and most come only on a first call.
_UNCOUNTED_WARNINGS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    ImportWarning,
    ResourceWarning,
)
log = logging.getLogger("ghlsim.warnings")  # a replay shows them


@dataclass(frozen=True)
class UserTest(BatchTest):
    fewest_groups = 1  # it is told their number, and may use any
    kind: ClassVar[str] = "test"

    function: UserFunction
    options: str = "{}"  # its keyword arguments, in JSON so that the test can be hashed
    bootstrap: int = 0
    timeout: float | None = None  # seconds, for one call
    depends_on: str | None = None  # a digest of the files that it is declared to depend on

    def __post_init__(self) -> None:
        if self.bootstrap:
            object.__setattr__(self, "draws_option", "bootstrap")

    def numbers_in(self, returned: Any) -> dict[str, float]:
        return numbers_in(returned, needs_pvalue=not self.bootstrap)

    def _answers(self, request: SampleRequest) -> list[Answer]:
        """Answer for each fit. One that held at another number of groups is not sought again."""
        for_any_groups: dict[int, Answer] = request.remembered((self, "for any groups"), dict)
        answers = dict(for_any_groups)
        unanswered = [k for k in range(len(request.fits)) if k not in answers]
        caller = _Caller(self, request)
        for k, answer in zip(unanswered, caller.answers(unanswered), strict=True):
            answers[k] = answer
            for text in answer.warnings:
                log.debug(f"{self.function.name} warned: {text}")
        for_any_groups.update({k: x for k, x in answers.items() if not x.read_groups})
        return [answers[k] for k in range(len(request.fits))]

    def answers(self, request: Request) -> list[Answer]:
        assert isinstance(request, SampleRequest)
        return request.remembered((self, "answers", request.groups), lambda: self._answers(request))

    def compute(self, request: Request) -> Outcome:
        outcome = Outcome.blank(len(request.fits))
        for k, answer in enumerate(self.answers(request)):
            outcome.status[k] = answer.status
            for name, number in answer.numbers.items():
                if name not in outcome.columns:
                    outcome.details[name] = np.full(len(outcome), np.nan)
                outcome.columns[name][k] = number
        return outcome


def _extremeness(numbers: dict[str, float], by_pvalue: bool) -> float:
    """Return what the bootstrap compares, for which lower is more extreme."""
    return numbers["pvalue"] if by_pvalue else -numbers["statistic"]


class _Caller:
    """It calls a test on the fits of one request. An exception becomes that replicate's status."""

    def __init__(self, test: UserTest, request: SampleRequest) -> None:
        self._test = test
        self._request = request
        self._purpose = f"{test.kind} {test.function.name}"
        self._seed_words = request.streams.seed_words(self._purpose)
        self._function: Callable[..., Any]
        self._timed: Timed = nullcontext
        self._warnings: list[str] = []  # of the replicate in hand

    def answers(self, fits: list[int]) -> list[Answer]:
        if self._test.timeout is not None:
            return list(self._answers_in_time(fits, self._test.timeout))
        with self._test.function.ready() as self._function:
            return [self._answer(k) for k in fits]

    def _answers_in_time(self, fits: list[int], seconds: float) -> Iterator[Answer]:
        function = self._test.function
        owner = None if function.unpicklable else function.load_id
        work = _Caller(self._test, self._request.to_send()).answer_in_child
        for reply in within_time_limit(work, fits, seconds, owner):
            if isinstance(reply, NoAnswer):
                yield Answer(status=reply.reason, read_groups=True)
                continue
            answer, inputs, opened = reply
            with function.observed() as observer:
                observer.add(inputs, opened)
            yield answer

    def answer_in_child(self, k: int, timed: Timed) -> tuple[Answer, Inputs, set[str]]:
        self._timed = timed
        with one_thread(), self._test.function.ready() as self._function:
            answer = self._answer(k)
        with self._test.function.observed() as observer:
            return answer, observer.inputs(), observer.take_opened()

    def _call(self, replicate: Replicate, k: int) -> dict[str, float]:
        """Call the test once. If it gives a warning, the numbers include `warned`."""
        test = self._test
        index = self._request.streams.replicates[self._request.fitted_replicates[k]]
        with calling(f"the {self._purpose}", index), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with self._timed():
                returned = self._function(replicate, **json.loads(test.options))
        numbers = test.numbers_in(returned)
        for warning in caught:
            if not issubclass(warning.category, _UNCOUNTED_WARNINGS):
                numbers["warned"] = 1.0
                self._warnings.append(str(warning.message))
        return numbers

    def _answer(self, k: int) -> Answer:
        request = self._request
        sample = request.sample
        in_sample = request.fitted_replicates[k]
        groups = WatchedGroups(request.groups)
        self._warnings = []
        observed = replicate_of(
            request,
            k,
            request.fits.take(np.array([k])),
            y=sample.y[in_sample],
            true_mean=None if sample.expected_y is None else sample.expected_y[in_sample],
            rng=seeded_generator(self._seed_words[in_sample]),
            groups=groups,
        )
        try:
            answer = Answer(self._call(observed, k))
        except (Exception, SystemExit) as error:
            answer = Answer(status=failure_status(error))
        if self._test.bootstrap and answer.status == OK:
            answer = self._calibrated(answer.numbers, k, groups)
        answer.read_groups = groups.were_read
        answer.warnings = self._warnings
        return answer

    def _draws(
        self, k: int, resampler: Resampler, groups: WatchedGroups, streams: Streams
    ) -> Iterator[Replicate | None]:
        """Yield the draws that our own tests get, or None for one that has no fit."""
        counts = resampler.fit.data.count[0]
        fits = resampler.refit_in_order(streams)
        for j, seed_words in enumerate(streams.seed_words(self._purpose)):
            if fits.status[j] != OK:
                yield None
                continue
            y = fits.data.y[j]
            yield replicate_of(
                self._request,
                k,
                fits.take(np.array([j])),
                y=y if fits.data.trials is None else np.round(y * counts, 9),
                true_mean=resampler.fit.mu[0] * counts,
                rng=seeded_generator(seed_words),
                groups=groups,
            )

    def _calibrated(self, observed: dict[str, float], k: int, groups: WatchedGroups) -> Answer:
        """Put in the bootstrap's p-value, which ranks the test's own, or else its statistic."""
        single = self._request.single(k)
        try:
            resampler = with_special_draws(Resampler.of(single.fits))
        except InfeasibleTestError:
            return Answer(status=NO_DISTRIBUTION)
        by_pvalue = not np.isnan(observed["pvalue"])
        bound = _extremeness(observed, by_pvalue)
        test = self._test

        def drawing(tests: list[UserTest], streams: Streams) -> Iterator[dict[UserTest, Floats]]:
            for draw in self._draws(k, resampler, groups, streams):
                drawn = np.full(1, np.nan)
                if draw is not None:
                    with suppress(Exception, SystemExit):  # it is left out, as a failed fit is
                        drawn[0] = _extremeness(self._call(draw, k), by_pvalue)
                yield {test: drawn}

        count = count_draws({test: bound}, drawing, single, test.bootstrap, _DRAWS_AT_A_TIME)[test]
        if not count.usable or np.isnan(bound):
            return Answer(status=NO_USABLE_DRAWS)
        return Answer(observed | {"asymptotic_pvalue": observed["pvalue"], "pvalue": count.pvalue})
