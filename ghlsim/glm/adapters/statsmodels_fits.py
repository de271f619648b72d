"""The way in from statsmodels results."""

import re
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from ghlsim.array_types import Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import Dispersion, family_of, named_family
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.quasi import OwnVariance
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.model import (
    NOT_THE_MAXIMUM,
    FittedModel,
    checked_dispersion,
    fit_model,
    with_dispersion,
)
from ghlsim.glm.observations import Observations
from ghlsim.glm.status import NOT_CONVERGED, refusal, with_advice

# Matched by exact type, because GEE, GAM and other models that do not qualify subclass these.
_FIXED_FAMILIES = {
    Logit: ("binomial", "logit"),
    Probit: ("binomial", "probit"),
    Poisson: ("poisson", "log"),
    OLS: ("gaussian", "identity"),
    WLS: ("gaussian", "identity"),
}
# What each model uses. statsmodels stores any other keyword too, and ignores it.
_USED = {
    GLM: ("offset", "exposure", "freq_weights", "n_trials", "var_weights"),
    Poisson: ("offset", "exposure"),
    NegativeBinomial: ("offset", "exposure"),
    Logit: ("offset",),
    Probit: ("offset",),
    WLS: ("weights",),
    OLS: (),
}
_FIXED_SCALE = ("fixed scale", "fixed_scale")
FROM_PREDICTIONS = (
    "For outcomes y and predicted probabilities p, pass ghlsim.from_predictions(y, p, "
    'family="binomial", held_out=False), or held_out=True if the model was fitted to other rows.'
)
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


def _other_way_in(given: Any) -> str:
    if hasattr(given, "get_params"):
        return " For an estimator, pass ghlsim.from_estimator(estimator, X, y)."
    return f" {FROM_PREDICTIONS}" if hasattr(given, "__len__") else ""


def _refuse_other_models(fit: Any) -> None:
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
    if np.ndim(model.endog) > 1:
        raise InfeasibleTestError("this fit has several responses. Fit and test one at a time.")


def _family_and_coefficients(fit: Any) -> tuple[Family, Any]:
    model, coefficients = fit.model, np.asarray(fit.params, dtype=float)
    if type(model) is GLM:
        family, mu = family_of(model.family), np.asarray(fit.mu, dtype=float)
        if np.allclose(
            model.family.variance(mu), family.functions.variance(mu), 1e-9, 0, equal_nan=True
        ):
            return family, coefficients
        return OwnVariance(family.functions, family, model.family.variance), coefficients
    if type(model) is not NegativeBinomial:
        return named_family(*_FIXED_FAMILIES[type(model)]), coefficients
    if model.loglike_method != "nb2":
        raise InfeasibleTestError(
            f"only the nb2 negative binomial is supported, not {model.loglike_method}. "
            "Refit with loglike_method='nb2'."
        )
    if not coefficients[-1] > 0:
        raise InfeasibleTestError(
            "cannot test this fit: its alpha is not above 0. The counts may show no "
            "overdispersion: fit a Poisson model."
        )
    return named_family("negative_binomial", "log", alpha=coefficients[-1]), coefficients[:-1]


def _event(model: Any) -> str | None:
    """A formula makes a column of each level of a response, and the first counts as the success."""
    names = model.endog_names
    level = re.fullmatch(r"(.*)\[(.*)\]", names[0]) if isinstance(names, list) else None
    return level and f"{level[1]} = {level[2]}"


def _observations(model: Any) -> Observations:
    def attribute(name: str) -> Any:
        values = getattr(model, name, None) if name in _USED[type(model)] else None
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
        event=_event(model),
    )


def _weights(rows: Observations) -> Floats:
    given = [w for w in (rows.frequency, rows.trials, rows.precision) if w is not None]
    return np.prod([np.ones(len(rows.y)), *given], axis=0)


def _confirm(fit: Any, family: Family, rows: Observations, eta: Floats) -> None:
    """The means, variances and weights that we rebuilt must be the fit's own."""
    mu, kind = family.link.inverse(eta), type(fit.model)
    own_mu = fit.mu if kind is GLM else fit.fittedvalues if kind in (OLS, WLS) else fit.predict()
    variance = (
        family.variance(mu) if isinstance(family, OwnVariance) else family.functions.variance(mu)
    )
    pearson = float((_weights(rows) * (rows.y - mu) ** 2 / variance).sum())
    own_pearson = fit.pearson_chi2 if kind is GLM else fit.ssr if kind in (OLS, WLS) else pearson
    # Loose enough for single precision.
    if not np.allclose(mu, own_mu, rtol=1e-4, atol=1e-5 * np.abs(mu).max()):
        differing = "fitted means"
    elif not np.isclose(pearson, own_pearson, rtol=1e-3, atol=0):
        differing = "variances or weights"
    else:
        return
    raise InfeasibleTestError(
        f"cannot test this fit: its {differing} are not those that its model, data and "
        "coefficients give. It or its data were changed after fitting. Refit it, or use "
        "ghlsim.from_arrays."
    )


def _require_best_parameter(model: FittedModel) -> None:
    fits = model.fits
    best = fit_batch(fits.data, fits.family, fits.estimation, fits.eta)
    if not np.allclose(best.variance, fits.variance, rtol=0.01, atol=0):
        raise refusal(NOT_CONVERGED)


def _own_dispersion(
    fit: Any, family: Family, rows: Observations
) -> Dispersion | Literal["deviance"]:
    """How the fit got its dispersion."""
    if type(fit.model) in (OLS, WLS) and fit.cov_type in _FIXED_SCALE:
        return float(fit.cov_kwds["scale"])
    if type(fit.model) is not GLM or (family.is_discrete and fit.scale == 1):
        return None
    # Judged by value: the model's `scaletype` belongs to its latest fit, which may be another.
    scale, mu, weights = float(fit.scale), np.asarray(fit.mu, dtype=float), _weights(rows)
    squares = weights * (rows.y - mu) ** 2 / fit.model.family.variance(mu)
    # statsmodels leaves the binomial's trials out of Pearson's estimate, so it is made anew.
    pearson = np.array([squares.sum(), (squares / np.maximum(fit.model.n_trials, 1)).sum()])
    if not scale > 0 or np.isclose(scale * fit.df_resid, pearson, rtol=1e-5, atol=0).any():
        return "estimated"
    deviance = (
        family.deviance(rows.y, mu, weights) if not isinstance(family, OwnVariance) else np.nan
    )
    return "deviance" if np.isclose(scale * fit.df_resid, deviance, rtol=1e-5, atol=0) else scale


@np.errstate(all="ignore")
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
    converged = report.get("converged", getattr(fit, "converged", True)) and np.isfinite(eta).all()
    if_far = NOT_THE_MAXIMUM if converged else with_advice(NOT_CONVERGED)
    model = fit_model(rows, family, estimation, eta, if_far=if_far, trusted=converged)
    if estimation.parameter and not converged:
        _require_best_parameter(model)
    _confirm(fit, family, rows, eta)
    if getattr(fit, "cov_type", "nonrobust") in ("nonrobust", *_FIXED_SCALE):
        return model
    robust = (
        f"The fit has robust ({fit.cov_type}) standard errors, which the test does not use: "
        "it assumes independent rows with the family's variance."
    )
    return replace(model, cautions=(*model.cautions, robust))
