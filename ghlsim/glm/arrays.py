"""The way in from plain arrays, for a fit made elsewhere."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import named_family
from ghlsim.glm.model import FittedModel, Observations, checked_dispersion, fit_model


def _numbers(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise GhlsimError(f"{name} must hold numbers only: {error}.") from None
    if shape is not None and array.shape != shape:
        raise GhlsimError(f"{name} has shape {array.shape}, but X calls for {shape}.")
    if not np.isfinite(array).all():
        raise GhlsimError(f"{name} has missing or infinite values. Pass only the rows fitted.")
    return array


def from_arrays(
    y: ArrayLike,
    X: ArrayLike,
    coefficients: ArrayLike,
    *,
    family: str,
    link: str | None = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    var_weights: ArrayLike | None = None,
    alpha: float | None = None,
    var_power: float | None = None,
    dispersion: float | Literal["estimated"] | None = None,
) -> FittedModel:
    """Describe a maximum likelihood fit made elsewhere, so that any test can take it.

    `X` is the whole design, with its column of ones if there is an intercept. With `trials`,
    `y` counts successes. `alpha` is the negative binomial's, whose variance is μ + alpha μ², and
    `var_power` is the Tweedie family's, whose variance is the dispersion times μ to that power.
    Coefficients that do not maximise the likelihood are refused.

    >>> import ghlsim, statsmodels.api as sm
    >>> data = sm.datasets.engel.load_pandas().data
    >>> X = sm.add_constant(data.income)
    >>> fit = ghlsim.from_arrays(data.foodexp, X, [147.4754, 0.485178], family="gaussian")
    >>> round(ghlsim.ghl_test(fit).statistic, 2)
    33.99
    """
    design = _numbers("X", X)
    if design.ndim != 2:
        raise GhlsimError("X must be a matrix, with a row for each observation.")
    n, d = design.shape

    def column(name: str, values: ArrayLike | None) -> Floats | None:
        return None if values is None else _numbers(name, values, (n,))

    if isinstance(alpha, str):
        raise GhlsimError("alpha must be the number that the fit used.")
    model_family = named_family(family, link, alpha=alpha, var_power=var_power)
    total_offset = np.zeros(n) if offset is None else _numbers("offset", offset, (n,))
    if (exposures := column("exposure", exposure)) is not None:
        if model_family.link_name != "log" or (exposures <= 0).any():
            raise GhlsimError("exposure must be above 0, and needs the log link.")
        total_offset = total_offset + np.log(exposures)
    response = _numbers("y", y, (n,))
    if (counts := column("trials", trials)) is not None:
        if not model_family.has_trials or (response > counts).any():
            raise GhlsimError("trials need the binomial family, and at most as many successes.")
        response = response / np.maximum(counts, 1)
    rows = Observations(
        design=design,
        y=response,
        columns=[str(name) for name in getattr(X, "columns", [f"x{k}" for k in range(d)])],
        offset=total_offset,
        frequency=column("freq_weights", freq_weights),
        trials=counts,
        precision=column("var_weights", var_weights),
    )
    eta = design @ _numbers("coefficients", coefficients, (d,)) + total_offset
    return fit_model(rows, model_family, Estimation(checked_dispersion(dispersion)), eta)
