"""The statsmodels results that cannot be tested, and what to do instead."""

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from ghlsim.advice import Message, Option
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.adapters.statsmodels_zero_models import ZERO_MODELS

# Matched by exact type, because GAM and other models that do not qualify subclass these.
_ACCEPTED = (GLM, GEE, Logit, Probit, Poisson, NegativeBinomial, OLS, WLS, *ZERO_MODELS)
FROM_PREDICTIONS = (
    "For outcomes y and predicted probabilities p, pass ghlsim.from_predictions(y, p, "
    'family="binomial", held_out=False), or held_out=True if the model was fitted to other rows.'
)
_SUPPORTED = "GLM, Logit, Probit, Poisson, NegativeBinomial (nb2), OLS, WLS or GEE"
_INSTEAD = {
    "BetaModel": "Test its mean by the quasi-binomial fit, "
    "sm.GLM(y, X, family=sm.families.Binomial()).fit(scale='X2'), which has the same variance.",
    "NegativeBinomialP": "Use NegativeBinomial, which is the same model as p=2.",
    "ZeroInflatedGeneralizedPoisson": "Use ZeroInflatedPoisson or ZeroInflatedNegativeBinomialP.",
}

# A fit is penalised if the name of its model's or its result's class holds one of these words.
_PENALISED = ("Regularized", "L1", "Penalized", "Gam")


def _other_way_in(given: Any) -> str:
    """Advise a user who has passed an estimator or an array in place of a fit."""
    if hasattr(given, "get_params"):
        return " For an estimator, pass ghlsim.from_estimator(estimator, X, y)."
    if hasattr(given, "__len__"):
        return f" {FROM_PREDICTIONS}"
    return ""


def _advice_for_mixed_model(model: Any) -> Message:
    """Averaging over the random effects keeps the form of the mean only for some links."""
    if "GLM" not in type(model).__name__:
        plain_model = "OLS"
        accuracy = "That mean is the mixed model's own."
    else:
        plain_model = "a GLM"
        accuracy = (
            "With random intercepts, that mean has the mixed model's form for the log and probit "
            "links, but only approximately for the logit. With random slopes it does not: they "
            "add a square, which the test may find."
        )
    return Message(
        f"this fit is of a mixed model. To test its mean, fit the fixed effects by {plain_model}, "
        "and give the largest groups as ",
        Option("clusters"),
        f". {accuracy} Crossed groups cannot be allowed for.",
    )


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
    if isinstance(model, GEE) and not hasattr(fit, "cov_naive"):  # which only `fit` computes
        names += " Regularized"
    if "Mixed" in names:
        raise InfeasibleTestError(_advice_for_mixed_model(model))
    if any(word in names for word in _PENALISED):
        raise InfeasibleTestError(
            "this fit is penalised, so it does not maximise the likelihood. "
            f"Use a plain {_SUPPORTED} fit."
        )
    if type(model) not in _ACCEPTED:
        name = type(model).__name__
        instead = _INSTEAD.get(name, f"Use {_SUPPORTED}.")
        raise InfeasibleTestError(f"{name} is not supported. {instead}")
    if hasattr(fit, "constraints") or getattr(model, "constraint", None) is not None:
        raise InfeasibleTestError(
            "this fit is constrained. Write the constraint into the design or an offset, and refit."
        )
    if model.exog is None or model.endog is None:
        raise InfeasibleTestError("this fit's data were removed. Refit it, without remove_data().")
    if np.ndim(model.endog) > 1:
        raise InfeasibleTestError("this fit has several responses. Fit and test one at a time.")
