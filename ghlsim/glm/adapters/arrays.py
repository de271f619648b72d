"""The way in from plain arrays, for a fit made elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError
from ghlsim.glm.adapters.inputs import column, numbers
from ghlsim.glm.batch import Estimation, is_whole
from ghlsim.glm.families import Dispersion, named_family, own_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.model import FittedModel, checked_dispersion, fit_model
from ghlsim.glm.observations import Observations


def given_family(
    name: str, link: str | None, alpha: float | None, var_power: float | None
) -> Family:
    if isinstance(alpha, str):
        raise GhlsimError("alpha must be the number that the model used.")
    return named_family(name, link, alpha=alpha, var_power=var_power)


def observations(
    family: Family, design: Floats, names: list[str], beside: str, **given: Any
) -> Observations:
    """`given` has the user's y, and perhaps offset, exposure, trials and weights."""
    arrays = {
        name: column(name, x, len(design), beside)
        for name, x in given.items()
        if x is not None or name == "y"
    }
    y, offset, trials = (
        arrays["y"],
        arrays.get("offset", np.zeros(len(design))),
        arrays.get("trials"),
    )
    if (exposure := arrays.get("exposure")) is not None:
        if not family.has_log_link or (exposure <= 0).any():
            raise GhlsimError("exposure must be above 0, and needs the log link.")
        offset = offset + np.log(exposure)
    if trials is not None:
        if not family.has_trials or (y > trials).any():
            raise GhlsimError("trials need the binomial family, and at most as many successes.")
        if not is_whole(y).all() and y.max() <= 1:
            raise GhlsimError(
                "with trials, y counts the successes. Multiply its proportions by the trials."
            )
        y = y / np.maximum(trials, 1)
    return Observations(
        design, y, names, offset, arrays.get("freq_weights"), trials, arrays.get("var_weights")
    )


def design_matrix(X: Any) -> tuple[Floats, list[str]]:
    design = numbers("X", X)
    if design.ndim != 2:
        raise GhlsimError("X must be a matrix, with a row for each observation.")
    return design, [
        str(name) for name in getattr(X, "columns", [f"x{k}" for k in range(design.shape[1])])
    ]


def _in_order(coefficients: Any, names: list[str]) -> Floats:
    """Labels that are columns' names go to those columns, and the others fill the rest in order."""
    labelled = isinstance(coefficients, Mapping | pd.Series)
    values = numbers("coefficients", pd.Series(coefficients) if labelled else coefficients).ravel()
    if len(values) != len(names):
        remedy = "Add the intercept's column of ones to X, as statsmodels' add_constant does."
        raise GhlsimError(
            f"there are {len(values)} coefficients, but X has {len(names)} columns. "
            + (remedy if len(values) == len(names) + 1 else "Give one for each, the intercept too.")
        )
    if not labelled or len(set(names)) < len(names):
        return values
    labels = [str(label) for label in pd.Series(coefficients).index]
    spare = (k for k, label in enumerate(labels) if label not in names or label in labels[:k])
    return values[[labels.index(name) if name in labels else next(spare) for name in names]]


def from_arrays(
    y: ArrayLike,
    X: Any,
    coefficients: ArrayLike | Mapping[str, float],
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
    dispersion: Dispersion = None,
) -> FittedModel:
    """Describe a maximum likelihood fit made elsewhere, so that any test can take it.

    Parameters
    ----------
    y : array_like
        The response. With `trials`, it counts successes.
    X : array_like or sparse matrix
        The whole design, with its column of ones if there is an intercept.
    coefficients : array_like or mapping
        Labelled ones are matched to X's columns by name. They are refused unless they maximise the
        likelihood.
    family : str
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial" or
        "tweedie".
    link : str, optional
        Such as "log" or "probit". By default, the one that statsmodels gives the family.
    offset, exposure, trials, freq_weights, var_weights : array_like, optional
        A value for each row, as the fit had them.
    alpha : float, optional
        The negative binomial's, whose variance is μ + alpha μ².
    var_power : float, optional
        The Tweedie family's, whose variance is the dispersion times μ to this power.
    dispersion : float or "estimated", optional
        By default 1 for counts and binomials, and Pearson's estimate otherwise.

    Returns
    -------
    FittedModel
        To pass to a test, or to `diagnose`.

    References
    ----------
    "Testing a model", in ghlsim's manual.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm
    >>> data = sm.datasets.engel.load_pandas().data
    >>> X = sm.add_constant(data.income)
    >>> fit = ghlsim.from_arrays(data.foodexp, X, [147.4754, 0.485178], family="gaussian")
    >>> round(ghlsim.ghl_test(fit).statistic, 2)
    33.99
    """
    given = {"y": y, "offset": offset, "exposure": exposure, "trials": trials}
    given |= {"freq_weights": freq_weights, "var_weights": var_weights}
    family, dispersion = own_name(family, checked_dispersion(dispersion))
    model_family = given_family(family, link, alpha, var_power)
    design, names = design_matrix(X)
    rows = observations(model_family, design, names, "X", **given)
    eta = design @ _in_order(coefficients, names) + np.asarray(rows.offset)
    return fit_model(rows, model_family, Estimation(dispersion), eta)
