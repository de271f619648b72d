"""Drawing responses, given their means."""

from typing import Any, NamedTuple

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.generate.validity import Validity
from ghlsim.study.model.distributions import RESPONSE_KINDS
from ghlsim.study.model.expressions import Values, as_array
from ghlsim.study.model.scenario import Response


class DrawnResponses(NamedTuple):
    """Arrays are (replicate, row)."""

    y: Floats  # NaN in a replicate where a parameter is out of range
    mean: Floats
    trials: Floats | None
    expected_y: Floats  # which allows for the trials and for any extra zeros


def by_row(value: Any, shape: tuple[int, int]) -> Floats:
    """Spread an expression's value, which has one component, over (replicate, row)."""
    return np.broadcast_to(as_array(value)[:, 0], shape)


def _chance_of_positive(means: Floats, alpha: Any) -> Floats:
    """Return that of a negative binomial count or, without an alpha, a Poisson one."""
    if alpha is None:
        return -np.expm1(-means)
    alpha = by_row(alpha, (len(means), means.shape[1]))
    return -np.expm1(-np.log1p(alpha * means) / alpha)


def draw_responses(
    response: Response, streams: Streams, rows: int, values: Values, validity: Validity
) -> DrawnResponses:
    kind = RESPONSE_KINDS[response.distribution]
    shape = (len(streams), rows)
    mean = response.mean.single(values)
    subject = f"a {response.distribution} response's mean"
    validity.check(mean, kind.mean_range, response.mean.node, subject)
    given = {key: expression.single(values) for key, expression in response.parameters.items()}
    for key, value in given.items():
        validity.check(value, kind.parameters[key].allowed, response.parameters[key].node)

    means = by_row(mean, shape).copy()
    # numpy's samplers are much quicker with a plain number than with an array of them.
    arguments = [
        by_row(value, shape) if np.ndim(value) else float(value) for value in given.values()
    ]
    y = kind.sampler(streams.only(validity.sound), means, *arguments)
    y[~validity.sound] = np.nan
    trials = by_row(given["trials"], shape).copy() if "trials" in given else None
    expected_y = means if trials is None else means * trials
    if np.any(given.get("zero_inflation", 0)):
        expected_y = means * (1 - by_row(given["zero_inflation"], shape))
    if kind.is_truncated:
        expected_y = expected_y / _chance_of_positive(means, given.get("alpha"))
    return DrawnResponses(y, means, trials, expected_y)
