"""The way in from statsmodels results."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from ghlsim.errors import InfeasibleTestError
from ghlsim.glm import status as why
from ghlsim.glm.batch import Dispersion, Estimation
from ghlsim.glm.families import Family, family_of, named_family
from ghlsim.glm.model import (
    FittedModel,
    Observations,
    checked_dispersion,
    fit_model,
    with_dispersion,
)

# Matched by exact type, because GEE, GAM and other models that do not qualify subclass these.
_FIXED_FAMILIES = {
    Logit: ("binomial", "logit"),
    Probit: ("binomial", "probit"),
    Poisson: ("poisson", "log"),
    OLS: ("gaussian", "identity"),
    WLS: ("gaussian", "identity"),
}
_SUPPORTED = "GLM, Logit, Probit, Poisson, NegativeBinomial (nb2), OLS or WLS"

# By a part of the name of the model's or the result's class.
_REFUSED = {
    (
        "Regularized",
        "L1",
        "Penalized",
        "Gam",
    ): "is penalised, so it does not maximise the likelihood",
    ("Mixed",): "is of a mixed model, whose rows are not independent",
    ("GEE", "QIF"): "is a GEE fit, whose rows are not independent",
    ("ZeroInflated", "Hurdle", "Truncated"): "is zero-inflated or truncated, and so not a GLM",
}


def _refuse_other_models(fit: Any) -> None:
    model = getattr(fit, "model", None)
    if model is None or not hasattr(fit, "params"):
        raise InfeasibleTestError(
            f"expected the result of .fit() on a statsmodels {_SUPPORTED}, or of "
            f"ghlsim.from_arrays, but got {type(fit).__name__}."
        )
    names = f"{type(model).__name__} {type(fit).__name__}"
    if getattr(fit, "regularized", False):  # refitted on the terms that a penalty chose
        names += " Regularized"
    for parts, cause in _REFUSED.items():
        if any(part in names for part in parts):
            raise InfeasibleTestError(f"this fit {cause}. Use a plain {_SUPPORTED} fit.")
    if type(model) not in (GLM, NegativeBinomial, *_FIXED_FAMILIES):
        raise InfeasibleTestError(f"{type(model).__name__} is not supported. Use {_SUPPORTED}.")
    if hasattr(fit, "constraints"):
        raise InfeasibleTestError(
            "this fit is constrained. Write the constraint into the design or an offset, and refit."
        )
    if model.exog is None or model.endog is None:
        raise InfeasibleTestError("this fit's data were removed. Refit it, without remove_data().")


def _family_and_coefficients(fit: Any) -> tuple[Family, Any]:
    model, coefficients = fit.model, np.asarray(fit.params, dtype=float)
    if not np.isfinite(coefficients).all():
        raise why.refusal(why.NOT_CONVERGED)
    if type(model) is GLM:
        return family_of(model.family), coefficients
    if type(model) is not NegativeBinomial:
        return named_family(*_FIXED_FAMILIES[type(model)]), coefficients
    if model.loglike_method != "nb2":
        raise InfeasibleTestError(
            f"only the nb2 negative binomial is supported, not {model.loglike_method}. "
            "Refit with loglike_method='nb2'."
        )
    return named_family("negative_binomial", "log", alpha=coefficients[-1]), coefficients[:-1]


def _observations(model: Any) -> Observations:
    def attribute(name: str) -> Any:
        values = getattr(model, name, None)
        if values is None:
            return None
        return np.broadcast_to(np.asarray(values, dtype=float), len(model.endog))

    # statsmodels holds the logarithm of the exposure under that name.
    offsets = [values for values in map(attribute, ("offset", "exposure")) if values is not None]
    design = np.asarray(model.exog, dtype=float)
    return Observations(
        design=design,
        y=np.asarray(model.endog, dtype=float),
        columns=[str(name) for name in model.exog_names[: design.shape[1]]],
        offset=np.sum(offsets, axis=0) if offsets else None,
        frequency=attribute("freq_weights"),
        trials=attribute("n_trials"),
        precision=attribute("weights" if type(model) is WLS else "var_weights"),
    )


def _own_dispersion(
    fit: Any, family: Family, rows: Observations
) -> Dispersion | Literal["deviance"]:
    """How the fit got its dispersion."""
    if type(fit.model) is not GLM:
        return None
    scale = float(fit.scale)
    if family.is_discrete and scale == 1:
        return None
    # Judged by value: the model's `scaletype` belongs to its latest fit, which may be another.
    model, mu = fit.model, np.asarray(fit.mu)
    with np.errstate(all="ignore"):
        squares = model.iweights * (rows.y - mu) ** 2 / family.functions.variance(mu)
        pearson = np.array([squares.sum(), (squares * model.n_trials).sum()]) / fit.df_resid
    # statsmodels leaves the binomial's trials out of Pearson's estimate, so it is made anew.
    if not scale > 0 or np.isclose(scale, pearson, rtol=1e-6, atol=0).any():
        return "estimated"
    return (
        "deviance" if np.isclose(scale * fit.df_resid, fit.deviance, rtol=1e-6, atol=0) else scale
    )


def as_model(fit: Any, dispersion: object = None) -> FittedModel:
    """Check a user's fit, and put it in the form that the tests take."""
    chosen = checked_dispersion(dispersion)
    if isinstance(fit, FittedModel):
        return with_dispersion(fit, chosen)
    _refuse_other_models(fit)
    family, coefficients = _family_and_coefficients(fit)
    rows = _observations(fit.model)
    estimation = Estimation(
        chosen or _own_dispersion(fit, family, rows), type(fit.model) is NegativeBinomial
    )
    eta = rows.design @ coefficients + (0 if rows.offset is None else rows.offset)

    report = getattr(fit, "mle_retvals", None) or {}
    converged = report.get("converged", getattr(fit, "converged", True))
    # An unconverged fit is repeated from scratch first, which finds causes such as separation.
    model = fit_model(rows, family, estimation, eta if converged else None)
    if not converged:
        raise why.refusal(why.NOT_CONVERGED)
    cautions = model.cautions
    if getattr(fit, "cov_type", "nonrobust") not in ("nonrobust", "fixed scale", "fixed_scale"):
        cautions += (
            f"The fit has robust ({fit.cov_type}) standard errors, which the test does not use: "
            "it assumes independent rows with the family's variance.",
        )
    return replace(model, cautions=cautions)
