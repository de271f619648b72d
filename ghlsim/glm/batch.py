"""The data and the fits of a batch of models of one shape."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ghlsim.array_types import Bools, Floats, Ints, Texts
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.kernels.sorting import sort_order

Batch = TypeVar("Batch", "GlmData", "FitBatch")


def shared(values: Floats, replicates: int) -> Floats:
    """One replicate's array as that of many, without copies. Nothing may write to it."""
    # np.broadcast_to would be read-only, for which numba compiles each kernel again.
    return as_strided(values, (replicates, *values.shape[1:]), (0, *values.strides[1:]))


def distinct(values: Floats) -> Floats:
    """A `shared` array's one replicate, as kernels take it. Any other array is left whole."""
    return values[:1] if values.strides[0] == 0 else values


def _some(values: Any, replicates: Ints | Bools | slice) -> Any:
    if values.strides[0] == 0:
        return shared(values, np.arange(len(values))[replicates].size)
    return values[replicates]


def take(batch: Batch, replicates: Ints | Bools | slice) -> Batch:
    """Some of a batch's replicates."""
    parts = {field.name: getattr(batch, field.name) for field in fields(batch)}
    changes: dict[str, Any] = {
        name: take(part, replicates) if isinstance(part, GlmData) else _some(part, replicates)
        for name, part in parts.items()
        if isinstance(part, GlmData | np.ndarray)
    }
    if isinstance(batch, FitBatch):
        changes["family"] = batch.family.take(replicates)
    return replace(batch, **changes)


def is_whole(values: Floats) -> Bools:
    """To within the rounding of a product in single precision."""
    return np.abs(values - np.rint(values)) <= 2e-7 * np.maximum(np.abs(values), 0.5)


@dataclass(frozen=True)
class Estimation:
    """What a fit estimates besides its coefficients."""

    dispersion: Dispersion | Literal["deviance"] = None
    parameter: bool = False  # the family's own
    # Predictions have no design. They are held as an offset, beside one column of zeros.
    predictions: Literal["held out", "same rows"] | None = None

    def estimates_dispersion(self, family: Family) -> bool:
        by_default = self.dispersion is None and not family.is_discrete
        return by_default or isinstance(self.dispersion, str)


@dataclass(frozen=True)
class GlmData:
    """Arrays are (replicate, row); None stands for an offset of 0 or weights of 1."""

    design: Floats  # (replicate, column, row); if it is `shared`, only frequencies may differ
    y: Floats  # for the binomial, the proportion of successes
    offset: Floats | None = None
    frequency: Floats | None = None
    trials: Floats | None = None
    precision: Floats | None = None  # variance weights

    @cached_property
    def count(self) -> Floats:
        """How many observations each row stands for."""
        count = np.ones(self.y.shape) if self.frequency is None else self.frequency
        return count if self.trials is None else count * self.trials

    @cached_property
    def weight(self) -> Floats:
        """Each row's weight in the likelihood."""
        return self.count if self.precision is None else self.count * self.precision

    @property
    def has_whole_responses(self) -> bool:
        """Whether they are counts, or counts divided by their weights."""
        totals = self.y if self.trials is None else self.y * self.trials
        if is_whole(totals).all():
            return True
        return self.precision is not None and bool(is_whole(totals * self.precision).all())

    def weighted(self, values: Floats) -> Floats:
        unweighted = self.frequency is None and self.trials is None and self.precision is None
        return values if unweighted else values * self.weight


@dataclass(frozen=True)
class FitBatch:
    """What the tests need of each fit. Values mean nothing where the status is not OK.

    A row's residual, slope and variance are totals over the observations that it stands for.
    The variance and the information leave out the dispersion.
    """

    data: GlmData
    family: Family  # with its parameter as fitted
    estimation: Estimation
    status: Texts
    coefficients: Floats  # 0 for an aliased column
    kept: Bools  # the columns that are not aliased
    basis: Floats  # orthonormal, spanning the design; zeros in place of an aliased column
    information_root: Floats  # the lower Cholesky factor, in that basis
    eta: Floats
    mu: Floats
    slope: Floats
    variance: Floats
    dispersion: Floats
    residual_df: Floats

    def __len__(self) -> int:
        return len(self.status)

    @property
    def dispersion_estimated(self) -> bool:
        return self.estimation.estimates_dispersion(self.family)

    @property
    def held_out(self) -> bool:
        return self.estimation.predictions == "held out"

    @property
    def independent_trials(self) -> bool:
        return self.family.has_trials and self.estimation.dispersion in (None, 1)

    @cached_property
    def residual(self) -> Floats:
        return self.data.weighted(self.data.y - self.mu)

    @cached_property
    def squared_residual(self) -> Floats:
        """Summed over the independent observations in each row."""
        data = self.data
        if self.independent_trials and data.trials is not None:
            squares = data.y * (1 - self.mu) ** 2 + (1 - data.y) * self.mu**2
            return squares * data.weight * (1 if data.precision is None else data.precision)
        if data.frequency is None:
            return self.residual**2
        return self.residual**2 / np.where(data.frequency > 0, data.frequency, 1)

    @cached_property
    def mu_order(self) -> Ints:
        return sort_order(self.mu)

    @cached_property
    def eta_order(self) -> Ints:
        return sort_order(self.eta)
