"""Running a user's own test on one replicate at a time."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Ints
from ghlsim.errors import GhlsimError, brief
from ghlsim.glm.batch import take
from ghlsim.glm.families.base import Family
from ghlsim.glm.model import FittedModel
from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.definition import BatchTest, Request
from ghlsim.gof.outcome import Outcome
from ghlsim.study.generate.samples import Sample
from ghlsim.study.plugins import user_code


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
    _source: tuple[Sample, int]

    @cached_property
    def data(self) -> pd.DataFrame:
        """The response and every covariate, fitted or not."""
        return self._source[0].frame(self._source[1])


def _replicate(
    sample: Sample, row: int, model: FittedModel, groups: int, rng: np.random.Generator
) -> Replicate:
    fits = model.fits
    return Replicate(
        y=sample.y[row].copy(),
        X=fits.data.design[0].T.copy(),
        mu=fits.mu[0] * fits.data.count[0],
        eta=fits.eta[0].copy(),
        variance=fits.variance[0] * fits.dispersion[0],
        coefficients=fits.coefficients[0].copy(),
        groups=groups,
        rng=rng,
        fit=model,
        _source=(sample, row),
    )


def _numbers(answer: Any) -> tuple[float, float, float]:
    """The statistic, degrees of freedom and p-value in whichever form the test returned them."""
    parts: list[Any]
    if hasattr(answer, "pvalue"):
        parts = [getattr(answer, name, None) for name in ("statistic", "df", "pvalue")]
    elif isinstance(answer, dict):
        parts = [answer.get(name) for name in ("statistic", "df", "pvalue")]
    elif isinstance(answer, tuple) and len(answer) == 2:
        parts = [answer[0], None, answer[1]]
    else:
        parts = [None, None, answer]
    pvalue = np.asarray(parts[2])
    if pvalue.ndim or pvalue.dtype.kind not in "fiu" or not 0 <= pvalue <= 1:
        raise GhlsimError(
            "a test must return a p-value from 0 to 1, (statistic, p-value) or an object with "
            f".pvalue, not {brief(answer)}."
        )
    statistic, df = (np.nan if part is None else float(part) for part in parts[:2])
    return statistic, df, float(pvalue)


@dataclass(frozen=True, kw_only=True)
class SampleRequest(Request):
    """A study's request, which also has the data behind its fits."""

    sample: Sample
    rows: Ints  # the sample's replicates whose fits these are
    streams: Streams  # of the whole sample


@dataclass(frozen=True)
class UserTest(BatchTest):
    fewest_groups = 1  # it is told their number, and may use any
    most_in_chunk = 100

    function: user_code.UserFunction
    options: str = "{}"  # its keyword arguments, in JSON so that the test can be hashed

    def identity(self, family: Family) -> dict[str, Any]:
        return asdict(self.function) | ({} if self.options == "{}" else {"options": self.options})

    def compute(self, request: Request) -> Outcome:
        """An exception becomes that replicate's status."""
        assert isinstance(request, SampleRequest)
        outcome, sample = Outcome.blank(len(request.rows)), request.sample
        words = request.streams.words(f"test {self.function.name}")
        with self.function.loaded() as test:
            for r, row in enumerate(request.rows):
                model = FittedModel(take(request.fits, np.array([r])), sample.columns)
                try:
                    rng = user_code.seeded(words[row])
                    replicate = _replicate(sample, row, model, request.groups, rng)
                    answer = test(replicate, **json.loads(self.options))
                    outcome.statistic[r], outcome.df[r], outcome.pvalue[r] = _numbers(answer)
                except (Exception, SystemExit) as error:
                    outcome.refuse(r, user_code.failure(error))
        return outcome
