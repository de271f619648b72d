"""The data and the fits of a batch of models of one shape.

Every fit and test works on a batch. A study's batch has many replicates, and a user's single fit is
a batch of one.

A curve is a variable that a model enters by several columns, as a spline or a polynomial. A test
that works along a covariate should work along such a variable, and not along its columns.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy.special import ndtri

from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.support.arrays import Bools, Floats, Ints, Texts

_LEVEL_OR_INDEX = re.compile(r"\[[^\]]*\](?=:|$)")
_QUOTED_NAME = re.compile(r"""Q\("([^"]*)"\)|Q\('([^']*)'\)|`([^`]*)`""")
_PLAIN_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*+(?!\(|\s*=[^=])")  # no function or keyword
_LEVEL = 0.01  # at which a test must be accurate, to be one of five in a combined test at 0.05


@dataclass(frozen=True)
class Curve:
    """A variable of a single fit, and the columns of the design that are made from it alone."""

    name: str
    columns: tuple[int, ...]
    values: Floats  # for each row

    def of_rows(self, rows: Ints | Bools) -> "Curve":
        return replace(self, values=self.values[rows])


def variables_in(column: str, known: Collection[str]) -> set[str]:
    """Find the variables that a column's name mentions, as `age` in `bs(age, df=4)[2]`."""
    if column in known:
        return {column}
    text = _LEVEL_OR_INDEX.sub("", column)
    mentioned = ["".join(groups) for groups in _QUOTED_NAME.findall(text)]
    mentioned += _PLAIN_NAME.findall(_QUOTED_NAME.sub("", text))
    return {name for name in mentioned if name in known}


def find_curves(
    columns: Sequence[str], known: Collection[str], numbers_of: Callable[[str], Floats | None]
) -> tuple[Curve, ...]:
    """Find the curves of a design that a formula made from the `known` variables.

    `numbers_of` gives a variable's value in each row, or None if it is not a number.
    """
    columns_of = defaultdict(list)
    for position, column in enumerate(columns):
        variables = variables_in(column, known)
        if len(variables) == 1 and not column.startswith("C("):
            columns_of[variables.pop()].append(position)

    curves = []
    for name, positions in columns_of.items():
        if len(positions) == 1:
            continue
        values = numbers_of(name)
        if values is not None and np.isfinite(values).all():
            curves.append(Curve(name, tuple(positions), values))
    return tuple(curves)


def repeated_view(values: Floats, replicates: int) -> Floats:
    """Show one replicate's array as that of many, without copying it. Nothing may write to it."""
    # np.broadcast_to would be read-only, for which numba compiles each kernel again.
    shape = (replicates, *values.shape[1:])
    strides = (0, *values.strides[1:])
    return as_strided(values, shape, strides)


def _is_repeated_view(values: NDArray[Any]) -> bool:
    return values.strides[0] == 0


def without_repeats(values: Floats) -> Floats:
    """Return the one replicate behind a `repeated_view`. Any other array is left whole."""
    if _is_repeated_view(values):
        return values[:1]
    return values


def _take_from_arrays(batch: Any, replicates: Ints | Bools | slice) -> dict[str, Any]:
    """Return the chosen replicates of each field of a dataclass that is an array."""
    taken = {}
    for field in fields(batch):
        values = getattr(batch, field.name)
        if not isinstance(values, np.ndarray):
            continue
        if _is_repeated_view(values):
            count = np.arange(len(values))[replicates].size
            taken[field.name] = repeated_view(values, count)
        else:
            taken[field.name] = values[replicates]
    return taken


def is_whole(values: Floats) -> Bools:
    """Say which values are whole, to within the rounding of a product in single precision."""
    tolerance = 2e-7 * np.maximum(np.abs(values), 0.5)
    return np.abs(values - np.rint(values)) <= tolerance


@dataclass(frozen=True)
class Estimation:
    """What a fit estimates besides its coefficients."""

    dispersion: Dispersion | Literal["deviance"] = None
    parameter: bool = False  # whether it estimates the family's own, such as alpha
    # Predictions have no design. They are held as an offset, beside one column of zeros.
    predictions: Literal["held out", "same rows"] | None = None
    zeros: str | None = None  # "inflated", "hurdle" or "truncated", in a `ZeroModelFit`
    constant_mean: bool = False  # whether all rows have one mean, as with only an intercept

    def estimates_dispersion(self, family: Family) -> bool:
        if self.dispersion is None:
            return not family.is_discrete
        return self.dispersion in ("estimated", "deviance")

    @property
    def has_default_or_unit_dispersion(self) -> bool:
        """For a discrete family, this says that the dispersion is 1."""
        return self.dispersion in (None, 1)


@dataclass(frozen=True)
class GlmData:
    """The data of a batch. Arrays are (replicate, row); None is an offset of 0 or weights of 1."""

    # (replicate, column, row). Replicates that share one, by a `repeated_view`, must also share
    # their trials and precisions.
    design: Floats
    y: Floats  # for the binomial, the proportion of successes
    offset: Floats | None = None
    frequency: Floats | None = None
    trials: Floats | None = None
    precision: Floats | None = None  # variance weights
    curves: tuple[Curve, ...] = ()  # of a user's fit, and of the draws that share its design
    # Each row's cluster, in a batch of one. With these, only the mean is tested.
    clusters: Ints | None = None
    cluster_labels: Any = None  # the user's, as a pandas Index

    def of_rows(self, rows: Bools) -> "GlmData":
        """Return some of the rows of each replicate."""
        arrays = {}
        for field in fields(self):
            values = getattr(self, field.name)
            if isinstance(values, np.ndarray):
                arrays[field.name] = np.ascontiguousarray(values[..., rows])
        curves = tuple(curve.of_rows(rows) for curve in self.curves)
        return replace(self, **arrays, curves=curves)

    def take(self, replicates: Ints | Bools | slice) -> "GlmData":
        """Return the data of some of the replicates."""
        return replace(self, **_take_from_arrays(self, replicates))

    @cached_property
    def frequency_or_ones(self) -> Floats:
        return np.ones(self.y.shape) if self.frequency is None else self.frequency

    @property
    def trials_or_one(self) -> Floats | float:
        return 1.0 if self.trials is None else self.trials

    @property
    def precision_or_one(self) -> Floats | float:
        return 1.0 if self.precision is None else self.precision

    @cached_property
    def count(self) -> Floats:
        """How many observations each row stands for. Each binomial trial counts as one."""
        if self.trials is None:
            return self.frequency_or_ones
        return self.frequency_or_ones * self.trials

    @cached_property
    def weight(self) -> Floats:
        """Each row's weight in the likelihood."""
        if self.precision is None:
            return self.count
        return self.count * self.precision

    @property
    def has_whole_responses(self) -> bool:
        """Whether the responses are counts, or counts divided by their weights."""
        totals = self.y * self.trials_or_one
        if is_whole(totals).all():
            return True
        return self.precision is not None and bool(is_whole(totals * self.precision).all())

    def may_have_sampling_weights(self, family: Family) -> bool:
        """Say whether there are frequencies, or weights on responses that are all 0 or 1."""
        if self.frequency is not None:
            return True
        if self.trials is None and self.precision is None:
            return False
        return family.has_trials and bool(((self.y == 0) | (self.y == 1)).all())

    def weighted(self, values: Floats) -> Floats:
        """Multiply each row's value by the row's weight."""
        if self.frequency is None and self.trials is None and self.precision is None:
            return values
        return values * self.weight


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
    information_root: Floats  # the information's lower Cholesky factor, in that basis
    eta: Floats  # the linear predictor, with any offset
    mu: Floats  # the fitted mean
    slope: Floats  # dμ/dη, times the row's weight
    variance: Floats  # V(μ), times the row's weight
    dispersion: Floats
    residual_df: Floats

    def __len__(self) -> int:
        return len(self.status)

    def take(self, replicates: Ints | Bools | slice) -> "FitBatch":
        """Return the fits of some of the replicates."""
        return replace(
            self,
            data=self.data.take(replicates),
            family=self.family.take(replicates),
            **_take_from_arrays(self, replicates),
        )

    @property
    def description(self) -> str:
        return str(self.family)

    @property
    def coefficient_count(self) -> int:
        """How many a single fit has estimated."""
        return int(self.kept.sum())

    @property
    def unit_variance(self) -> Floats:
        """V(μ), without the row's weight."""
        return self.family.variance(self.mu)

    @property
    def dispersion_estimated(self) -> bool:
        return self.estimation.estimates_dispersion(self.family)

    @property
    def held_out(self) -> bool:
        return self.estimation.predictions == "held out"

    @property
    def independent_trials(self) -> bool:
        """Whether each binomial trial is an independent observation, with no overdispersion."""
        return self.family.has_trials and self.estimation.has_default_or_unit_dispersion

    @cached_property
    def residual(self) -> Floats:
        """y − μ, times the row's weight."""
        return self.data.weighted(self.data.y - self.mu)

    @cached_property
    def squared_residual(self) -> Floats:
        """Each row's sum of the squared residuals of its independent observations."""
        data = self.data
        if self.independent_trials and data.trials is not None:
            # A success has the residual 1 − μ, and a failure −μ.
            mean_square = data.y * (1 - self.mu) ** 2 + (1 - data.y) * self.mu**2
            return mean_square * data.weight * data.precision_or_one
        if data.frequency is None:
            return self.residual**2
        return self.residual**2 / np.where(data.frequency > 0, data.frequency, 1)

    def whitened_basis(self, root_weight: Floats) -> Floats:
        """Return an orthonormal basis of diag(root_weight) X, given the roots of IRLS's weights."""
        directions = np.linalg.inv(self.information_root) @ without_repeats(self.basis)
        directions *= root_weight[:, None]
        return directions

    @cached_property
    def mu_order(self) -> Ints:
        return np.argsort(self.mu, axis=-1)

    @cached_property
    def eta_order(self) -> Ints:
        return np.argsort(self.eta, axis=-1)


class SampleShape(NamedTuple):
    standardised: Floats  # the values, with mean 0 and variance 1
    skewness: Floats  # these two keep the last axis, with a length of 1
    excess_kurtosis: Floats


def shape_of(values: Floats, frequency: Floats) -> SampleShape:
    """Describe each sample along the last axis, in which a value comes `frequency` times."""
    chances = frequency / frequency.sum(axis=-1, keepdims=True)

    def average(of: Floats) -> Floats:
        return (chances * of).sum(axis=-1, keepdims=True)

    centred = values - average(values)
    standardised = centred / np.sqrt(average(centred**2))
    squares = standardised**2
    return SampleShape(standardised, average(squares * standardised), average(squares**2) - 3)


def normal_tail_error(skewness: Floats, kurtosis: Floats, tests: Ints | int) -> Floats:
    """Gauge by what share the normal tail is too small, at the critical value for so many tests.

    These are the leading terms of Cramér's series for large deviations, over both tails.
    """
    z = -ndtri(_LEVEL / 2 / tests)
    return (skewness * z**3 / 6) ** 2 / 2 + kurtosis * z**4 / 24
