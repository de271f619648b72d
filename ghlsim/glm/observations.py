"""A user's rows, and what their weights mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.errors import InfeasibleTestError, abridged
from ghlsim.glm.batch import Estimation, GlmData, is_whole
from ghlsim.glm.families.base import Family

_BY_ROW = ("design", "y", "offset", "frequency", "trials", "precision")


@dataclass(frozen=True)
class Observations:
    """Weights are 1 where they are None."""

    design: Floats  # (row, column)
    y: Floats  # for the binomial, the proportion of successes
    columns: Sequence[str]
    offset: Floats | None = None
    frequency: Floats | None = None
    trials: Floats | None = None
    precision: Floats | None = None
    event: str | None = None  # what counts as a success, where that is not plain
    numbers: Ints | None = None  # of the rows in a file; otherwise errors count them from 0

    def only(self, kept: Bools) -> "Observations":
        if kept.all():
            return self
        arrays = {name: x[kept] for name in _BY_ROW if (x := getattr(self, name)) is not None}
        return replace(self, **arrays, numbers=self._numbers[kept])

    @property
    def _numbers(self) -> Ints:
        return np.arange(len(self.y)) if self.numbers is None else self.numbers

    def named(self, rows: Bools) -> str:
        return f"{'row' if rows.sum() == 1 else 'rows'} {abridged(self._numbers[rows])}"

    @property
    def weighted_rows(self) -> Bools:
        """Those whose weights are not 0."""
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


def _as_meant(data: GlmData, family: Family) -> GlmData:
    """Recognise the ways of writing counts over their denominators."""
    alone = data.trials is None and data.precision is None
    if family.is_discrete and alone and data.frequency is not None and not is_whole(data.y).all():
        as_precision = replace(data, frequency=None, precision=data.frequency)
        data = as_precision if as_precision.has_whole_responses else data
    weights = data.precision if family.has_trials and data.trials is None else None
    if weights is not None and is_whole(weights).all() and data.has_whole_responses:
        data = replace(data, trials=np.rint(weights), precision=None)
    denominators = data.precision if data.trials is None else data.trials
    if (
        family.is_discrete
        and denominators is not None
        and is_whole(totals := data.y * denominators).all()
    ):
        data = replace(data, y=np.rint(totals) / denominators)  # undoes single precision
    return data


def as_batch(rows: Observations, family: Family) -> tuple[GlmData, tuple[str, ...]]:
    """With the columns' names. Constant columns go first, so that aliasing spares them."""
    design = rows.design
    if not design.size:
        raise InfeasibleTestError("the model has no rows with a positive weight, or no columns.")
    if (outside := ~family.allows_response(rows.y)).any():
        raise InfeasibleTestError(
            f"a {family.name} response must be {family.response_range}, but there is "
            f"{abridged(np.unique(rows.y[outside]))} in {rows.named(outside)}."
        )
    constant = [np.ptp(column[:100]) == 0 and np.ptp(column) == 0 for column in design.T]
    order = np.argsort(np.logical_not(constant), kind="stable")
    if (np.diff(order) < 0).any():
        design = design[:, order]

    def row(values: Floats | None, default: float) -> Floats | None:
        if values is None or (values == default).all():
            return None
        return np.require(values, float, ["C", "W"])[None]

    weights = (row(values, 1) for values in (rows.frequency, rows.trials, rows.precision))
    y = np.require(rows.y, float, ["C", "W"])[None]
    data = _as_meant(GlmData(design.T[None], y, row(rows.offset, 0), *weights), family)
    for name, counts in [("frequency weights", data.frequency), ("numbers of trials", data.trials)]:
        if counts is not None and not is_whole(counts).all():
            raise InfeasibleTestError(
                f"the {name} must be whole numbers, as they count observations. Give exposures or "
                "precisions as ",
                Option("var_weights"),
                ". The tests are not valid with sampling weights.",
            )
    return data, tuple(rows.columns[k] for k in order)


def response_cautions(data: GlmData, family: Family, estimation: Estimation) -> list[str]:
    if not family.is_discrete:
        return []
    whole, cautions = data.has_whole_responses, list[str]()
    if not whole and data.frequency is not None:
        cautions.append(
            Message(
                "Each row is taken as several identical observations. If its weight is its trials "
                "or exposure instead, the p-value is far too small: give it as ",
                Option("var_weights"),
                ".",
            )
        )
    if estimation.dispersion not in (None, 1):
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
            "Variance weights do not suit a binomial response, whose mean fixes its variance."
        )
    return cautions
