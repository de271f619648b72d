"""Maximising the likelihoods of a batch of count models by Newton's method, and naming failures.

Each replicate takes its own steps and stops on its own, as in the fitter of GLMs.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.glm.status import BAD_DATA, NO_RESIDUAL_DF, NOT_CONVERGED, OK, SEPARATED
from ghlsim.glm.zero_models.count_model import PARTS_WITH_TERMS, ModelPart
from ghlsim.glm.zero_models.probabilities import (
    ALPHA,
    COUNT,
    ZERO,
    ZERO_ALPHA,
    CountDistribution,
    Predictors,
)
from ghlsim.support.arrays import Bools, Floats, Ints, Texts

NO_ZEROS = "no count is zero"
NO_INFLATION = "no zero inflation"
SEPARATED_ZEROS = "separation in the zero part"
NO_OVERDISPERSION = "alpha is zero"
UNBOUNDED_ALPHA = "alpha is infinite"
UNKNOWN_ZERO_ALPHA = "the zero part's alpha has no estimate"
_GOES_ON = ""
_LEAST_OVERDISPERSION = 1e-4  # alpha times the largest mean
_LARGEST_ALPHA = 1e4
_CERTAIN = 30  # a predictor of this size gives a chance of 0 or 1, but for rounding
_MOST_STEPS = 200
_MOST_HALVINGS = 30
_NUDGE = 1e-5  # of a predictor, for the second derivatives
_LONGEST_STEP = 3.0  # in any row's predictor, unless that is already large
# A step's gain is its squared length in standard errors, or twice what it adds to the likelihood.
_CONVERGED_GAIN = 1e-12
_NEGLIGIBLE_GAIN = 1e-7
_STILL_MOVING = 0.02  # a predictor that moves so far for a negligible gain is running off


def _taken(arrays: dict[str, Floats], replicates: Ints | int) -> dict[str, Floats]:
    return {part: values[replicates] for part, values in arrays.items()}


@dataclass(frozen=True)
class CountBatch:
    """Models of one shape, each at some predictors. Every array starts with the replicate."""

    distribution: CountDistribution
    bases: dict[str, Floats]  # each part's, with zeros in place of an aliased column
    y: Floats
    predictors: Predictors  # an alpha's has one value for each replicate
    log_likelihood: Floats  # −∞ where it cannot be computed
    scores: dict[str, Floats]  # each row's, by each part's predictor

    @classmethod
    @np.errstate(all="ignore")
    def at(
        cls,
        distribution: CountDistribution,
        bases: dict[str, Floats],
        y: Floats,
        predictors: Predictors,
    ) -> "CountBatch":
        observed = distribution.log_chance(predictors, y)
        total = observed.value.sum(axis=-1)
        total = np.where(np.isfinite(total), total, -np.inf)
        return cls(distribution, bases, y, predictors, total, observed.scores)

    def take(self, replicates: Ints) -> "CountBatch":
        return CountBatch(
            self.distribution,
            _taken(self.bases, replicates),
            self.y[replicates],
            _taken(self.predictors, replicates),
            self.log_likelihood[replicates],
            _taken(self.scores, replicates),
        )

    def move(self, replicates: Ints, to: "CountBatch") -> None:
        self.log_likelihood[replicates] = to.log_likelihood
        for part in self.predictors:
            self.predictors[part][replicates] = to.predictors[part]
            self.scores[part][replicates] = to.scores[part]

    def row_scores(self) -> Floats:
        """Return each row's score for each column of the bases, as (replicate, column, row)."""
        return np.hstack([x * self.scores[part][:, None] for part, x in self.bases.items()])

    def observed_information(self) -> Floats:
        """Differentiate the scores numerically, row by row. It is right to about five digits."""
        blocks = []
        for part, basis in self.bases.items():
            nudged = self.predictors | {part: self.predictors[part] + _NUDGE}
            scores = self.distribution.log_chance(nudged, self.y).scores
            row_of_blocks = []
            for other, other_basis in self.bases.items():
                curvature = (self.scores[other] - scores[other]) / _NUDGE
                row_of_blocks.append((basis * curvature[:, None]) @ other_basis.mT)
            blocks.append(row_of_blocks)
        information = np.block(blocks)
        information = (information + information.mT) / 2
        is_aliased = np.hstack([~basis.any(axis=-1) for basis in self.bases.values()])
        return information + is_aliased[:, None] * np.eye(is_aliased.shape[1])


def why_unfittable(parts: dict[str, ModelPart], y: Floats) -> Texts:
    """Give a status to the replicates whose data alone leave no maximum. A later cause wins."""
    status = np.full(len(y), OK, object)
    status[(y == 0).all(axis=-1)] = SEPARATED
    if ZERO in parts:
        status[(y > 0).all(axis=-1)] = NO_ZEROS
    is_finite = np.isfinite(y).all(axis=-1)
    for part in parts.values():
        is_finite &= np.isfinite(part.data.design).all(axis=(1, 2))
    columns = sum(part.orthonormalised[2].sum(axis=-1) for part in parts.values())
    status[columns >= y.shape[1]] = NO_RESIDUAL_DF
    status[~is_finite] = BAD_DATA
    return status


def _in_span(part: ModelPart, values: Floats, rows: Bools) -> Floats:
    """Return the part's predictors that are nearest to these values, in these rows."""
    basis = part.orthonormalised[0]
    offset = 0 if part.data.offset is None else part.data.offset
    in_rows = basis * rows[:, None]
    inverse = np.linalg.pinv(in_rows @ basis.mT, rcond=1e-12, hermitian=True)
    coordinates = inverse @ (in_rows @ (values - offset)[..., None])
    return offset + (coordinates.mT @ basis)[:, 0]


def usual_starts(parts: dict[str, ModelPart], y: Floats) -> Predictors:
    """Start from a regression of the positive counts' logarithms, and moderate other parts."""
    start = {part: np.full((len(y), 1), -0.5) for part in parts}
    start[COUNT] = _in_span(parts[COUNT], np.log(np.maximum(y, 1)), rows=y > 0)
    if ZERO in parts:
        start[ZERO] = _in_span(parts[ZERO], np.full(y.shape, -0.5), rows=np.ones(y.shape, bool))
    return start


def largest_excess(predictors: Predictors, alpha_part: str, part: str) -> Floats:
    """Return alpha times the largest mean: the most by which a variance exceeds the Poisson's."""
    return np.exp(predictors[alpha_part][:, 0] + predictors[part].max(axis=-1))


def _boundary_of_alphas(predictors: Predictors) -> Texts:
    """Name the cause, where an alpha has gone so far that its score is mostly rounding error."""
    status = np.full(len(predictors[COUNT]), _GOES_ON, object)
    if ZERO_ALPHA in predictors:
        is_negligible = largest_excess(predictors, ZERO_ALPHA, ZERO) < _LEAST_OVERDISPERSION
        status[is_negligible] = UNKNOWN_ZERO_ALPHA
    if ALPHA in predictors:
        status[np.exp(predictors[ALPHA][:, 0]) > _LARGEST_ALPHA] = UNBOUNDED_ALPHA
        status[largest_excess(predictors, ALPHA, COUNT) < _LEAST_OVERDISPERSION] = NO_OVERDISPERSION
    return status


def _boundary_of_runaway(batch: CountBatch, replicate: int, moving: list[str]) -> str:
    """Name the cause, where these parts' predictors move on without raising the likelihood."""
    predictors = _taken(batch.predictors, replicate)
    if ZERO_ALPHA in moving:
        return UNKNOWN_ZERO_ALPHA
    if ZERO in moving:
        is_low_everywhere = predictors[ZERO].max() < -4  # under 2% by either link
        if batch.distribution.zeros == "inflated" and is_low_everywhere:
            return NO_INFLATION
        return SEPARATED_ZEROS
    if ALPHA in moving:
        return UNBOUNDED_ALPHA if predictors[ALPHA][0] > 0 else NO_OVERDISPERSION
    return SEPARATED


def _boundary_of_stall(batch: CountBatch, replicate: int) -> str:
    """Name the cause, where the search can go no further, as when a chance has overflowed."""
    if ZERO in batch.bases and np.abs(batch.predictors[ZERO][replicate]).max() > _CERTAIN:
        return _boundary_of_runaway(batch, replicate, moving=[ZERO])
    return NOT_CONVERGED


def _newton_step(batch: CountBatch) -> tuple[Predictors, Floats]:
    """Return the change in each predictor, and its gain, which is NaN if there is no step.

    Where the likelihood is not concave, taking the curvatures' sizes keeps the step going uphill.
    """
    score = batch.row_scores().sum(axis=-1)
    information = batch.observed_information()
    is_finite = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(score).all(axis=-1)
    information[~is_finite] = 0
    scale = 1 / np.sqrt(np.maximum(np.abs(np.linalg.diagonal(information)), 1e-100))
    curvatures, directions = np.linalg.eigh(information * scale[:, None] * scale[..., None])
    curvatures = np.maximum(np.abs(curvatures), 1e-15)
    along_directions = (directions.mT @ (scale * score)[..., None]) / curvatures[..., None]
    step = scale * (directions @ along_directions)[..., 0]

    changes = {}
    first = 0
    for part, basis in batch.bases.items():
        changes[part] = (step[:, None, first : first + basis.shape[1]] @ basis)[:, 0]
        if part not in PARTS_WITH_TERMS:
            changes[part] = changes[part][:, :1]
        first += basis.shape[1]
    return changes, np.where(is_finite, (score * step).sum(axis=-1), np.nan)


def _go_uphill(batch: CountBatch, changes: Predictors, chosen: Bools) -> Bools:
    """Take as much of each chosen step as is safe and raises the likelihood. Say which rose."""
    length = np.ones((len(chosen), 1))
    for part, change in changes.items():
        largest = np.abs(batch.predictors[part]).max(axis=-1, keepdims=True)
        longest = np.maximum(_LONGEST_STEP, largest / 2)
        length = np.minimum(length, longest / np.abs(change).max(axis=-1, keepdims=True))
    lowest = batch.log_likelihood - 1e-11 * np.abs(batch.log_likelihood)  # it allows for rounding

    has_risen = np.zeros(len(chosen), bool)
    for _ in range(_MOST_HALVINGS):
        trying = np.flatnonzero(chosen & ~has_risen)
        if not trying.size:
            break
        moved = {part: (batch.predictors[part] + length * x)[trying] for part, x in changes.items()}
        trial = CountBatch.at(batch.distribution, {}, batch.y[trying], moved)
        accepted = np.flatnonzero(trial.log_likelihood >= lowest[trying])
        batch.move(trying[accepted], to=trial.take(accepted))
        has_risen[trying[accepted]] = True
        length /= 2
    return has_risen


def _take_a_step(batch: CountBatch) -> Texts:
    """Move each replicate that can, and give a status to those that have ended."""
    status = _boundary_of_alphas(batch.predictors)
    changes, gain = _newton_step(batch)
    for k in np.flatnonzero((status == _GOES_ON) & (gain < _NEGLIGIBLE_GAIN)):
        moving = [part for part, x in changes.items() if np.abs(x[k]).max() > _STILL_MOVING]
        if moving:
            status[k] = _boundary_of_runaway(batch, int(k), moving)
    has_risen = _go_uphill(batch, changes, chosen=(status == _GOES_ON) & ~np.isnan(gain))
    for k in np.flatnonzero((status == _GOES_ON) & ~has_risen):
        status[k] = _boundary_of_stall(batch, int(k))
    status[has_risen & (gain < _CONVERGED_GAIN)] = OK
    return status


@np.errstate(all="ignore")  # a step that overflows is halved
def climb_all(
    distribution: CountDistribution, parts: dict[str, ModelPart], y: Floats, start: Predictors
) -> tuple[CountBatch, Texts]:
    """Take each replicate uphill to a maximum, or until it is plain that there is none that way."""
    bases = {name: part.orthonormalised[0] for name, part in parts.items()}
    batch = CountBatch.at(distribution, bases, y, {part: x.copy() for part, x in start.items()})
    status = np.full(len(y), NOT_CONVERGED, object)
    active = np.flatnonzero(batch.log_likelihood > -np.inf)
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        climbing = batch.take(active)
        status[active] = _take_a_step(climbing)
        batch.move(active, to=climbing)
        active = active[status[active] == _GOES_ON]
    for replicate in active:
        status[replicate] = _boundary_of_stall(batch, int(replicate))
    return batch, status
