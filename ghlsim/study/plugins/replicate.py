"""What a user's test is given."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import FitBatch, GlmData
from ghlsim.glm.model import FittedModel
from ghlsim.glm.sampling.streams import Streams
from ghlsim.gof.request import Request


class SampleData(Protocol):
    """What a user's test needs of the data behind a batch of fits."""

    @property
    def y(self) -> Floats: ...

    @property
    def expected_y(self) -> Floats | None: ...

    @property
    def data(self) -> GlmData: ...

    @property
    def columns(self) -> tuple[str, ...]: ...

    def frame(self, replicate: int) -> pd.DataFrame: ...


@dataclass(frozen=True, kw_only=True)
class SampleRequest(Request):
    """A study's request, which also has the data behind its fits."""

    sample: SampleData
    fitted_replicates: Ints  # those of the sample whose fits these are
    coefficients: Floats  # of the whole sample; for validation, those that made the predictions
    streams: Streams  # of the whole sample
    parameters: dict[str, Any]  # the scenario's
    # By a covariate's name, and the sample's replicate.
    cluster_codes: Callable[[str, int], Ints] | None

    def to_send(self) -> "SampleRequest":
        """Leave out what only our own tests use, which may be large or hold a generator."""
        return replace(self, _cache={}, cluster_codes=None)


class WatchedGroups:
    """The number of groups. A test that never looks at it has one result for every number."""

    def __init__(self, groups: int) -> None:
        self._groups = groups
        self.were_read = False

    def read(self) -> int:
        self.were_read = True
        return self._groups

    def __reduce__(self) -> tuple[Any, ...]:
        return WatchedGroups, (self.read(),)  # there is no watching a copy


@dataclass(frozen=True)
class Replicate:
    """One replicate's data and fit. The arrays are the test's own copies."""

    y: Floats  # for the binomial, the number of successes
    X: Floats  # (row, column)
    mu: Floats  # the fitted mean of y
    eta: Floats
    variance: Floats  # the fitted variance of y
    coefficients: Floats
    true_mean: Floats | None  # of y; None if a generator does not give it
    parameters: dict[str, Any]
    rng: np.random.Generator
    fit: FittedModel  # which ghlsim's own tests take
    _groups: WatchedGroups
    _make_frame: Callable[[], pd.DataFrame]

    @property
    def groups(self) -> int:
        return self._groups.read()

    @cached_property
    def data(self) -> pd.DataFrame:
        """The response and every covariate, fitted or not."""
        return self._make_frame()


def _frame(sample: SampleData, replicate: int, y: Floats) -> pd.DataFrame:
    frame = sample.frame(replicate)
    frame["y"] = y
    return frame


def replicate_of(
    request: SampleRequest,
    k: int,
    fit: FitBatch,
    *,
    y: Floats,
    true_mean: Floats | None,
    rng: np.random.Generator,
    groups: WatchedGroups,
) -> Replicate:
    """Describe a fit to the covariates of the request's kth replicate, and to this response."""
    in_sample = request.fitted_replicates[k]
    coefficients = request.coefficients[in_sample] if fit.held_out else fit.coefficients[0]
    return Replicate(
        y=y.copy(),
        X=request.sample.data.design[in_sample].T.copy(),
        mu=fit.mu[0] * fit.data.count[0],
        eta=fit.eta[0].copy(),
        variance=fit.variance[0] * fit.dispersion[0],
        coefficients=coefficients.copy(),
        true_mean=None if true_mean is None else true_mean.copy(),
        parameters=copy.deepcopy(request.parameters),
        rng=rng,
        fit=FittedModel(fit, ("none",) if fit.held_out else request.sample.columns),
        _groups=groups,
        _make_frame=partial(_frame, request.sample, in_sample, y),
    )
