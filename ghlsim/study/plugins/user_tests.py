"""Running a user's own test on one replicate at a time."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import GhlsimError, brief
from ghlsim.glm.model import FittedModel
from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.request import Request
from ghlsim.study.plugins.user_code import UserFunction, failure_status, seeded_generator


class SampleData(Protocol):
    """What a user's test needs of the data behind a batch of fits."""

    @property
    def y(self) -> Floats: ...

    @property
    def columns(self) -> tuple[str, ...]: ...

    def frame(self, replicate: int) -> pd.DataFrame: ...


@dataclass(frozen=True, kw_only=True)
class SampleRequest(Request):
    """A study's request, which also has the data behind its fits."""

    sample: SampleData
    fitted_replicates: Ints  # those of the sample whose fits these are
    streams: Streams  # of the whole sample


@dataclass(frozen=True)
class Replicate:
    """What a user's test is given. The arrays are its own copies."""

    y: Floats  # for the binomial, the number of successes
    X: Floats  # (row, column)
    mu: Floats  # the fitted mean of y
    eta: Floats
    variance: Floats  # the fitted variance of y
    coefficients: Floats
    groups: int
    rng: np.random.Generator
    fit: FittedModel  # which ghlsim's own tests take
    _make_frame: Callable[[], pd.DataFrame]

    @cached_property
    def data(self) -> pd.DataFrame:
        """The response and every covariate, fitted or not."""
        return self._make_frame()


def _replicate(request: SampleRequest, k: int, rng: np.random.Generator) -> Replicate:
    """Gather what a user's test is given for the request's kth fit."""
    sample = request.sample
    in_sample = request.fitted_replicates[k]
    fit = request.fits.take(np.array([k]))
    return Replicate(
        y=sample.y[in_sample].copy(),
        X=fit.data.design[0].T.copy(),
        mu=fit.mu[0] * fit.data.count[0],
        eta=fit.eta[0].copy(),
        variance=fit.variance[0] * fit.dispersion[0],
        coefficients=fit.coefficients[0].copy(),
        groups=request.groups,
        rng=rng,
        fit=FittedModel(fit, sample.columns),
        _make_frame=partial(sample.frame, in_sample),
    )


def _numbers_in(answer: Any) -> dict[str, float]:
    """Read the statistic, degrees of freedom and p-value, in whichever form a test gave them."""
    names = ("statistic", "df", "pvalue")
    if hasattr(answer, "pvalue"):
        given = {name: getattr(answer, name, None) for name in names}
    elif isinstance(answer, dict):
        given = {name: answer.get(name) for name in names}
    elif isinstance(answer, tuple) and len(answer) == 2:
        given = {"statistic": answer[0], "df": None, "pvalue": answer[1]}
    else:
        given = {"statistic": None, "df": None, "pvalue": answer}

    pvalue = np.asarray(given["pvalue"])
    is_one_number = pvalue.ndim == 0 and pvalue.dtype.kind in "fiu"
    if not is_one_number or not 0 <= pvalue <= 1:
        raise GhlsimError(
            "a test must return a p-value from 0 to 1, (statistic, p-value) or an object with "
            f".pvalue, not {brief(answer)}."
        )
    return {name: np.nan if value is None else float(value) for name, value in given.items()}


@dataclass(frozen=True)
class UserTest(BatchTest):
    fewest_groups = 1  # it is told their number, and may use any

    function: UserFunction
    options: str = "{}"  # its keyword arguments, in JSON so that the test can be hashed

    def compute(self, request: Request) -> Outcome:
        """Call the function on each fit. An exception becomes that replicate's status."""
        assert isinstance(request, SampleRequest)
        outcome = Outcome.blank(len(request.fits))
        seed_words = request.streams.seed_words(f"test {self.function.name}")
        with self.function.loaded() as function:
            for k, in_sample in enumerate(request.fitted_replicates):
                try:
                    replicate = _replicate(request, k, seeded_generator(seed_words[in_sample]))
                    answer = function(replicate, **json.loads(self.options))
                    for name, number in _numbers_in(answer).items():
                        outcome.columns[name][k] = number
                except (Exception, SystemExit) as error:
                    outcome.refuse(k, failure_status(error))
        return outcome
