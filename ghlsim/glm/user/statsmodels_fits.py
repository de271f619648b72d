"""The way in from statsmodels results."""

import re
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from statsmodels.discrete.discrete_model import Logit, NegativeBinomial, Poisson, Probit
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from ghlsim.errors import InfeasibleTestError, Message, Option
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import Dispersion, family_of, named_family
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.continuous import OwnVariance
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import NOT_CONVERGED, refusal, with_advice
from ghlsim.glm.user.model import (
    FittedModel,
    checked_dispersion,
    fit_model,
    with_clusters,
    with_dispersion,
)
from ghlsim.glm.user.observations import Observations
from ghlsim.glm.user.statsmodels_data import (
    checked_robust,
    chosen_clustering,
    labelled_rows,
    total_offset,
    unused_errors_cautions,
)
from ghlsim.glm.user.statsmodels_zero_models import ZERO_MODELS, checked_zero_model
from ghlsim.glm.user.zero_models import NO_CLUSTERS
from ghlsim.support.arrays import Floats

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
_FIXED_FAMILIES = {
    Logit: ("binomial", "logit"),
    Probit: ("binomial", "probit"),
    Poisson: ("poisson", "log"),
    OLS: ("gaussian", "identity"),
    WLS: ("gaussian", "identity"),
}
# The offsets and weights that each model uses. statsmodels stores any other too, and ignores it.
_USED_ATTRIBUTES = {
    GLM: ("offset", "exposure", "freq_weights", "n_trials", "var_weights"),
    GEE: ("offset", "exposure", "weights"),
    Poisson: ("offset", "exposure"),
    NegativeBinomial: ("offset", "exposure"),
    Logit: ("offset",),
    Probit: ("offset",),
    WLS: ("weights",),
    OLS: (),
}
_FIXED_SCALE = ("fixed scale", "fixed_scale")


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


def _glm_family(fit: Any) -> Family:
    """Return a GLM's family, and notice if the user has replaced its variance function."""
    given = fit.model.family
    family = family_of(given)
    mu = np.asarray(fit.fittedvalues, dtype=float)
    stock_variance = family.functions.variance(mu)
    if np.allclose(given.variance(mu), stock_variance, rtol=1e-9, atol=0, equal_nan=True):
        return family
    return OwnVariance(family.functions, stock=family, variance_function=given.variance)


def _family_and_coefficients(fit: Any) -> tuple[Family, Any]:
    model = fit.model
    estimates = np.asarray(fit.params, dtype=float)
    if type(model) in (GLM, GEE):
        return _glm_family(fit), estimates
    if type(model) is not NegativeBinomial:
        name, link = _FIXED_FAMILIES[type(model)]
        return named_family(name, link), estimates
    if model.loglike_method != "nb2":
        raise InfeasibleTestError(
            f"only the nb2 negative binomial is supported, not {model.loglike_method}. "
            "Refit with loglike_method='nb2'."
        )
    alpha = estimates[-1]
    if not alpha > 0:
        raise InfeasibleTestError(
            "cannot test this fit: its alpha is not above 0. The counts may show no "
            "overdispersion: fit a Poisson model."
        )
    return named_family("negative_binomial", "log", alpha=alpha), estimates[:-1]


def _event(model: Any) -> str | None:
    """Say which level of a text response counts as the success.

    A formula makes a column of each level, such as `vote[no]`, and statsmodels takes the first.
    """
    if not isinstance(model.endog_names, list):
        return None
    match = re.fullmatch(r"(?P<response>.*)\[(?P<level>.*)\]", model.endog_names[0])
    if match is None:
        return None
    return f"{match['response']} = {match['level']}"


def _row_attribute(model: Any, name: str) -> Any:
    """Return a model's offset or weights with a value for each row, or None if it uses none."""
    if name not in _USED_ATTRIBUTES[type(model)]:
        return None
    values = getattr(model, name, None)
    if values is None:
        return None
    return np.broadcast_to(np.asarray(values, dtype=float), len(model.endog))


def _observations(model: Any) -> Observations:
    columns = [str(name) for name in model.exog_names[: model.exog.shape[1]]]
    return replace(
        labelled_rows(model, model.exog, model.endog, columns),
        offset=total_offset(_row_attribute(model, "offset"), _row_attribute(model, "exposure")),
        frequency=_row_attribute(model, "freq_weights"),
        trials=_row_attribute(model, "n_trials"),
        precision=_row_attribute(model, "var_weights" if type(model) is GLM else "weights"),
        event=_event(model),
    )


def _weights(rows: Observations) -> Floats:
    product = np.ones(len(rows.y))
    for weights in (rows.frequency, rows.trials, rows.precision):
        if weights is not None:
            product *= weights
    return product


def _changed_after_fitting(what: str) -> InfeasibleTestError:
    return InfeasibleTestError(
        f"cannot test this fit: its {what} are not those that its model, data and "
        "coefficients give. It or its data were changed after fitting. Refit it, or use "
        "ghlsim.from_arrays."
    )


def _require_same_model(fit: Any, family: Family, rows: Observations, eta: Floats) -> None:
    """Check that the means, variances and weights that we rebuilt are the fit's own."""
    if type(fit.model) is GLM:
        their_mu = fit.mu
        their_pearson = fit.pearson_chi2
    elif type(fit.model) is GEE:
        their_mu = fit.fittedvalues
        their_pearson = None
    elif type(fit.model) in (OLS, WLS):
        their_mu = fit.fittedvalues
        their_pearson = fit.ssr
    else:
        their_mu = fit.predict()
        their_pearson = None  # these models have no weights, and only one variance function

    # The tolerances are loose enough for data in single precision.
    mu = family.link.inverse(eta)
    if not np.allclose(mu, their_mu, rtol=1e-4, atol=1e-5 * np.abs(mu).max()):
        raise _changed_after_fitting("fitted means")
    if their_pearson is None:
        return
    if isinstance(family, OwnVariance):
        variance = family.variance(mu)
    else:
        variance = family.functions.variance(mu)
    pearson = (_weights(rows) * (rows.y - mu) ** 2 / variance).sum()
    if not np.isclose(pearson, their_pearson, rtol=1e-3, atol=0):
        raise _changed_after_fitting("variances or weights")


def _require_best_parameter(model: FittedModel) -> None:
    """Check that a fit which did not converge has the right alpha all the same."""
    fits = model.fits
    best = fit_batch(fits.data, fits.family, fits.estimation, start=fits.eta)
    if not np.allclose(best.variance, fits.variance, rtol=0.01, atol=0):
        raise refusal(NOT_CONVERGED)


def _own_dispersion(
    fit: Any, family: Family, rows: Observations
) -> Dispersion | Literal["deviance"]:
    """Find out how the fit got its dispersion.

    That is judged by its value, since the model's `scaletype` belongs to the model's latest fit,
    which may be another.
    """
    if type(fit.model) in (OLS, WLS) and fit.cov_type in _FIXED_SCALE:
        return float(fit.cov_kwds["scale"])
    if type(fit.model) is not GLM:
        return None
    scale = float(fit.scale)
    if family.is_discrete and scale == 1:
        return None
    if not scale > 0:
        return "estimated"

    def is_estimated_from(statistic: Any) -> bool:
        return bool(np.isclose(scale * fit.df_resid, statistic, rtol=1e-5, atol=0))

    mu = np.asarray(fit.mu, dtype=float)
    weights = _weights(rows)
    squares = weights * (rows.y - mu) ** 2 / fit.model.family.variance(mu)
    # statsmodels leaves the binomial's trials out of Pearson's estimate. We then make it anew.
    squares_without_trials = squares / np.maximum(fit.model.n_trials, 1)
    if is_estimated_from(squares.sum()) or is_estimated_from(squares_without_trials.sum()):
        return "estimated"
    if isinstance(family, OwnVariance):
        return scale
    if is_estimated_from(family.deviance(rows.y, mu, weights)):
        return "deviance"
    return scale


def _has_converged(fit: Any) -> bool:
    optimiser_report = getattr(fit, "mle_retvals", None) or {}
    if "converged" in optimiser_report:
        return bool(optimiser_report["converged"])
    return bool(getattr(fit, "converged", True))


def _checked_glm(fit: Any, dispersion: Dispersion, mean_only: bool) -> FittedModel:
    family, coefficients = _family_and_coefficients(fit)
    rows = replace(_observations(fit.model), mean_only=mean_only)
    estimation = Estimation(
        dispersion=dispersion or _own_dispersion(fit, family, rows),
        parameter=type(fit.model) is NegativeBinomial,
    )
    eta = rows.design @ coefficients
    if rows.offset is not None:
        eta += rows.offset

    if type(fit.model) is GEE:
        # Any working correlation estimates the same mean, and the tests need that of independence.
        model = fit_model(rows, family, estimation)
    elif _has_converged(fit) and np.isfinite(eta).all():
        model = fit_model(rows, family, estimation, eta)
    else:
        error = with_advice(NOT_CONVERGED)
        model = fit_model(rows, family, estimation, eta, error_if_far=error, start_from_it=False)
        if estimation.parameter:
            _require_best_parameter(model)
    _require_same_model(fit, family, rows, eta)
    return model


def _require_own_distribution(dispersion: Dispersion, clusters: Any, robust: bool) -> None:
    if clusters is not None or robust:
        raise InfeasibleTestError(NO_CLUSTERS)
    if dispersion is not None:
        raise InfeasibleTestError(
            "a zero-inflated, hurdle or truncated model has no dispersion. Leave out ",
            Option("dispersion"),
            ", and give it negative binomial counts to allow for overdispersion.",
        )


@np.errstate(all="ignore")
def as_model(
    fit: Any, dispersion: object = None, *, clusters: Any = None, robust: bool | None = False
) -> FittedModel:
    """Check a user's fit, and put it in the form that the tests take.

    If `robust` is None, the fit's own standard errors say whether it has clusters.
    """
    chosen_dispersion = checked_dispersion(dispersion)
    is_robust = checked_robust(robust)
    if isinstance(fit, FittedModel):
        if fit.fits.estimation.zeros:
            _require_own_distribution(chosen_dispersion, clusters, is_robust)
        return with_clusters(with_dispersion(fit, chosen_dispersion), clusters, is_robust)
    refuse_other_models(fit)
    if type(fit.model) in ZERO_MODELS:
        _require_own_distribution(chosen_dispersion, clusters, is_robust)
        return checked_zero_model(fit)
    clustering = chosen_clustering(fit, clusters, robust)
    model = _checked_glm(fit, chosen_dispersion, mean_only=clustering.tests_mean_only)
    model = with_clusters(model, clustering.labels, clustering.robust)
    return replace(model, cautions=(*model.cautions, *unused_errors_cautions(fit, clustering)))
