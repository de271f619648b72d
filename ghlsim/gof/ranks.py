"""The covariates that `shape` and `spread` work along, and their ranks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.glm.batch import FitBatch, without_repeats
from ghlsim.glm.curves import Curve
from ghlsim.kernels.sorting import sort_order


@dataclass(frozen=True)
class ModelCovariate:
    """A column of the design, or the variable behind the columns of a curve.

    Its arrays are (replicate, row), with a single replicate where all share the design.
    """

    values: Floats
    column: int  # the first, for a curve
    curve: Curve | None
    is_in_model: Bools  # for each replicate; an aliased column is not

    def name(self, columns: Sequence[str]) -> str:
        if self.curve is None:
            return columns[self.column]
        return self.curve.name


@dataclass(frozen=True)
class RankedCovariate:
    covariate: ModelCovariate
    quantiles: Floats  # (midrank − ½) / n, among the observations that the rows stand for
    distinct_values: Ints  # for each replicate


def _covariates(fits: FitBatch) -> list[ModelCovariate]:
    """List the covariates that are not constant."""
    design = without_repeats(fits.data.design)
    curve_of = {column: curve for curve in fits.data.curves for column in curve.columns}
    covariates = []
    for column in range(design.shape[1]):
        curve = curve_of.get(column)
        if curve is None:
            values = np.ascontiguousarray(design[:, column])
            is_in_model = fits.kept[:, column]
        elif column == min(curve.columns):
            values = np.array(curve.values, ndmin=2)
            is_in_model = np.asarray(fits.kept[:, curve.columns].any(axis=-1))
        else:
            continue
        if np.ptp(values, axis=-1).any():
            covariates.append(ModelCovariate(values, column, curve, is_in_model))
    return covariates


def _ranked(covariate: ModelCovariate, count: Floats) -> RankedCovariate:
    """Rank rows that each stand for `count` observations. Tied rows share their mean rank."""
    order = sort_order(covariate.values)
    ascending = np.sort(covariate.values, axis=-1)  # which is quicker than looking them up
    ends_tie = np.ones(order.shape, bool)
    ends_tie[:, :-1] = ascending[:, 1:] > ascending[:, :-1]
    starts_tie = np.roll(ends_tie, 1, axis=-1)

    sorted_count = count
    if (count != 1).any():
        sorted_count = np.take_along_axis(count, order, axis=-1)
    up_to = np.cumsum(sorted_count, axis=-1)
    below = up_to - sorted_count
    total = up_to[:, -1:]
    if not ends_tie.all():  # the first and the last row of a tie set its bounds
        below = np.maximum.accumulate(np.where(starts_tie, below, 0), axis=-1)
        ends_backwards = np.where(ends_tie, up_to, total)[:, ::-1]
        up_to = np.minimum.accumulate(ends_backwards, axis=-1)[:, ::-1]

    quantiles = np.empty((max(len(order), len(count)), order.shape[1]))
    np.put_along_axis(quantiles, order, (below + up_to) / (2 * total), axis=-1)
    return RankedCovariate(covariate, quantiles, distinct_values=ends_tie.sum(axis=-1))


def ranked_covariates(fits: FitBatch) -> list[RankedCovariate]:
    """Rank each covariate. A binomial trial is an observation, so grouping rows changes nothing."""
    count = fits.data.count
    if (count == count[:1]).all():
        count = count[:1]
    return [_ranked(covariate, count) for covariate in _covariates(fits)]
