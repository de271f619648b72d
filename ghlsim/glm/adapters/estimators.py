"""The way in from scikit-learn's and glum's estimators. Neither library is imported."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError, InfeasibleTestError, abridged, brief
from ghlsim.glm.adapters.arrays import design_matrix, observations
from ghlsim.glm.adapters.inputs import numbers, require_same_index
from ghlsim.glm.adapters.predictions import checked_held_out, predicted_model
from ghlsim.glm.batch import Estimation, is_whole
from ghlsim.glm.families import named_family
from ghlsim.glm.families.base import Family
from ghlsim.glm.model import FittedModel, fit_model
from ghlsim.glm.observations import Observations

_HELD_OUT = "or test it on new rows with held_out=True."
_NEGLIGIBLE_PENALTY = 1e-6  # alpha, or 1 / C; such a fit must still lie at the maximum
_USUAL_TOLERANCE = 1e-4  # scikit-learn's, on the gradient of the mean loss
_BY_POWER = {0: "gaussian", 1: "poisson", 2: "gamma", 3: "inverse_gaussian"}
_POWERS = {"LinearRegression": 0, "PoissonRegressor": 1, "GammaRegressor": 2}
_GLUM_POWERS = {"Normal": 0, "Poisson": 1, "Gamma": 2, "InverseGaussian": 3}
_GLUM_TWEEDIE_LINKS = {0: "identity", 1: "log", 2: "inverse", 3: "inverse_squared"}


def _is(estimator: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(estimator).__mro__)


def _is_glum(estimator: Any) -> bool:
    return _is(estimator, "GeneralizedLinearRegressorBase")


def _of_power(power: float, link: str) -> Family:
    if power in _BY_POWER:
        return named_family(_BY_POWER[int(power)], link)
    return named_family("tweedie", link, var_power=float(f"{power:.7g}"))  # glum's is a float32


def _glum_family(estimator: Any) -> Family:
    law, function = estimator.family_instance, estimator.link_instance
    name, link = (
        type(law).__name__.removesuffix("Distribution"),
        type(function).__name__[:-4].lower(),
    )
    if link == "tweedie":
        link = _GLUM_TWEEDIE_LINKS.get(function.power, f"power {1 - function.power:g}")
    if name == "Binomial":
        return named_family("binomial", link)
    if name == "NegativeBinomial":
        return named_family("negative_binomial", link, alpha=float(f"{law.theta:.7g}"))
    if name != "Tweedie" and name not in _GLUM_POWERS:
        raise InfeasibleTestError(f"glum's {name} family is not supported.")
    return _of_power(law.power if name == "Tweedie" else _GLUM_POWERS[name], link)


def _linear_family(estimator: Any) -> Family | None:
    """None for an estimator that is not a GLM that we know."""
    if _is_glum(estimator):
        return _glum_family(estimator)
    if _is(estimator, "LogisticRegression"):
        return named_family("binomial")
    if _is(estimator, "TweedieRegressor"):
        usual = "identity" if estimator.power <= 0 else "log"
        return _of_power(estimator.power, usual if estimator.link == "auto" else estimator.link)
    powers = [power for name, power in _POWERS.items() if _is(estimator, name)]
    return _of_power(powers[0], "log" if powers[0] else "identity") if powers else None


def _require_unpenalised(estimator: Any) -> None:
    def differs(name: str, usual: Any = None) -> bool:
        return getattr(estimator, name, usual) is not usual

    remedy = None
    if type(estimator).__name__.endswith("CV") or getattr(estimator, "alpha_search", False):
        remedy = "an estimator that does not search for a penalty"
    elif differs("class_weight"):
        remedy = "class_weight=None"
    elif hasattr(estimator, "C"):
        if estimator.penalty is not None and 1 / estimator.C > _NEGLIGIBLE_PENALTY:
            remedy = "C=numpy.inf"
    elif np.max(getattr(estimator, "alpha", None) or 0) > _NEGLIGIBLE_PENALTY:
        remedy = "alpha=0"
    if remedy:
        raise InfeasibleTestError(
            f"this {type(estimator).__name__} is penalised or reweighted, so it does not maximise "
            f"the likelihood of its own rows. Refit it with {remedy}, {_HELD_OUT}"
        )


def _glum_design(estimator: Any, X: Any) -> Floats:
    """glum expands factors itself. Each column is its linear predictor for one coefficient."""
    probe, columns = copy.copy(estimator), []
    probe.intercept_ = 0.0
    for unit in np.eye(len(estimator.coef_), dtype=estimator.coef_.dtype):
        probe.coef_ = unit
        columns.append(probe.linear_predictor(X))
    return np.array(columns, float).T


def _design(steps: Any, final: Any, X: Any) -> tuple[Floats, list[str], Floats]:
    """With its names and coefficients. `steps` is a pipeline's all but last, or None."""
    features = X if steps is None else steps.transform(X)
    if _is_glum(final):
        design = _glum_design(final, features)
        names = getattr(final, "feature_names_", None) or design_matrix(design)[1]
    else:
        design, names = design_matrix(features)
        if hasattr(final, "feature_names_in_"):
            names = list(final.feature_names_in_)
        elif steps is not None:
            with suppress(AttributeError, ValueError):  # a step may not name its outputs
                names = list(steps.get_feature_names_out())
    coefficients = np.ravel(final.coef_).astype(float)
    if len(coefficients) != design.shape[1]:
        raise InfeasibleTestError(
            "this estimator has several responses. Fit and test one at a time."
        )
    if final.fit_intercept:
        design, names = np.c_[np.ones(len(design)), design], ["Intercept", *names]
        coefficients = np.r_[np.ravel(final.intercept_), coefficients]
    return design, [str(name) for name in names], coefficients


def _stopped_by_its_own_rule(final: Any, rows: Observations, family: Family, eta: Floats) -> bool:
    """With many rows, scikit-learn's tolerance can leave a fit some way from the maximum."""
    mu, slope, variance, _ = family.evaluate(eta)
    weight = next((w for w in (rows.frequency, rows.precision) if w is not None), np.ones(len(mu)))
    gradient = (weight * (rows.y - mu) * slope / variance) @ rows.design / weight.sum()
    return hasattr(final, "tol") and np.abs(gradient).max() <= 2 * min(final.tol, _USUAL_TOLERANCE)


def _fitted(steps: Any, final: Any, X: Any, family: Family | None, **given: Any) -> FittedModel:
    if family is None:
        raise InfeasibleTestError(
            f"{type(final).__name__} is not a plain GLM, so its own rows cannot test it. Use "
            f"ghlsim.from_predictions(..., held_out=False) for the classic test, {_HELD_OUT}"
        )
    _require_unpenalised(final)
    design, names, coefficients = _design(steps, final, X)
    rows, eta = observations(family, design, names, "X", **given), design @ coefficients
    solver = " and solver='newton-cholesky'" * (getattr(final, "solver", None) == "lbfgs")
    if_far = (
        "its coefficients are not the maximum likelihood estimates for these rows. If the rows are "
        "new, give held_out=True. Otherwise give the sample_weight that it was fitted with, or "
        f"refit it without constraints and with a higher max_iter{solver}. For an offset, use "
        "from_arrays."
    )
    near_enough = _stopped_by_its_own_rule(final, rows, family, eta)
    return fit_model(rows, family, Estimation(), eta, if_far=None if near_enough else if_far)


def _events(estimator: Any, y: Any) -> tuple[Any, str]:
    """A classifier's labels as 0 and 1, and the event's name."""
    classes, labels = np.asarray(estimator.classes_).tolist(), np.asarray(y, dtype=object)
    if len(classes) != 2:
        raise InfeasibleTestError(
            f"this classifier has {len(classes)} classes. Test one against the rest, with "
            "ghlsim.from_predictions(y == label, its column of predict_proba, ...)."
        )
    if strays := dict.fromkeys(x for x in labels.flat if pd.isna(x) or x not in classes):
        raise GhlsimError(
            f"y has {abridged(map(brief, strays))}, but the classifier's classes are "
            f"{abridged(map(brief, classes))}. Drop or mend those rows."
        )
    return labels == classes[1], f"{getattr(y, 'name', None) or 'y'} = {classes[1]}"


def from_estimator(
    estimator: Any,
    X: Any,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    held_out: bool = False,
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

    Returns
    -------
    FittedModel
        To pass to a test, or to `diagnose`.

    References
    ----------
    "Testing predictions and estimators", in ghlsim's manual.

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
    final, steps = estimator, None
    if _is(estimator, "Pipeline"):
        final, steps = estimator[-1], estimator[:-1] if len(estimator) > 1 else None
    if not hasattr(final, "predict"):
        raise GhlsimError(f"expected a fitted estimator, not {type(final).__name__}.")
    if not any(
        name.endswith("_") and not name.startswith("_") for name in vars(final)
    ) and not hasattr(final, "classes_"):
        raise GhlsimError(f"this {type(final).__name__} is not fitted. Call its fit(X, y) first.")
    classifies = hasattr(estimator, "classes_") and hasattr(estimator, "predict_proba")
    family = _linear_family(final)
    require_same_index(X=X, y=y, sample_weight=sample_weight)
    outcomes, event = _events(estimator, y) if classifies else (y, None)
    binary = classifies or (family is not None and family.has_trials)
    given = {"y": outcomes, "freq_weights" if binary else "var_weights": sample_weight}
    try:
        predicted = estimator.predict_proba(X)[:, 1] if classifies else estimator.predict(X)
    except (ValueError, TypeError, KeyError) as error:  # this checks X's columns, too
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise GhlsimError(f"the estimator cannot predict from this X: {cause}.") from None
    if not checked_held_out(held_out):
        model = _fitted(steps, final, X, family, **given)
    elif family is None and not classifies:
        raise InfeasibleTestError(
            f"{type(final).__name__} does not say which family its response has. Use "
            "ghlsim.from_predictions(y, estimator.predict(X), family=..., held_out=True)."
        )
    else:
        family, mean = (
            family or named_family("binomial"),
            numbers("the predictions", predicted).ravel(),
        )
        rows = observations(family, np.zeros((len(mean), 1)), ["none"], "X", **given)
        model = predicted_model(rows, mean, family, None, held_out=True)
    return replace(model, event=event, cautions=(*model.cautions, *_weight_cautions(model)))


def _weight_cautions(model: FittedModel) -> list[str]:
    data, family = model.fits.data, model.fits.family
    if data.precision is None or not is_whole(data.precision).all():
        return []
    if family.is_discrete and not is_whole(data.y).all():  # rates, with their exposures
        return []
    return [
        "sample_weight is taken as variance weights. If it counts repeated rows instead, repeat "
        "them, or give it to ghlsim.from_arrays as freq_weights."
    ]
