"""Maximising the likelihood of a count model by Newton's method, and saying why that fails."""

from typing import NamedTuple

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.status import NOT_CONVERGED, OK
from ghlsim.glm.zero_models import boundaries
from ghlsim.glm.zero_models.count_model import PARTS_WITH_TERMS, CountFit, CountModel
from ghlsim.glm.zero_models.probabilities import COUNT, ZERO, Predictors

_MOST_STEPS = 200
_MOST_HALVINGS = 30
_NUDGE = 1e-5  # of a predictor, for the second derivatives
_LONGEST_STEP = 3.0  # in any row's predictor, unless that is already large
# A step's gain is its squared length in standard errors, or twice what it adds to the likelihood.
_CONVERGED_GAIN = 1e-12
_NEGLIGIBLE_GAIN = 1e-7
_STILL_MOVING = 0.02  # a predictor that moves so far for a negligible gain is running off


class Climb(NamedTuple):
    fit: CountFit
    status: str


def _in_span(model: CountModel, part: str, values: Floats, rows: np.ndarray) -> Floats:
    """Return the part's predictor that is nearest to these values, in these rows."""
    basis = model.parts[part].basis
    offset = model.parts[part].offset
    coordinates = np.linalg.lstsq(basis[:, rows].T, (values - offset)[rows], rcond=None)[0]
    return offset + coordinates @ basis


def usual_start(model: CountModel) -> Predictors:
    """Start from a regression of the positive counts' logarithms, and moderate other parts."""
    is_positive = model.y > 0
    start = {part: np.full(1, -0.5) for part in model.parts}
    start[COUNT] = _in_span(model, COUNT, np.log(np.maximum(model.y, 1)), rows=is_positive)
    if model.has_zero_part:
        every_row = np.arange(len(model.y))
        start[ZERO] = _in_span(model, ZERO, np.full(len(model.y), -0.5), rows=every_row)
    return start


def _observed_information(fit: CountFit) -> Floats:
    """Differentiate the scores numerically, row by row. Its error only slows the search."""
    parts = fit.model.parts
    blocks = []
    for name, part in parts.items():
        nudged = fit.with_predictor(name, fit.predictors[name] + _NUDGE)
        row_of_blocks = []
        for other_name, other in parts.items():
            change = fit.observed.scores[other_name] - nudged.observed.scores[other_name]
            row_of_blocks.append((part.basis * change / _NUDGE) @ other.basis.T)
        blocks.append(row_of_blocks)
    information = np.block(blocks)
    return (information + information.T) / 2


def _newton_step(fit: CountFit) -> tuple[Predictors, float]:
    """Return the change in each predictor, and its gain.

    Where the likelihood is not concave, taking the curvatures' sizes keeps the step going uphill.
    """
    parts = fit.model.parts
    score = np.concatenate([x.basis @ fit.observed.scores[name] for name, x in parts.items()])
    information = _observed_information(fit)
    if not (np.isfinite(information).all() and np.isfinite(score).all()):
        return {}, np.nan
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    curvatures, directions = np.linalg.eigh(information * np.outer(scale, scale))
    curvatures = np.maximum(np.abs(curvatures), 1e-15)
    step = scale * (directions @ (directions.T @ (scale * score) / curvatures))

    changes = {}
    first = 0
    for name, part in parts.items():
        changes[name] = step[first : first + len(part.basis)] @ part.basis
        if name not in PARTS_WITH_TERMS:
            changes[name] = changes[name][:1]
        first += len(part.basis)
    return changes, float(score @ step)


def _uphill(fit: CountFit, changes: Predictors) -> CountFit | None:
    """Take as much of a step as is safe and raises the likelihood, or return None."""
    length = 1.0
    for part, change in changes.items():
        longest = max(_LONGEST_STEP, np.abs(fit.predictors[part]).max() / 2)
        length = min(length, longest / max(np.abs(change).max(), longest))
    rounding = 1e-11 * abs(fit.log_likelihood)
    for _ in range(_MOST_HALVINGS):
        moved = {part: fit.predictors[part] + length * change for part, change in changes.items()}
        candidate = CountFit(fit.model, moved)
        if candidate.log_likelihood >= fit.log_likelihood - rounding:
            return candidate
        length /= 2
    return None


@np.errstate(all="ignore")  # a step that overflows is halved
def climb(model: CountModel, start: Predictors) -> Climb:
    """Go uphill to a maximum, or until it is plain that there is none that way."""
    fit = CountFit(model, start)
    if fit.log_likelihood == -np.inf:
        return Climb(fit, NOT_CONVERGED)
    for _ in range(_MOST_STEPS):
        edge = boundaries.of_alphas(fit)
        if edge is not None:
            return Climb(fit, edge)
        changes, gain = _newton_step(fit)
        if np.isnan(gain):
            break
        moving = [part for part, x in changes.items() if np.abs(x).max() > _STILL_MOVING]
        if gain < _NEGLIGIBLE_GAIN and moving:
            return Climb(fit, boundaries.of_runaway(fit, moving))
        higher = _uphill(fit, changes)
        if higher is None:
            break
        fit = higher
        if gain < _CONVERGED_GAIN:
            return Climb(fit, OK)
    return Climb(fit, boundaries.of_stall(fit))
