"""A user's rows, and what their weights mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ghlsim.errors import InfeasibleTestError, Message, Option, abridged
from ghlsim.glm.batch import Curve, Estimation, GlmData, is_whole
from ghlsim.glm.families.base import Family
from ghlsim.support.arrays import Bools, Floats, Ints

_BY_ROW = ("design", "y", "offset", "frequency", "trials", "precision")


@dataclass(frozen=True)
class Observations:
    """A user's rows, before they are checked. Weights are 1 where they are None."""

    design: Floats  # (row, column)
    y: Floats  # for the binomial, the proportion of successes
    columns: Sequence[str]
    offset: Floats | None = None
    frequency: Floats | None = None
    trials: Floats | None = None
    precision: Floats | None = None
    event: str | None = None  # what counts as a success, where that is not plain
    numbers: Ints | None = None  # of the rows in a file; otherwise errors count them from 0
    labels: pd.Index | None = None  # the user's own, for the rows that a diagnosis names
    curves: tuple[Curve, ...] = ()
    filters: tuple[Bools, ...] = ()  # which rows were kept, at each step that dropped some
    mean_only: bool = False  # whether the variance is left untested, so that any weights will do

    def only(self, kept: Bools) -> "Observations":
        """Return some of the rows. They keep their numbers, for messages."""
        if kept.all():
            return self
        arrays = {}
        for name in _BY_ROW:
            values = getattr(self, name)
            if values is not None:
                arrays[name] = values[kept]
        return replace(
            self,
            **arrays,
            numbers=self._numbers[kept],
            labels=None if self.labels is None else self.labels[kept],
            filters=(*self.filters, kept),
            curves=tuple(curve.of_rows(kept) for curve in self.curves),
        )

    @property
    def labels_or_numbers(self) -> pd.Index:
        if self.labels is None:
            return pd.Index(self._numbers)
        return self.labels

    @property
    def _numbers(self) -> Ints:
        return np.arange(len(self.y)) if self.numbers is None else self.numbers

    def named(self, rows: Bools) -> str:
        """Name some rows for a message, as in "rows 3, 17"."""
        noun = "row" if rows.sum() == 1 else "rows"
        return f"{noun} {abridged(self._numbers[rows])}"

    @property
    def weighted_rows(self) -> Bools:
        """Which rows have no weight of 0. A negative or missing weight is an error."""
        present = np.ones(len(self.y), bool)
        for name, weights in [
            ("frequency weights", self.frequency),
            ("numbers of trials", self.trials),
            ("variance weights", self.precision),
        ]:
            if weights is not None:
                if not (np.isfinite(weights) & (weights >= 0)).all():
                    raise InfeasibleTestError(f"the {name} must be finite and 0 or more.")
                present &= weights > 0
        return present


def _recognise_denominators(data: GlmData, family: Family) -> GlmData:
    """Recognise the ways in which users write counts over their trials or exposures."""
    if not family.is_discrete:
        return data

    # Rates whose denominators were given as frequency weights.
    only_frequencies = data.frequency is not None and data.trials is None and data.precision is None
    if only_frequencies and not is_whole(data.y).all():
        as_precision = replace(data, frequency=None, precision=data.frequency)
        if as_precision.has_whole_responses:
            data = as_precision

    # Proportions whose numbers of trials were given as variance weights.
    weights = data.precision
    lacks_trials = family.has_trials and data.trials is None
    if (
        lacks_trials
        and weights is not None
        and is_whole(weights).all()
        and data.has_whole_responses
    ):
        data = replace(data, trials=np.rint(weights), precision=None)

    # Ratios that were rounded to single precision are made exact again.
    denominators = data.precision if data.trials is None else data.trials
    if denominators is not None:
        totals = data.y * denominators
        if is_whole(totals).all():
            data = replace(data, y=np.rint(totals) / denominators)
    return data


def _is_constant(column: Floats) -> bool:
    # The first rows settle it for most columns, which spares a pass over a long design.
    return bool(np.ptp(column[:100]) == 0 and np.ptp(column) == 0)


def _as_batch_of_one(values: Floats) -> Floats:
    """Give the values a first axis of length 1, in the layout that kernels take."""
    return np.require(values, dtype=float, requirements=["C", "W"])[None]


def _unless_all(values: Floats | None, default: float) -> Floats | None:
    if values is None or (values == default).all():
        return None
    return _as_batch_of_one(values)


def _require_whole(name: str, counts: Floats | None) -> None:
    if counts is not None and not is_whole(counts).all():
        raise InfeasibleTestError(
            f"the {name} must be whole numbers, as they count observations. Give exposures or "
            "precisions as ",
            Option("var_weights"),
            ". With sampling weights, test the mean alone with ",
            Option("robust", True),
            ".",
        )


def as_batch(rows: Observations, family: Family) -> tuple[GlmData, tuple[str, ...]]:
    """Check the rows, and return them as a batch of one, with the names of its columns."""
    design = rows.design
    if not design.size:
        raise InfeasibleTestError("the model has no rows with a positive weight, or no columns.")
    outside = ~family.allows_response(rows.y)
    if outside.any():
        raise InfeasibleTestError(
            f"a {family.name} response must be {family.response_range}, but there is "
            f"{abridged(np.unique(rows.y[outside]))} in {rows.named(outside)}."
        )

    # Constant columns go first, so that the intercept is never the column that is aliased.
    varies = [not _is_constant(column) for column in design.T]
    order = np.argsort(varies, kind="stable")
    if (np.diff(order) < 0).any():
        design = design[:, order]
    new_position = np.argsort(order)
    curves = tuple(
        replace(curve, columns=tuple(int(new_position[k]) for k in curve.columns))
        for curve in rows.curves
    )

    data = GlmData(
        design=design.T[None],
        y=_as_batch_of_one(rows.y),
        offset=_unless_all(rows.offset, default=0),
        frequency=_unless_all(rows.frequency, default=1),
        trials=_unless_all(rows.trials, default=1),
        precision=_unless_all(rows.precision, default=1),
        curves=curves,
    )
    data = _recognise_denominators(data, family)
    if rows.mean_only and data.frequency is not None:
        data = replace(data, frequency=data.frequency / data.frequency.mean())  # as many as rows
    else:
        _require_whole("frequency weights", data.frequency)
    _require_whole("numbers of trials", data.trials)
    return data, tuple(rows.columns[k] for k in order)


def response_cautions(data: GlmData, family: Family, estimation: Estimation) -> list[str]:
    """Warn of counts or proportions that are not whole, and refuse those that cannot be tested."""
    if not family.is_discrete:
        return []
    whole = data.has_whole_responses
    cautions: list[str] = []
    if not whole and data.frequency is not None:
        cautions.append(
            Message(
                "Each row is taken as several identical observations. If its weight is its trials "
                "or exposure instead, the p-value is far too small: give it as ",
                Option("var_weights"),
                ".",
            )
        )
    if not estimation.has_default_or_unit_dispersion:
        return cautions
    if not whole and family.has_trials:
        raise InfeasibleTestError(
            "the binomial responses are not whole numbers of successes. Give the numbers of "
            "trials, with the proportions unrounded, as ",
            Option("var_weights"),
            ". If they are rounded, or there are no trials, also give ",
            Option("dispersion", "estimated"),
            ".",
        )
    if not whole:
        cautions.append(
            "The responses are not whole numbers, so the family's variance may not hold. "
            "Use counts with an exposure, or estimate the dispersion."
        )
    elif data.precision is not None and family.has_trials:
        cautions.append(
            Message(
                "Variance weights do not suit a binomial response, whose mean fixes its variance. "
                "With sampling weights, use ",
                Option("robust", True),
                ".",
            )
        )
    return cautions
