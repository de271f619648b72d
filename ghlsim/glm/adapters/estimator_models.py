"""Reading the family and the design of a scikit-learn or glum estimator.

Neither library is imported, so classes are recognised by their names.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.adapters.arrays import checked_design
from ghlsim.glm.adapters.pipelines import inherits_from, output_names, transformed
from ghlsim.glm.families import named_family
from ghlsim.glm.families.base import Family

# Families, and the estimators that have them, by the power of the mean in their variance.
_FAMILY_OF_POWER = {0: "gaussian", 1: "poisson", 2: "gamma", 3: "inverse_gaussian"}
_SKLEARN_POWERS = {"LinearRegression": 0, "PoissonRegressor": 1, "GammaRegressor": 2}
_GLUM_POWERS = {"Normal": 0, "Poisson": 1, "Gamma": 2, "InverseGaussian": 3}
_GLUM_TWEEDIE_LINKS = {0: "identity", 1: "log", 2: "inverse", 3: "inverse_squared"}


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
