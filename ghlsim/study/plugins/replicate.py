"""What a user's test is given, and reading what it returns."""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ghlsim.errors import GhlsimError, brief
from ghlsim.glm.batch import FitBatch, GlmData
from ghlsim.glm.estimates.covariance import coefficients_of
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.glm.user.model import FittedModel
from ghlsim.gof.request import Request
from ghlsim.support.arrays import Floats, Ints

MOST_FURTHER_NUMBERS = 50
_USUAL = ("statistic", "df", "pvalue")
# The columns that a table of replicates has of its own. A test's number of such a name gets "own_".
_TAKEN = re.compile(
    "setting|scenario|n|groups|replicate|test|status|groups_used|observed_only|percentile"
    "|asymptotic_pvalue|warned|adjusted_.*|critical_pvalue"
)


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
    training: FitBatch | None  # for validation: the whole sample's fits that made the predictions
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
    _estimated: FitBatch  # the fit that has the coefficients
    _groups: WatchedGroups
    _make_frame: Callable[[], pd.DataFrame]

    @property
    def groups(self) -> int:
        return self._groups.read()

    @cached_property
    def covariance(self) -> Floats:
        """That of the coefficients, as the model has it."""
        size = len(self.coefficients)
        if self._estimated.held_out:  # predictions were given, and nothing was estimated
            return np.full((size, size), np.nan)
        return coefficients_of(self._estimated).covariance[0, :size, :size]

    @property
    def se(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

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
    estimated = fit if request.training is None else request.training.take(np.array([in_sample]))
    return Replicate(
        y=y.copy(),
        X=request.sample.data.design[in_sample].T.copy(),
        mu=fit.mu[0] * fit.data.count[0],
        eta=fit.eta[0].copy(),
        variance=fit.variance[0] * fit.dispersion[0],
        coefficients=estimated.coefficients[0].copy(),
        true_mean=None if true_mean is None else true_mean.copy(),
        parameters=copy.deepcopy(request.parameters),
        rng=rng,
        fit=FittedModel(fit, ("none",) if fit.held_out else request.sample.columns),
        _estimated=estimated,
        _groups=groups,
        _make_frame=partial(_frame, request.sample, in_sample, y),
    )


@dataclass
class Answer:
    """One replicate's result."""

    numbers: dict[str, float] = field(default_factory=dict)  # by the columns that store them
    status: str = OK
    read_groups: bool = False
    warnings: list[str] = field(default_factory=list)


def _is_one_number(value: Any, kinds: str = "fiu") -> bool:
    is_scalar = np.isscalar(value) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return is_scalar and np.asarray(value).dtype.kind in kinds


def _named_values(returned: Any) -> dict[Any, Any]:
    if isinstance(returned, dict):
        return returned
    if isinstance(returned, SimpleNamespace):
        return vars(returned)
    if hasattr(returned, "pvalue"):
        values = returned._asdict() if hasattr(returned, "_asdict") else {}
        return values | {name: getattr(returned, name, None) for name in _USUAL}
    if isinstance(returned, tuple) and len(returned) == 2:
        return {"statistic": returned[0], "pvalue": returned[1]}
    return {"pvalue": returned}


def _further_numbers(values: dict[Any, Any]) -> dict[str, float]:
    numbers = {}
    for key, value in values.items():
        if key not in _USUAL and _is_one_number(value, kinds="fiub"):
            name = str(key)
            numbers[f"own_{name}" if _TAKEN.fullmatch(name) else name] = float(value)
    if len(numbers) > MOST_FURTHER_NUMBERS:
        raise GhlsimError(f"a test may return up to {MOST_FURTHER_NUMBERS} further numbers.")
    return numbers


def numbers_in(returned: Any, needs_pvalue: bool) -> dict[str, float]:
    """Return the statistic, degrees of freedom, p-value and any further numbers, by name."""
    values = _named_values(returned)
    pvalue = values.get("pvalue")
    is_a_pvalue = _is_one_number(pvalue) and 0 <= pvalue <= 1  # type: ignore[operator]
    is_only_a_statistic = pvalue is None and _is_one_number(values.get("statistic"))
    if not is_a_pvalue and (needs_pvalue or not is_only_a_statistic):
        raise GhlsimError(
            "a test must return a p-value from 0 to 1, (statistic, p-value) or an object with "
            f".pvalue, not {brief(returned)}. With a bootstrap, {{'statistic': value}} will do. "
            "A function that returns estimates belongs under 'fits'."
        )
    usual = {name: np.nan if values.get(name) is None else float(values[name]) for name in _USUAL}
    return usual | _further_numbers(values)
