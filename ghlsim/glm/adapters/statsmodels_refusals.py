"""The statsmodels results that cannot be tested, and what to do instead."""

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from ghlsim.errors import InfeasibleTestError

# Matched by exact type, because GAM and other models that do not qualify subclass these.
_ACCEPTED = (GLM, Logit, Probit, Poisson, NegativeBinomial, OLS, WLS)
FROM_PREDICTIONS = (
    "For outcomes y and predicted probabilities p, pass ghlsim.from_predictions(y, p, "
    'family="binomial", held_out=False), or held_out=True if the model was fitted to other rows.'
)
_SUPPORTED = "GLM, Logit, Probit, Poisson, NegativeBinomial (nb2), OLS or WLS"

# Why a fit is refused, if the name of its model's or its result's class holds one of these words.
_REFUSED = {
    "is penalised, so it does not maximise the likelihood": [
        "Regularized",
        "L1",
        "Penalized",
        "Gam",
    ],
    "is of a mixed model, whose rows are not independent": ["Mixed"],
    "is a GEE fit, whose rows are not independent": ["GEE", "QIF"],
    "is zero-inflated or truncated, and so not a GLM": ["ZeroInflated", "Hurdle", "Truncated"],
}


def _other_way_in(given: Any) -> str:
    """Advise a user who has passed an estimator or an array in place of a fit."""
    if hasattr(given, "get_params"):
        return " For an estimator, pass ghlsim.from_estimator(estimator, X, y)."
    if hasattr(given, "__len__"):
        return f" {FROM_PREDICTIONS}"
    return ""


def refuse_other_models(fit: Any) -> None:
    model = getattr(fit, "model", None)
    if model is None or not hasattr(fit, "params"):
        raise InfeasibleTestError(
            f"expected the result of .fit() on a statsmodels {_SUPPORTED}, or of "
            f"ghlsim.from_arrays, but got {type(fit).__name__}.",
            _other_way_in(fit),
        )
    names = f"{type(model).__name__} {type(fit).__name__}"
    if getattr(fit, "regularized", False):  # refitted on the terms that a penalty chose
        names += " Regularized"
    for cause, words in _REFUSED.items():
        if any(word in names for word in words):
            raise InfeasibleTestError(f"this fit {cause}. Use a plain {_SUPPORTED} fit.")
    if type(model) not in _ACCEPTED:
        raise InfeasibleTestError(f"{type(model).__name__} is not supported. Use {_SUPPORTED}.")
    if hasattr(fit, "constraints"):
        raise InfeasibleTestError(
            "this fit is constrained. Write the constraint into the design or an offset, and refit."
        )
    if model.exog is None or model.endog is None:
        raise InfeasibleTestError("this fit's data were removed. Refit it, without remove_data().")
    if np.ndim(model.endog) > 1:
        raise InfeasibleTestError("this fit has several responses. Fit and test one at a time.")
