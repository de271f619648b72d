"""The way in from scikit-learn's and glum's estimators.

Neither library is imported, so classes are recognised by their names.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ghlsim.errors import GhlsimError, InfeasibleTestError, abridged, brief
from ghlsim.glm.batch import Estimation, is_whole
from ghlsim.glm.families import named_family
from ghlsim.glm.families.base import Family
from ghlsim.glm.user.arrays import (
    checked_column,
    checked_design,
    checked_held_out,
    checked_numbers,
    checked_observations,
    no_design,
    predicted_model,
    require_same_index,
)
from ghlsim.glm.user.model import FARTHEST_START, FittedModel, fit_model
from ghlsim.support.arrays import Floats
from ghlsim.support.text import on_one_line

# Families, and the estimators that have them, by the power of the mean in their variance.
_FAMILY_OF_POWER = {0: "gaussian", 1: "poisson", 2: "gamma", 3: "inverse_gaussian"}
_SKLEARN_POWERS = {"LinearRegression": 0, "PoissonRegressor": 1, "GammaRegressor": 2}
_GLUM_POWERS = {"Normal": 0, "Poisson": 1, "Gamma": 2, "InverseGaussian": 3}
_GLUM_TWEEDIE_LINKS = {0: "identity", 1: "log", 2: "inverse", 3: "inverse_squared"}
_HELD_OUT = "or test it on new rows with held_out=True."
_NEGLIGIBLE_PENALTY = 1e-6  # alpha, or 1 / C; such a fit must still lie at the maximum


def inherits_from(estimator: Any, class_name: str) -> bool:
    return any(parent.__name__ == class_name for parent in type(estimator).__mro__)


def _flattened(estimator: Any) -> list[Any]:
    if not inherits_from(estimator, "Pipeline"):
        return [estimator]
    steps = []
    for _, step in estimator.steps:
        if step is not None and not isinstance(step, str):  # "passthrough" does nothing
            steps += _flattened(step)
    return steps


def split_pipeline(estimator: Any) -> tuple[list[Any], Any]:
    """Return the steps that transform, and the last one. A plain estimator is a last step."""
    steps = _flattened(estimator)
    if not steps:
        raise GhlsimError(
            "this Pipeline has no estimator. End it with a regressor or a classifier."
        )
    return [step for step in steps[:-1] if hasattr(step, "transform")], steps[-1]


def transformed(steps: Sequence[Any], X: Any) -> Any:
    for step in steps:
        X = step.transform(X)
    return X


def output_names(steps: Sequence[Any]) -> list[str] | None:
    """Return the names of the features that the steps make, if each step names its own."""
    names = None
    try:
        for step in steps:
            names = step.get_feature_names_out(names)
    except (AttributeError, ValueError):
        return None
    return None if names is None else list(names)


def encodes_the_target(steps: Sequence[Any]) -> bool:
    """Look for a `TargetEncoder`, also inside a step such as a `ColumnTransformer`."""
    parts = list(steps)
    for step in steps:
        if hasattr(step, "get_params"):
            parts += step.get_params(deep=True).values()
    return any(inherits_from(part, "TargetEncoder") for part in parts)


class LinearModel(NamedTuple):
    design: Floats  # with the intercept's column, if there is one
    names: list[str]
    coefficients: Floats


def is_glum(estimator: Any) -> bool:
    return inherits_from(estimator, "GeneralizedLinearRegressorBase")


def _as_typed(value: float) -> float:
    """Undo glum's rounding of a parameter to single precision."""
    return float(f"{value:.7g}")


def _power_family(power: float, link: str) -> Family:
    if power in _FAMILY_OF_POWER:
        return named_family(_FAMILY_OF_POWER[int(power)], link)
    return named_family("tweedie", link, var_power=_as_typed(power))


def _glum_link(link: Any) -> str:
    name = type(link).__name__.removesuffix("Link").lower()
    if name == "tweedie":
        return _GLUM_TWEEDIE_LINKS.get(link.power, f"power {1 - link.power:g}")
    return name


def _glum_family(estimator: Any) -> Family:
    distribution = estimator.family_instance
    name = type(distribution).__name__.removesuffix("Distribution")
    link = _glum_link(estimator.link_instance)
    if name == "Binomial":
        return named_family("binomial", link)
    if name == "NegativeBinomial":
        return named_family("negative_binomial", link, alpha=_as_typed(distribution.theta))
    if name == "Tweedie":
        return _power_family(distribution.power, link)
    if name in _GLUM_POWERS:
        return _power_family(_GLUM_POWERS[name], link)
    raise InfeasibleTestError(f"glum's {name} family is not supported.")


def estimator_family(estimator: Any) -> Family | None:
    """Return the estimator's family, or None if it is not a GLM that we know."""
    if is_glum(estimator):
        return _glum_family(estimator)
    if inherits_from(estimator, "LogisticRegression"):
        return named_family("binomial")
    if inherits_from(estimator, "TweedieRegressor"):
        link = estimator.link
        if link == "auto":
            link = "identity" if estimator.power <= 0 else "log"
        return _power_family(estimator.power, link)
    for class_name, power in _SKLEARN_POWERS.items():
        if inherits_from(estimator, class_name):
            return _power_family(power, link="identity" if power == 0 else "log")
    return None


def _glum_design(estimator: Any, X: Any) -> Floats:
    """Recover the design that glum builds inside, where it expands factors itself.

    Column k is the linear predictor when coefficient k is 1, and all the others are 0.
    """
    probe = copy.copy(estimator)
    probe.intercept_ = 0.0
    columns = []
    for unit_vector in np.eye(len(estimator.coef_), dtype=estimator.coef_.dtype):
        probe.coef_ = unit_vector
        columns.append(probe.linear_predictor(X))
    return np.array(columns, float).T


def linear_model(estimator: Any, earlier_steps: list[Any], X: Any) -> LinearModel:
    """Read a GLM's design and coefficients. `earlier_steps` is the rest of any pipeline."""
    features = transformed(earlier_steps, X)
    if is_glum(estimator):
        design = _glum_design(estimator, features)
        names = getattr(estimator, "feature_names_", None)
        if not names:
            _, names = checked_design(design)
    else:
        design, names = checked_design(features)
        if hasattr(estimator, "feature_names_in_"):
            names = list(estimator.feature_names_in_)
        else:
            names = output_names(earlier_steps) or names

    coefficients = estimator.coef_
    if hasattr(coefficients, "toarray"):  # after sparsify()
        coefficients = coefficients.toarray()
    coefficients = np.ravel(coefficients).astype(float)
    if len(coefficients) != design.shape[1]:
        raise InfeasibleTestError(
            "this estimator has several responses. Fit and test one at a time."
        )
    if estimator.fit_intercept:
        design = np.column_stack([np.ones(len(design)), design])
        names = ["Intercept", *names]
        coefficients = np.concatenate([np.ravel(estimator.intercept_), coefficients])
    return LinearModel(design, [str(name) for name in names], coefficients)


def _way_to_remove_penalty(estimator: Any) -> str | None:
    """Say what to refit the estimator with, or return None if it has no penalty."""
    if type(estimator).__name__.endswith("CV") or getattr(estimator, "alpha_search", False):
        return "an estimator that does not search for a penalty"
    if getattr(estimator, "class_weight", None) is not None:
        return "class_weight=None"
    # From scikit-learn 1.10, LogisticRegression has no `penalty`, and `alpha` is replacing `C`.
    if isinstance(getattr(estimator, "C", None), Real):
        is_switched_off = getattr(estimator, "penalty", "l2") is None
        if not is_switched_off and 1 / estimator.C > _NEGLIGIBLE_PENALTY:
            return "C=numpy.inf"
        return None
    alpha = getattr(estimator, "alpha", None) or 0
    if np.max(alpha) > _NEGLIGIBLE_PENALTY:
        return "alpha=0"
    return None


def _way_to_converge(estimator: Any) -> str:
    if getattr(estimator, "positive", False):
        return "with positive=False"
    if hasattr(estimator, "gradient_tol"):
        return "without constraints, and with gradient_tol=1e-12 and a higher max_iter"
    if hasattr(estimator, "solver"):
        return "with solver='newton-cholesky', tol=1e-12 and a higher max_iter"
    return "without constraints"


def _farthest_from_maximum(rows: int) -> float:
    """Say how many standard errors an estimator may lie from the maximum.

    Its solver stops at a fixed precision, while standard errors shrink with √n. So the usual limit
    grows from 10,000 rows on, to one standard error at a million.
    """
    return float(np.clip(np.sqrt(rows) / 1000, FARTHEST_START, 1))


def _model_of_fitted_rows(
    estimator: Any, earlier_steps: list[Any], X: Any, family: Family | None, columns: dict[str, Any]
) -> FittedModel:
    name = type(estimator).__name__
    if family is None:
        raise InfeasibleTestError(
            f"{name} is not a plain GLM, so its own rows cannot test it. Use "
            f"ghlsim.from_predictions(..., held_out=False) for the classic test, {_HELD_OUT}"
        )
    remedy = _way_to_remove_penalty(estimator)
    if remedy:
        raise InfeasibleTestError(
            f"this {name} is penalised or reweighted, so it does not maximise "
            f"the likelihood of its own rows. Refit it with {remedy}, {_HELD_OUT}"
        )
    if encodes_the_target(earlier_steps):
        raise InfeasibleTestError(
            "this pipeline's TargetEncoder makes a covariate from the response, so its own rows "
            f"cannot test it. Refit it with a OneHotEncoder, {_HELD_OUT}"
        )
    model = linear_model(estimator, earlier_steps, X)
    rows = checked_observations(family, model.design, model.names, design_name="X", **columns)
    eta = model.design @ model.coefficients + columns.get("offset", 0)
    error = (
        "its coefficients are not the maximum likelihood estimates for these rows. If the rows are "
        "new, give held_out=True. Otherwise give the sample_weight that it was fitted with, and "
        f"any offset, or refit it {_way_to_converge(estimator)}."
    )
    farthest = _farthest_from_maximum(rows=len(eta))
    return fit_model(rows, family, Estimation(), eta, error_if_far=error, farthest=farthest)


def _model_of_new_rows(predicted: Any, family: Family, columns: dict[str, Any]) -> FittedModel:
    mean = checked_numbers("the predictions", predicted).ravel()
    design, names = no_design(len(mean))
    rows = checked_observations(family, design, names, design_name="X", **columns)
    return predicted_model(rows, mean, family, dispersion=None, held_out=True)


def _events(classifier: Any, y: Any) -> tuple[Any, str]:
    """Return a classifier's labels as 0 and 1, and the event's name."""
    classes = np.asarray(classifier.classes_).tolist()
    if len(classes) != 2:
        raise InfeasibleTestError(
            f"this classifier has {len(classes)} classes. Test one against the rest, with "
            "ghlsim.from_predictions(y == label, its column of predict_proba, ...)."
        )
    labels = np.asarray(y, dtype=object)
    strays = [label for label in labels.flat if pd.isna(label) or label not in classes]
    if strays:
        raise GhlsimError(
            f"y has {abridged(map(brief, dict.fromkeys(strays)))}, but the classifier's classes "
            f"are {abridged(map(brief, classes))}. Drop or fix those rows."
        )
    name = getattr(y, "name", None) or "y"
    return labels == classes[1], f"{name} = {classes[1]}"


def _require_fitted(estimator: Any) -> None:
    name = type(estimator).__name__
    if not hasattr(estimator, "predict"):
        raise GhlsimError(f"expected a fitted estimator, not {name}.")
    # By scikit-learn's convention, fitting adds attributes such as `coef_`.
    has_estimates = any(key.endswith("_") and not key.startswith("_") for key in vars(estimator))
    if not has_estimates and not hasattr(estimator, "classes_"):
        raise GhlsimError(f"this {name} is not fitted. Call its fit(X, y) first.")


def _predict(estimator: Any, X: Any, is_classifier: bool, offset: Any) -> Any:
    try:
        if is_classifier:
            return estimator.predict_proba(X)[:, 1]
        if offset is not None:
            return estimator.predict(X, offset=offset)
        return estimator.predict(X)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = on_one_line(str(error))[:200].rstrip(".")
        raise GhlsimError(f"the estimator cannot predict from this X: {cause}.") from None


def from_estimator(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    held_out: bool = False,
    *,
    offset: ArrayLike | None = None,
) -> FittedModel:
    """Describe a fitted scikit-learn or glum estimator, so that the tests can take it.

    Parameters
    ----------
    estimator : object
        An unpenalised `LogisticRegression`, `PoissonRegressor`, `GammaRegressor`,
        `TweedieRegressor`, `LinearRegression` or glum regressor, or a `Pipeline` that ends in one.
        A classifier's event is its second class.
    X, y : array_like
        What it was fitted to, unless `held_out`.
    sample_weight : array_like, optional
        For a binary response, each row's number of observations. For any other, a variance weight,
        as an exposure is for a rate.
    held_out : bool
        True if the rows are new. The estimator may then be penalised, or any classifier with
        `predict_proba`.
    offset : array_like, optional
        These rows' offset, if a glum estimator was fitted with one. glum keeps no record of that.

    Returns
    -------
    FittedModel
        To pass to a test, or to `diagnose`.


    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm
    >>> from sklearn.linear_model import PoissonRegressor
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> X, y = data[["age"]], data["TVnews"]
    >>> model = ghlsim.from_estimator(PoissonRegressor(alpha=0).fit(X, y), X, y)
    >>> round(ghlsim.ghl_test(model).statistic, 3)
    17.498
    """
    earlier_steps, last_step = split_pipeline(estimator)
    _require_fitted(last_step)
    is_classifier = hasattr(estimator, "classes_") and hasattr(estimator, "predict_proba")
    family = estimator_family(last_step)
    require_same_index(X=X, y=y, sample_weight=sample_weight, offset=offset)
    if offset is not None:
        if not is_glum(last_step):
            raise GhlsimError(f"{type(last_step).__name__} takes no offset. Leave it out.")
        if np.ndim(offset) == 0:
            offset = np.full(np.shape(X)[0], offset)
        offset = checked_column("offset", offset, rows=np.shape(X)[0], beside="X")

    columns: dict[str, Any] = {"y": y}
    event = None
    if is_classifier:
        columns["y"], event = _events(estimator, y)
    if is_classifier or (family is not None and family.has_trials):
        columns["freq_weights"] = sample_weight
    else:
        columns["var_weights"] = sample_weight

    predicted = _predict(estimator, X, is_classifier, offset)  # this checks the columns of X, too
    if not checked_held_out(held_out):
        if offset is not None:
            columns["offset"] = offset
        model = _model_of_fitted_rows(last_step, earlier_steps, X, family, columns)
    elif family is not None:
        model = _model_of_new_rows(predicted, family, columns)
    elif is_classifier:
        model = _model_of_new_rows(predicted, named_family("binomial"), columns)
    else:
        raise InfeasibleTestError(
            f"{type(last_step).__name__} does not say which family its response has. Use "
            "ghlsim.from_predictions(y, estimator.predict(X), family=..., held_out=True)."
        )
    cautions = [*model.cautions, *_weight_cautions(model)]
    if held_out and is_glum(last_step) and offset is None:
        cautions += _offset_cautions(model)
    return replace(model, event=event, cautions=tuple(cautions))


def _offset_cautions(model: FittedModel) -> list[str]:
    """Warn where predictions are off as they would be without their offset: in total, or singly."""
    fits = model.fits
    variance = fits.variance * fits.dispersion[0]
    is_biased = abs(fits.residual.sum()) > 3 * np.sqrt(variance.sum())
    is_scattered = (fits.squared_residual / variance).mean() > 1.2 + 3 * np.sqrt(2 / fits.mu.size)
    if not (is_biased or is_scattered):
        return []
    return [
        "These predictions have no offset, and glum does not record whether it was fitted with "
        "one. If it was, give these rows' as offset. If not, give offset=0."
    ]


def _weight_cautions(model: FittedModel) -> list[str]:
    """Warn of whole weights, which may have been meant to count repeated rows."""
    data = model.fits.data
    family = model.fits.family
    if data.precision is None or not is_whole(data.precision).all():
        return []
    if family.is_discrete and not is_whole(data.y).all():  # rates, with their exposures
        return []
    return [
        "sample_weight is taken as variance weights. If it counts repeated rows instead, repeat "
        "them, or give it to ghlsim.from_arrays as freq_weights."
    ]
