"""Fisher scoring (IRLS) with step halving, over a batch of replicates.

Each replicate takes its own steps and stops on its own, so no replicate affects another.
"""

from dataclasses import dataclass

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints, Texts
from ghlsim.glm.basis import orthonormal_basis
from ghlsim.glm.batch import Estimation, FitBatch, GlmData, distinct, shared
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import (
    BAD_DATA,
    BOUNDARY,
    CONSTANT_MEAN,
    EXACT_FIT,
    NO_RESIDUAL_DF,
    NO_START,
    NOT_CONVERGED,
    OK,
    SEPARATED,
)
from ghlsim.kernels import linalg

MAX_STEPS = 500
MAX_TURNS = 100  # between the coefficients and the family's parameter
SHORTEST_STEP = 2.0**-30

# Thresholds on the Newton decrement: the squared distance to the maximum, in standard errors.
CONVERGED = 1e-16
ROUGH_TURNS = (1e-1, 1e-8)  # enough while the family's parameter is still far from its best
STALLED = 1e-9  # as good as converged, if rounding stops any further progress
NEAR = 1e-6  # too near for the deviance to tell two points apart


@dataclass
class _Point:
    """The state of the search, for each replicate."""

    coefficients: Floats
    step: Floats
    information_root: Floats
    decrement: Floats  # NaN where the information is singular
    pearson: Floats
    valid: Bools  # whether the means are in range


class _Search:
    def __init__(self, data: GlmData, family: Family) -> None:
        self.data, self.family = data, family
        # Replicates that share their design and weights share one basis.
        design = distinct(data.design) if data.frequency is None else data.design
        self.basis, triangle, kept = orthonormal_basis(design, data.weight)
        copies = len(data.y) // len(design)
        self.triangle, self.kept = triangle.repeat(copies, axis=0), kept.repeat(copies, axis=0)
        self.everyone = np.arange(len(data.y))
        self.rows = data.y.shape[1] if data.frequency is None else data.frequency.sum(axis=-1)

    def predictor(self, active: Ints, coefficients: Floats) -> Floats:
        eta = linalg.combine(self.basis, active, coefficients)
        return eta if self.data.offset is None else eta + self.data.offset[active]

    def evaluate(self, active: Ints, coefficients: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        return self.family.take(active).evaluate(self.predictor(active, coefficients))

    def visit(self, active: Ints, coefficients: Floats) -> _Point:
        mu, slope, variance, valid = self.evaluate(active, coefficients)
        solution = linalg.scoring_step(
            self.basis, self.kept, self.data.y, self.data.weight, active, mu, slope, variance
        )
        return _Point(coefficients, *solution, valid)

    def nearest(self, eta: Floats) -> Floats:
        """The coefficients whose linear predictor is nearest to `eta`."""
        target = eta if self.data.offset is None else eta - self.data.offset
        return linalg.project(self.basis, self.data.weighted(target))

    def start(self, eta: Floats | None) -> _Point:
        """Start near `eta` if that is in range, else near the responses, else at their mean."""
        point = None if eta is None else self.visit(self.everyone, self.nearest(eta))
        for share in (0.5, 0.0):
            if point is not None and _usable(point).all():
                break
            y, weight = self.data.y, self.data.weight
            average = (weight * y).sum(-1, keepdims=True) / weight.sum(-1, keepdims=True)
            guess = self.family.link(share * y + (1 - share) * average)
            other = self.visit(self.everyone, self.nearest(guess))
            if point is None:
                point = other
            else:
                _move(point, self.everyone, other, ~_usable(point))
        assert point is not None
        return point

    def scale(self, point: _Point) -> Floats:
        """A rough dispersion, which frees the decrement from the response's units."""
        rough = point.pearson / self.rows
        return np.maximum(rough, 1.0) if self.family.is_discrete else rough

    def deviance(self, active: Ints, coefficients: Floats) -> Floats:
        mu = self.family.link.inverse(self.predictor(active, coefficients))
        return self.family.take(active).deviance(self.data.y[active], mu, self.data.weight[active])

    def improves(self, point: _Point, active: Ints, trial: _Point, near: Bools) -> Bools:
        # A much smaller decrement settles it, and spares the deviance's logarithms.
        better = trial.decrement < point.decrement[active] * np.where(near, 1.0, 0.25)
        unsure = _usable(trial) & ~better & ~near
        if unsure.any():
            which = active[unsure]
            before = self.deviance(which, point.coefficients[which])
            better[unsure] = self.deviance(which, trial.coefficients[unsure]) < before
        return better & trial.valid

    def runs_off(self, point: _Point, active: Ints) -> Bools:
        """Whether a step that gains nothing still takes a mean a long way towards its edge."""
        mu, slope, _, _ = self.evaluate(active, point.coefficients[active])
        change = slope * linalg.combine(self.basis, active, point.step[active])
        return np.asarray((np.abs(change) > 0.1 * self.family.distance_to_edge(mu)).any(axis=-1))

    def climb(self, point: _Point, chosen: Bools, enough: float = CONVERGED) -> Texts:
        """Move the `chosen` replicates of `point` to the maximum. Only their statuses count."""
        count = len(self.everyone)
        status = np.full(count, NOT_CONVERGED, dtype=object)
        status[~point.valid] = NO_START
        status[point.valid & np.isnan(point.decrement)] = SEPARATED
        running = _usable(point) & chosen
        length = np.ones(count)
        blocked = np.zeros(count, bool)  # whether the last full step left the means' range
        slow = np.ones(count, bool)  # a fit that runs off to an edge never converges fast
        for _ in range(MAX_STEPS):
            distance = point.decrement / self.scale(point)
            suspects = np.flatnonzero(running & slow & (distance < STALLED))
            if suspects.size:
                escaped = suspects[self.runs_off(point, suspects)]
                status[escaped], running[escaped] = SEPARATED, False
            stalled = (distance < STALLED) & (length < 0.1) & ~blocked
            done = running & (~(distance > enough) | stalled)
            status[done] = OK
            running &= ~done & (length >= SHORTEST_STEP)
            active = np.flatnonzero(running)
            if not active.size:
                break
            step = length[active, None] * point.step[active]
            trial = self.visit(active, point.coefficients[active] + step)
            accepted = self.improves(point, active, trial, distance[active] < NEAR)
            blocked[active] = ~trial.valid | (blocked[active] & (length[active] < 1))
            slow[active] = ~(trial.decrement < 0.01 * point.decrement[active])
            # A step that lands about as far beyond the maximum zigzags for ever; half of it won't.
            zigzag = (trial.step * point.step[active]).sum(axis=-1) < 0
            zigzag &= trial.decrement > 0.5 * point.decrement[active]
            length[active] = np.where(accepted, np.where(zigzag, 0.5, 1.0), length[active] / 2)
            _move(point, active, trial, accepted)
        if self.family.has_boundary:
            status[status == SEPARATED] = BOUNDARY
            status[blocked & (status == NOT_CONVERGED)] = BOUNDARY
        return status

    def climb_with_parameter(self, point: _Point) -> Texts:
        """Maximise the likelihood in the family's parameter and the coefficients by turns."""
        data, moving = self.data, _usable(point)
        precision = np.ones(data.y.shape) if data.precision is None else data.precision
        values = np.full((len(moving), 1), self.family.parameter_value)
        self.family = self.family.with_parameter(values)
        status = self.climb(point, ~moving)  # which only says why those cannot start
        for turn in range(MAX_TURNS):
            active = np.flatnonzero(moving)
            mu = self.family.link.inverse(self.predictor(active, point.coefficients[active]))
            rows = slice(None) if moving.all() else active  # the usual case needs no copying
            best, changed = self.family.take(active).improve_parameter(
                data.y[rows], mu, data.count[rows], precision[rows]
            )
            moving[active] = changed | (turn <= len(ROUGH_TURNS))
            if not moving.any():
                return status
            values[moving, 0], active = best[moving[active]], np.flatnonzero(moving)
            self.family = self.family.with_parameter(values)
            _move(point, active, self.visit(active, point.coefficients[active]), moving[active])
            enough = ROUGH_TURNS[turn] if turn < len(ROUGH_TURNS) else CONVERGED
            status[moving] = self.climb(point, moving, enough)[moving]
            moving &= status == OK
        status[moving] = NOT_CONVERGED
        return status


def _usable(point: _Point) -> Bools:
    return point.valid & np.isfinite(point.decrement)


def _move(point: _Point, active: Ints, trial: _Point, accepted: Bools) -> None:
    if accepted.sum() == len(point.valid):  # the usual case needs no copying
        vars(point).update(vars(trial))
        return
    moved = active[accepted]
    for name, values in vars(trial).items():
        getattr(point, name)[moved] = values[accepted]


@np.errstate(all="ignore")  # a replicate that overflows gets a status instead
def fit_batch(
    data: GlmData, family: Family, estimation: Estimation, start: Floats | None = None
) -> FitBatch:
    """Fit every replicate by maximum likelihood, from the linear predictor `start` if given."""
    search = _Search(data, family)
    point = search.start(start)
    if estimation.parameter:
        status = search.climb_with_parameter(point)
    else:
        status = search.climb(point, np.ones(len(data.y), bool))
    family, eta = search.family, search.predictor(search.everyone, point.coefficients)
    mu, slope, variance, _ = family.evaluate(eta)

    residual_df = (search.rows - search.kept.sum(axis=-1)).astype(float)
    estimated = estimation.estimates_dispersion(family)
    if estimation.dispersion == "deviance":
        scale = family.deviance(data.y, mu, data.weight) / residual_df
    elif estimated:
        scale = point.pearson / residual_df
    else:
        scale = np.full(len(mu), float(estimation.dispersion or 1))

    lowest, highest = mu.min(axis=-1), mu.max(axis=-1)
    size = np.maximum(np.abs(lowest), np.abs(highest))
    status[(status == OK) & (highest - lowest <= 1e-11 * size)] = CONSTANT_MEAN
    if estimated or not family.is_discrete:
        status[np.abs(data.y - mu).max(axis=-1) <= 1e-11 * size] = EXACT_FIT
    status[family.is_separated(data.y, mu)] = SEPARATED
    status[residual_df <= 0] = NO_RESIDUAL_DF
    sound = family.allows_response(data.y).all(axis=-1) & np.isfinite(search.triangle).all((1, 2))
    status[~sound] = BAD_DATA

    return FitBatch(
        data=data,
        family=family,
        estimation=estimation,
        status=status,
        coefficients=linalg.back_solve(search.triangle, point.coefficients),
        kept=search.kept,
        basis=search.basis if len(search.basis) == len(mu) else shared(search.basis, len(mu)),
        information_root=point.information_root,
        eta=eta,
        mu=mu,
        slope=data.weighted(slope),
        variance=data.weighted(variance),
        dispersion=scale,
        residual_df=residual_df,
    )
