"""Fitting a batch of GLMs by maximum likelihood, and saying why a fit fails.

The method is Fisher scoring (IRLS) with step halving. Each replicate takes its own steps and stops
on its own, so no replicate affects another. The search is made in an orthonormal basis of the
design, so the covariates' units do not matter. Arguments named `active` hold the indices of the
replicates that are being worked on.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghlsim.glm.batch import Estimation, FitBatch, GlmData, repeated_view, without_repeats
from ghlsim.glm.families.base import Family, Means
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
from ghlsim.kernels.linalg import BLOCK, lower_gram, orthonormalise, scoring_step, solve_columns
from ghlsim.support.arrays import Bools, Floats, Ints, Texts

LONG = 100_000  # rows, past which Gram-Schmidt's many passes over a design miss the cache
# Condition numbers of the scaled Gram matrix, up to which one round, or two, lose no accuracy.
_ONE_ROUND = 1e2
_TWO_ROUNDS = 1e10
MAX_STEPS = 500
MAX_TURNS = 100  # between the coefficients and the family's parameter
SHORTEST_STEP = 2.0**-30
# Thresholds on the Newton decrement: the squared distance to the maximum, in standard errors.
CONVERGED = 1e-16
ROUGH_TURNS = (1e-1, 1e-8)  # enough while the family's parameter is still far from its best
STALLED = 1e-9  # as good as converged, if rounding stops any further progress
NEAR = 1e-6  # too near for the deviance to tell two points apart


def _condition_number(gram: Floats) -> float:
    if not np.isfinite(gram).all():
        return np.inf
    eigenvalues = np.linalg.eigvalsh(gram)
    if eigenvalues[0] <= 0:
        return np.inf
    return float(eigenvalues[-1] / eigenvalues[0])


def _by_cholesky(columns: Floats, weight: Floats) -> Floats | None:
    """Orthonormalise the columns in place by Cholesky QR, and return the triangular factor.

    Columns that are too nearly dependent for that are left as they are, and None is returned.
    """
    triangle = np.eye(len(columns))
    for round_number in range(2):
        gram = lower_gram(columns, weight)
        norms = np.sqrt(gram.diagonal())
        gram /= np.outer(norms, norms)
        condition = _condition_number(gram)
        if round_number == 0 and condition > _TWO_ROUNDS:
            return None
        lower = norms[:, None] * np.linalg.cholesky(gram)
        solve_columns(lower, columns)
        triangle = lower.T @ triangle
        if condition < _ONE_ROUND:
            break
    return triangle


@np.errstate(all="ignore")
def orthonormal_basis(design: Floats, weight: Floats) -> tuple[Floats, Floats, Bools]:
    """Return the basis under these weights, the triangular factor, and the unaliased columns."""
    replicates, d, n = design.shape
    basis = np.empty(design.shape)
    for first in range(0, n, BLOCK):  # a user's design is transposed, which is quicker in blocks
        basis[..., first : first + BLOCK] = design[..., first : first + BLOCK]
    if n <= LONG:
        triangle, kept = orthonormalise(basis, weight)
        return basis, triangle, kept

    triangle = np.empty((replicates, d, d))
    kept = np.ones((replicates, d), bool)
    for r in range(replicates):
        factor = _by_cholesky(basis[r], weight[r])
        if factor is None:
            only = slice(r, r + 1)
            triangle[only], kept[only] = orthonormalise(basis[only], weight[only])
        else:
            triangle[r] = factor
    return basis, triangle, kept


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

    def __init__(self, data: GlmData, family: Family, most_steps: int = MAX_STEPS) -> None:
        self.most_steps = most_steps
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

        for _ in range(self.most_steps):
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


def _dispersions(
    data: GlmData, family: Family, estimation: Estimation, mu: Floats, pearson: Floats, df: Floats
) -> Floats:
    if estimation.dispersion == "deviance":
        return family.deviance(data.y, mu, data.weight) / df
    if estimation.estimates_dispersion(family):
        return pearson / df
    return np.full(len(mu), float(estimation.dispersion or 1))


def _mark_degenerate_fits(fits: FitBatch, design_is_finite: Bools) -> None:
    """Give a status to the fits that cannot be tested. A later cause overrides an earlier one."""
    status = fits.status
    y = fits.data.y
    lowest = fits.mu.min(axis=-1)
    highest = fits.mu.max(axis=-1)
    rounding = 1e-11 * np.maximum(np.abs(lowest), np.abs(highest))

    if not fits.estimation.constant_mean:
        status[(status == OK) & (highest - lowest <= rounding)] = CONSTANT_MEAN
    if fits.dispersion_estimated or not fits.family.is_discrete:
        status[np.abs(y - fits.mu).max(axis=-1) <= rounding] = EXACT_FIT
    status[fits.family.is_separated(y, fits.mu)] = SEPARATED
    status[fits.residual_df <= 0] = NO_RESIDUAL_DF
    responses_in_range = fits.family.allows_response(y).all(axis=-1)
    status[~(responses_in_range & design_is_finite)] = BAD_DATA


@np.errstate(all="ignore")  # a replicate that overflows gets a status instead
def fit_batch(
    data: GlmData,
    family: Family,
    estimation: Estimation,
    start: Floats | None = None,
    most_steps: int = MAX_STEPS,
) -> FitBatch:
    """Fit every replicate by maximum likelihood, from the linear predictor `start` if given."""
    search = FisherScoring(data, family, most_steps)
    point = search.start(start)
    if estimation.parameter:
        status = search.maximise_with_parameter(point)
    else:
        status = search.maximise(point, chosen=np.ones(len(data.y), bool))

    family = search.family  # which now has any estimated parameter
    eta = search.predictor(search.all_replicates, point.coefficients)
    means = family.evaluate(eta)
    residual_df = (search.observations - search.kept.sum(axis=-1)).astype(float)
    basis = search.basis
    if len(basis) < len(eta):
        basis = repeated_view(basis, len(eta))

    fits = FitBatch(
        data=data,
        family=family,
        estimation=estimation,
        status=status,
        coefficients=search.in_design_columns(point.coefficients),
        kept=search.kept,
        basis=basis,
        information_root=point.information_root,
        eta=eta,
        mu=means.mu,
        slope=data.weighted(means.slope),
        variance=data.weighted(means.variance),
        dispersion=_dispersions(data, family, estimation, means.mu, point.pearson, residual_df),
        residual_df=residual_df,
    )
    _mark_degenerate_fits(fits, design_is_finite=search.design_is_finite)
    return fits
