"""The ways in from plain arrays: a design with its coefficients, or predictions alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ghlsim.errors import GhlsimError, InfeasibleTestError, abridged, brief, plural
from ghlsim.glm.batch import Estimation, is_whole
from ghlsim.glm.families import FAMILIES, Dispersion, named_family, standard_family_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.user.model import FittedModel, checked_dispersion, fit_model
from ghlsim.glm.user.observations import Observations
from ghlsim.support.arrays import Floats

MAX_SPARSE_COLUMNS = 2_000
MAX_SPARSE_VALUES = 100_000_000  # once the zeros are filled in


def _dense(name: str, matrix: Any) -> Any:
    rows, columns = matrix.shape
    if columns > MAX_SPARSE_COLUMNS or rows * columns > MAX_SPARSE_VALUES:
        raise GhlsimError(
            f"{name} is sparse, with {rows:,} rows and {columns:,} columns. The limits are "
            f"{MAX_SPARSE_COLUMNS:,} columns and {MAX_SPARSE_VALUES:,} values. Test its "
            "predictions with ghlsim.from_predictions instead."
        )
    return matrix.toarray()


def _with_nan_for_missing(values: Any) -> Floats:
    if np.ma.isMaskedArray(values):
        array = np.ma.filled(values.astype(float), np.nan)
    else:
        array = np.asarray(values)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    return np.array(array, dtype=float)


def _not_numbers_error(name: str, values: Any) -> GhlsimError:
    for value in np.asarray(values, object).flat:
        if isinstance(value, str):
            example = brief(str(value))
            if name == "y":
                remedy = f"give y == {example} if that is the event"
            else:
                remedy = "code it as numbers"
            return GhlsimError(f"{name} holds text, such as {example}: {remedy}.")
    return GhlsimError(f"{name} must be a column or a table of numbers, not {brief(values)}.")


def checked_numbers(name: str, values: Any) -> Floats:
    """Return a copy of the values as finite floats. Errors call them `name`."""
    if sparse.issparse(values):
        values = _dense(name, values)
    try:
        array = _with_nan_for_missing(values)
    except (TypeError, ValueError):
        raise _not_numbers_error(name, values) from None
    finite = np.isfinite(np.atleast_1d(array))
    if not finite.all():
        row_is_finite = finite.reshape(len(finite), -1).all(axis=1)
        positions = abridged(np.flatnonzero(~row_is_finite))
        raise GhlsimError(
            f"{name} has missing or infinite values, at positions {positions}. "
            "Drop those rows from every input."
        )
    return array


def checked_column(name: str, values: Any, rows: int, beside: str) -> Floats:
    """Return one number for each of the `rows` that the input named `beside` has."""
    array = checked_numbers(name, values)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.shape != (rows,):
        has = f"{len(array):,} values" if array.ndim == 1 else f"shape {array.shape}"
        raise GhlsimError(
            f"{name} has {has}, but {beside} has {rows:,} rows. Give one value a row."
        )
    return array


def require_same_index(**inputs: Any) -> None:
    """Refuse pandas objects whose indexes differ, since rows are paired by position."""
    names = [name for name, x in inputs.items() if isinstance(x, pd.Series | pd.DataFrame)]
    for name in names[1:]:
        first = names[0]
        index = inputs[name].index
        expected = inputs[first].index
        if len(index) == len(expected) and not index.equals(expected):
            raise GhlsimError(
                f"the indexes of {first} and {name} disagree, so their rows may not match. Align "
                f"them with {name}.loc[{first}.index], or pass {name}.to_numpy() if the order is "
                "right."
            )


def given_family(
    name: str, link: str | None, alpha: float | None, var_power: float | None
) -> Family:
    if isinstance(alpha, str):
        raise GhlsimError("alpha must be the number that the model used.")
    return named_family(name, link, alpha=alpha, var_power=var_power)


def checked_observations(
    family: Family,
    design: Floats,
    names: list[str],
    *,
    design_name: str,
    y: Any,
    offset: Any = None,
    exposure: Any = None,
    trials: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
) -> Observations:
    """Check a user's arrays. Errors use `design_name` for the input that set the number of rows."""

    def optional_column(name: str, values: Any) -> Floats | None:
        if values is None:
            return None
        return checked_column(name, values, rows=len(design), beside=design_name)

    labels = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    y = checked_column("y", y, rows=len(design), beside=design_name)
    offset = optional_column("offset", offset)
    exposure = optional_column("exposure", exposure)
    trials = optional_column("trials", trials)
    freq_weights = optional_column("freq_weights", freq_weights)
    var_weights = optional_column("var_weights", var_weights)

    if offset is None:
        offset = np.zeros(len(design))
    if exposure is not None:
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
        design=design,
        y=y,
        columns=names,
        offset=offset,
        frequency=freq_weights,
        trials=trials,
        precision=var_weights,
        labels=labels,
    )


def checked_design(X: Any) -> tuple[Floats, list[str]]:
    """Return X as numbers, and the names of its columns."""
    design = checked_numbers("X", X)
    if design.ndim != 2:
        raise GhlsimError("X must be a matrix, with a row for each observation.")
    if hasattr(X, "columns"):
        return design, [str(name) for name in X.columns]
    return design, [f"x{k}" for k in range(design.shape[1])]


def _in_column_order(coefficients: Any, names: list[str]) -> Floats:
    """Line up the coefficients with the columns of X.

    One that is labelled with a column's name goes to that column. The others fill the remaining
    columns in order, so that "Intercept" can meet "const".
    """
    is_labelled = isinstance(coefficients, Mapping | pd.Series)
    if is_labelled:
        coefficients = pd.Series(coefficients)
    values = checked_numbers("coefficients", coefficients).ravel()
    if len(values) != len(names):
        if len(values) == len(names) + 1:
            remedy = "Add the intercept's column of ones to X, as statsmodels' add_constant does."
        else:
            remedy = "Give one for each, the intercept too."
        raise GhlsimError(
            f"there are {len(values)} coefficients, but X has {len(names)} columns. {remedy}"
        )
    if not is_labelled or len(set(names)) < len(names):
        return values

    by_name = {}
    unmatched = []
    for label, value in zip(coefficients.index, values, strict=True):
        if str(label) in names and str(label) not in by_name:
            by_name[str(label)] = value
        else:
            unmatched.append(value)
    for name in names:
        if name not in by_name:
            by_name[name] = unmatched.pop(0)
    return np.array([by_name[name] for name in names])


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


    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm
    >>> data = sm.datasets.engel.load_pandas().data
    >>> X = sm.add_constant(data.income)
    >>> fit = ghlsim.from_arrays(data.foodexp, X, [147.4754, 0.485178], family="gaussian")
    >>> round(ghlsim.ghl_test(fit).statistic, 2)
    33.99
    """
    family, dispersion = standard_family_name(family, checked_dispersion(dispersion))
    model_family = given_family(family, link, alpha, var_power)
    design, names = checked_design(X)
    rows = checked_observations(
        model_family,
        design,
        names,
        design_name="X",
        y=y,
        offset=offset,
        exposure=exposure,
        trials=trials,
        freq_weights=freq_weights,
        var_weights=var_weights,
    )
    eta = design @ _in_column_order(coefficients, names) + np.asarray(rows.offset)
    return fit_model(rows, model_family, Estimation(dispersion), eta)


def calibration_link(family: str) -> str:
    """Name the scale on which calibration is judged, unless the user gives another."""
    default = FAMILIES[family].default_link
    if default.startswith("inverse"):
        return "log"
    return default


def checked_held_out(held_out: object) -> bool:
    if not isinstance(held_out, bool | np.bool_):
        raise GhlsimError(
            "held_out must be True if the model was fitted to other rows, or False if it was "
            f"fitted to these; not {brief(held_out)}."
        )
    return bool(held_out)


def _one_column(mean: Floats, family: Family) -> Floats:
    if mean.ndim == 1 or mean.shape[1:] == (1,):
        return mean.ravel()
    if family.has_trials and mean.shape[1:] == (2,) and np.allclose(mean.sum(axis=1), 1, atol=1e-4):
        return mean[:, 1]
    raise GhlsimError(
        f"mean has shape {mean.shape}. Give one column, or the two of predict_proba. With more "
        "classes, test one against the rest: y == its label, and its column."
    )


def _require_range(rows: Observations, mean: Floats, family: Family) -> None:
    if family.has_trials:
        if np.isin(mean, (0, 1)).all():
            raise GhlsimError(
                "the predictions are all 0 or 1, like class labels. Give probabilities, as from "
                "predict_proba, and check that they are not swapped with the outcomes."
            )
        outside = (mean < 0) | (mean > 1)
        kind = "probabilities"
        remedy = "Divide percentages by 100, or put log-odds through expit."
    else:
        outside = family.distance_to_edge(mean) < 0
        kind = "means, which are 0 or more"
        remedy = "Apply the model's inverse link, such as exp."
    if outside.any():
        raise GhlsimError(
            f"the predictions must be {kind}, but there is {mean[outside][0]:g} in "
            f"{rows.named(outside)}. {remedy}"
        )


def no_design(rows: int) -> tuple[Floats, list[str]]:
    """Return the column of zeros that stands in for the design of predictions, and its name."""
    return np.zeros((rows, 1)), ["none"]


def predicted_model(
    rows: Observations, mean: Floats, family: Family, dispersion: Dispersion, held_out: bool
) -> FittedModel:
    """Treat predictions as a model with an offset and no coefficients. `rows` has `no_design`."""
    _require_range(rows, mean, family)
    certain = np.zeros(len(mean), bool)
    if family.mean_is_positive:
        certain |= mean == 0
    if family.has_trials:
        certain |= mean == 1
    refuted = certain & (rows.y != mean) & rows.weighted_rows
    if refuted.any():
        bounds = "0.001, 0.999" if family.has_trials else "0.001, None"
        raise InfeasibleTestError(
            f"a prediction of exactly {mean[refuted][0]:g} rules out what was observed in "
            f"{rows.named(refuted)}, so these predictions are certainly wrong. To test them all "
            f"the same, keep them off the edge, as with numpy.clip(mean, {bounds})."
        )
    uncertain_means = mean[~certain]
    if len(uncertain_means) == 0 or np.ptp(uncertain_means) == 0:
        raise InfeasibleTestError(
            "the tests compare rows with different predictions, but these are all alike."
        )

    rows = replace(rows.only(~certain), offset=family.link(uncertain_means))
    estimation = Estimation(dispersion, predictions="held out" if held_out else "same rows")
    model = fit_model(rows, family, estimation)
    if not certain.any():
        return model
    note = (
        f"{plural(int(certain.sum()), 'row')} with a prediction of exactly 0 or 1, and that "
        "outcome, can show no misfit, and are left out."
    )
    return replace(model, cautions=(*model.cautions, note))


def from_predictions(
    y: ArrayLike,
    mean: ArrayLike,
    *,
    family: str,
    held_out: bool,
    link: str | None = None,
    trials: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    var_weights: ArrayLike | None = None,
    alpha: float | None = None,
    var_power: float | None = None,
    dispersion: Dispersion = None,
) -> FittedModel:
    """Describe outcomes and any model's predictions of them, so that the tests can take them.

    Parameters
    ----------
    y : array_like
        The outcomes.
    mean : array_like
        Each row's predicted mean. For the binomial, its probability, or the two columns of
        `predict_proba`.
    held_out : bool
        True if the model never saw these rows. If it was fitted to them, only the classic and naive
        Hosmer-Lemeshow tests apply.
    link : str, optional
        The scale on which calibration is judged. By default the logit, the identity for the normal
        family, and otherwise the log.
    family, trials, freq_weights, var_weights, alpha, var_power, dispersion
        As in `from_arrays`.

    Returns
    -------
    FittedModel
        To pass to a test, or to `diagnose`.


    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit, new = smf.logit("vote ~ age + selfLR", data[::2]).fit(disp=0), data[1::2]
    >>> p = fit.predict(new)
    >>> model = ghlsim.from_predictions(new.vote, p, family="binomial", held_out=True)
    >>> ghlsim.ghl_test(model).df
    10
    """
    family, dispersion = standard_family_name(family, checked_dispersion(dispersion))
    model_family = given_family(family, link or calibration_link(family), alpha, var_power)
    columns: dict[str, Any] = {
        "y": y,
        "trials": trials,
        "freq_weights": freq_weights,
        "var_weights": var_weights,
    }
    means = _one_column(checked_numbers("mean", mean), model_family)
    design, names = no_design(len(means))
    rows = checked_observations(model_family, design, names, design_name="mean", **columns)
    require_same_index(**columns, mean=mean)
    return predicted_model(rows, means, model_family, dispersion, checked_held_out(held_out))
