"""Fisher scoring (IRLS) with step halving, over a batch of replicates.

Each replicate takes its own steps and stops on its own, so no replicate affects another. The search
is made in an orthonormal basis of the design, so the covariates' units do not matter. Arguments
named `active` hold the indices of the replicates that are being worked on.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghlsim.array_types import Bools, Floats, Ints, Texts
from ghlsim.glm.basis import orthonormal_basis
from ghlsim.glm.batch import GlmData, without_repeats
from ghlsim.glm.families.base import Family, Means
from ghlsim.glm.status import BOUNDARY, NO_START, NOT_CONVERGED, OK, SEPARATED
from ghlsim.kernels import linalg
from ghlsim.kernels.linalg import scoring_step

MAX_STEPS = 500
MAX_TURNS = 100  # between the coefficients and the family's parameter
SHORTEST_STEP = 2.0**-30

# Thresholds on the Newton decrement: the squared distance to the maximum, in standard errors.
CONVERGED = 1e-16
ROUGH_TURNS = (1e-1, 1e-8)  # enough while the family's parameter is still far from its best
STALLED = 1e-9  # as good as converged, if rounding stops any further progress
NEAR = 1e-6  # too near for the deviance to tell two points apart


@dataclass
class Point:
    """Where each replicate's search stands, and the step that it would take from there."""

    coefficients: Floats  # in the orthonormal basis
    step: Floats
    information_root: Floats
    decrement: Floats  # NaN where the information is singular
    pearson: Floats  # Pearson's statistic
    in_range: Bools  # whether the means are in the family's range

    @property
    def usable(self) -> Bools:
        return self.in_range & np.isfinite(self.decrement)

    def move_to(self, trial: "Point", active: Ints, accepted: Bools) -> None:
        """Take the `accepted` points of `trial`, which has one for each `active` replicate."""
        everyone_moves = accepted.sum() == len(self.in_range)
        moved = active[accepted]
        for field in fields(self):
            values = getattr(trial, field.name)
            if everyone_moves:  # the usual case needs no copying
                setattr(self, field.name, values)
            else:
                getattr(self, field.name)[moved] = values[accepted]


class FisherScoring:
    """The search for the maximum likelihood estimates of one batch of data."""

    def __init__(self, data: GlmData, family: Family) -> None:
        self.data = data
        self.family = family
        self.all_replicates = np.arange(len(data.y))
        if data.frequency is None:
            self.observations: Any = data.y.shape[1]
            design = without_repeats(data.design)  # replicates with one design share its basis
        else:
            self.observations = data.frequency.sum(axis=-1)
            design = data.design
        self.basis, triangle, kept = orthonormal_basis(design, data.weight)
        copies = len(data.y) // len(design)
        self.kept = kept.repeat(copies, axis=0)
        self.design_is_finite = np.isfinite(triangle).all(axis=(1, 2)).repeat(copies)
        self._triangle = triangle

    def in_design_columns(self, coefficients: Floats) -> Floats:
        """Convert coefficients of the basis into those of the design's own columns."""
        solution: NDArray[Any] = np.linalg.solve(self._triangle, coefficients[..., None])
        return solution[..., 0]

    def predictor(self, active: Ints, coefficients: Floats) -> Floats:
        eta = linalg.combine(self.basis, active, coefficients)
        if self.data.offset is None:
            return eta
        return eta + self.data.offset[active]

    def _means(self, active: Ints, coefficients: Floats) -> Means:
        return self.family.take(active).evaluate(self.predictor(active, coefficients))

    def _point_at(self, active: Ints, coefficients: Floats) -> Point:
        means = self._means(active, coefficients)
        step, information_root, decrement, pearson = scoring_step(
            basis=self.basis,
            kept=self.kept,
            y=self.data.y,
            weight=self.data.weight,
            active=active,
            mu=means.mu,
            slope=means.slope,
            variance=means.variance,
        )
        return Point(coefficients, step, information_root, decrement, pearson, means.in_range)

    def _point_near(self, eta: Floats) -> Point:
        """Find the point whose linear predictor is nearest to `eta`, by least squares."""
        if self.data.offset is not None:
            eta = eta - self.data.offset
        coefficients = (self.basis @ self.data.weighted(eta)[..., None])[..., 0]
        return self._point_at(self.all_replicates, coefficients)

    def _point_from_responses(self, share: float) -> Point:
        """Start from means that lie this share of the way from the average response to each."""
        y = self.data.y
        weight = self.data.weight
        average = (weight * y).sum(axis=-1, keepdims=True) / weight.sum(axis=-1, keepdims=True)
        return self._point_near(self.family.link(share * y + (1 - share) * average))

    def start(self, eta: Floats | None) -> Point:
        """Start near `eta` if that is in range, else near the responses, else at their mean."""
        if eta is None:
            point = self._point_from_responses(share=0.5)
            fallback_shares = [0.0]
        else:
            point = self._point_near(eta)
            fallback_shares = [0.5, 0.0]
        for share in fallback_shares:
            if point.usable.all():
                break
            fallback = self._point_from_responses(share)
            point.move_to(fallback, self.all_replicates, accepted=~point.usable)
        return point

    def _squared_distance(self, point: Point) -> Floats:
        """Divide the decrement by a rough dispersion, to free it from the response's units."""
        dispersion = point.pearson / self.observations
        if self.family.is_discrete:
            dispersion = np.maximum(dispersion, 1.0)
        return point.decrement / dispersion

    def _deviance(self, active: Ints, coefficients: Floats) -> Floats:
        mu = self.family.link.inverse(self.predictor(active, coefficients))
        return self.family.take(active).deviance(self.data.y[active], mu, self.data.weight[active])

    def _is_better(self, trial: Point, point: Point, active: Ints, near: Bools) -> Bools:
        # A much smaller decrement settles it, and spares the deviance's logarithms. Near the
        # maximum the deviance cannot tell, so any smaller decrement has to do.
        factor = np.where(near, 1.0, 0.25)
        better = trial.decrement < factor * point.decrement[active]
        unsure = trial.usable & ~better & ~near
        if unsure.any():
            replicates = active[unsure]
            before = self._deviance(replicates, point.coefficients[replicates])
            after = self._deviance(replicates, trial.coefficients[unsure])
            better[unsure] = after < before
        return better & trial.in_range

    def _is_diverging(self, point: Point, active: Ints) -> Bools:
        """Say whether a step that gains nothing still takes a mean far towards its edge.

        That is the sign of separation: the likelihood is flat, yet the coefficients keep growing.
        """
        means = self._means(active, point.coefficients[active])
        change = means.slope * linalg.combine(self.basis, active, point.step[active])
        is_large = np.abs(change) > 0.1 * self.family.distance_to_edge(means.mu)
        return np.asarray(is_large.any(axis=-1))

    def maximise(self, point: Point, chosen: Bools, tolerance: float = CONVERGED) -> Texts:
        """Move the `chosen` replicates of `point` to the maximum. Only their statuses count."""
        count = len(self.all_replicates)
        status = np.full(count, NOT_CONVERGED, dtype=object)
        status[~point.in_range] = NO_START
        status[point.in_range & np.isnan(point.decrement)] = SEPARATED
        running = point.usable & chosen
        step_length = np.ones(count)
        blocked = np.zeros(count, bool)  # whether the last full step left the means' range
        slow = np.ones(count, bool)  # a fit that diverges never gains fast

        for _ in range(MAX_STEPS):
            distance = self._squared_distance(point)
            is_flat = distance < STALLED

            # Stop the replicates that have diverged or converged, or can take no step.
            suspects = np.flatnonzero(running & slow & is_flat)
            if suspects.size:
                diverged = suspects[self._is_diverging(point, suspects)]
                status[diverged] = SEPARATED
                running[diverged] = False
            stalled = is_flat & (step_length < 0.1) & ~blocked
            # An exact fit has a distance of 0 / 0, which this counts as converged.
            converged = running & (~(distance > tolerance) | stalled)
            status[converged] = OK
            running &= ~converged & (step_length >= SHORTEST_STEP)
            active = np.flatnonzero(running)
            if not active.size:
                break

            # Try a step in each of the others.
            step = step_length[active, None] * point.step[active]
            trial = self._point_at(active, point.coefficients[active] + step)
            accepted = self._is_better(trial, point, active, near=distance[active] < NEAR)
            blocked[active] = ~trial.in_range | (blocked[active] & (step_length[active] < 1))
            slow[active] = ~(trial.decrement < 0.01 * point.decrement[active])

            # A step that lands about as far beyond the maximum zigzags for ever; half of it won't.
            turns_back = (trial.step * point.step[active]).sum(axis=-1) < 0
            zigzags = turns_back & (trial.decrement > 0.5 * point.decrement[active])
            length_if_accepted = np.where(zigzags, 0.5, 1.0)
            step_length[active] = np.where(accepted, length_if_accepted, step_length[active] / 2)
            point.move_to(trial, active, accepted)

        if self.family.has_boundary:
            status[status == SEPARATED] = BOUNDARY
            status[blocked & (status == NOT_CONVERGED)] = BOUNDARY
        return status

    def _best_parameters(self, point: Point, active: Ints) -> tuple[Floats, Bools]:
        """Return the best parameters at the present means, and whether they are a change."""
        data = self.data
        if active.size < len(self.all_replicates):
            data = replace(data, design=data.design[:, :0]).take(active)  # the design is not needed
        precision = np.ones(data.y.shape) if data.precision is None else data.precision
        mu = self.family.link.inverse(self.predictor(active, point.coefficients[active]))
        return self.family.take(active).improve_parameter(data.y, mu, data.count, precision)

    def maximise_with_parameter(self, point: Point) -> Texts:
        """Maximise the likelihood in the family's parameter and the coefficients by turns."""
        moving = point.usable
        parameters = np.full((len(moving), 1), self.family.parameter_value)
        self.family = self.family.with_parameter(parameters)
        status = self.maximise(point, chosen=~moving)  # this only says why those cannot start

        for turn in range(MAX_TURNS):
            active = np.flatnonzero(moving)
            best, changed = self._best_parameters(point, active)
            # No replicate may stop until it has had a turn at the full tolerance.
            goes_on = changed | (turn <= len(ROUGH_TURNS))
            moving[active] = goes_on
            if not moving.any():
                return status
            active = active[goes_on]
            parameters[active, 0] = best[goes_on]
            self.family = self.family.with_parameter(parameters)

            # The same coefficients have another step and decrement under the new parameter.
            updated = self._point_at(active, point.coefficients[active])
            point.move_to(updated, active, accepted=np.ones(active.size, bool))
            tolerance = ROUGH_TURNS[turn] if turn < len(ROUGH_TURNS) else CONVERGED
            status[moving] = self.maximise(point, moving, tolerance)[moving]
            moving &= status == OK
        status[moving] = NOT_CONVERGED
        return status
