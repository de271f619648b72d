"""The way in from statsmodels' zero-inflated, hurdle and truncated fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels
from statsmodels.base.data import ModelData
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson
from statsmodels.discrete.truncated_model import (
    HurdleCountModel,
    TruncatedLFNegativeBinomialP,
    TruncatedLFPoisson,
)

from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families import named_family
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import OK
from ghlsim.glm.user.model import FARTHEST_START, FittedModel
from ghlsim.glm.user.observations import Observations
from ghlsim.glm.user.statsmodels_data import labelled_rows, total_offset
from ghlsim.glm.user.zero_models import as_fitted_model, count_model_of
from ghlsim.glm.zero_models.count_model import CountFit, CountModel, ModelPart
from ghlsim.glm.zero_models.probabilities import (
    ALPHA,
    COUNT,
    ZERO,
    ZERO_ALPHA,
    CountDistribution,
    Predictors,
)
from ghlsim.glm.zero_models.zero_fit import Climb, at_summit, check_fittable, climb, usual_start
from ghlsim.support.arrays import Floats

ZERO_MODELS = {
    ZeroInflatedPoisson: "inflated",
    ZeroInflatedNegativeBinomialP: "inflated",
    HurdleCountModel: "hurdle",
    TruncatedLFPoisson: "truncated",
    TruncatedLFNegativeBinomialP: "truncated",
}
_ORDER_OF_PARAMETERS = (ZERO, ZERO_ALPHA, COUNT, ALPHA)  # in statsmodels
_AS_HIGH = FARTHEST_START**2 / 2  # in log-likelihood, which is that many standard errors away


def _family_of(plain_model: Any) -> Family:
    """Return the family of the Poisson or negative binomial model inside one of these."""
    power = getattr(plain_model, "parameterization", None)
    if power is None:
        return named_family("poisson", "log")
    if power != 2:
        raise InfeasibleTestError(
            f"only the negative binomial with p=2 is supported, not p={power}. Refit with p=2."
        )
    return named_family("negative_binomial", "log", alpha="estimated")


def _count_rows(model: Any) -> Observations:
    """Return the rows. A truncated model has dropped its zeros, but not from its labels."""
    if isinstance(model.data.orig_exog, pd.DataFrame):
        names = list(model.data.orig_exog.columns)
    else:  # the model's own list has the other parts' names too
        names = ModelData(model.data.endog, model.data.exog).xnames
    rows = labelled_rows(model, model.data.exog, model.data.endog, [str(x) for x in names])
    if ZERO_MODELS[type(model)] == "truncated":
        if model.truncation != 0:
            raise InfeasibleTestError(
                f"only a model that lacks zeros is supported, not truncation={model.truncation}."
            )
        rows = rows.only(rows.y > 0)
    offset = total_offset(getattr(model, "offset", None), getattr(model, "exposure", None))
    if offset is not None:
        rows = replace(rows, offset=np.asarray(offset, dtype=float))
    return rows


def _zero_rows(model: Any, rows: Observations) -> Observations | None:
    if ZERO_MODELS[type(model)] == "truncated":
        return None
    if type(model) is HurdleCountModel:
        return rows
    names = [str(name) for name in model.model_infl.exog_names]
    return labelled_rows(model, model.exog_infl, model.endog, names)


def _count_model(model: Any, rows: Observations, zero_rows: Observations | None) -> CountModel:
    distribution = CountDistribution(ZERO_MODELS[type(model)], getattr(model, "inflation", "logit"))
    if type(model) is not HurdleCountModel:
        return count_model_of(distribution, _family_of(model.model_main), rows, zero_rows)
    hurdle = count_model_of(distribution, _family_of(model.model2.model_main), rows, zero_rows)
    if _family_of(model.model1.model_main).parameter is None:
        return hurdle
    return replace(hurdle, parts=hurdle.parts | {ZERO_ALPHA: ModelPart.constant(hurdle.y)})


def _predictors(model: CountModel, rows: dict[str, Observations], parameters: Floats) -> Predictors:
    """Turn statsmodels' parameters into predictors."""
    predictors = {}
    left = parameters
    for part in _ORDER_OF_PARAMETERS:
        if part in rows:
            own, left = np.split(left, [len(rows[part].columns)])
            predictors[part] = rows[part].design @ own + model.parts[part].offset
        elif part in model.parts:
            own, left = np.split(left, [1])
            predictors[part] = np.log(own)
    return predictors


def _parameters(fit: CountFit, rows: dict[str, Observations]) -> Floats:
    """Turn predictors into statsmodels' parameters."""
    parameters = []
    for part in _ORDER_OF_PARAMETERS:
        if part in rows:
            design = rows[part].design
            scale = np.maximum(np.abs(design).max(axis=0), 1e-300)
            predictor = fit.predictors[part] - fit.model.parts[part].offset
            parameters.append(np.linalg.lstsq(design / scale, predictor, rcond=None)[0] / scale)
        elif part in fit.predictors:
            parameters.append(np.exp(fit.predictors[part]))
    return np.concatenate(parameters)


def _require_same_likelihood(model: Any, fit: CountFit, rows: dict[str, Observations]) -> None:
    """Check that our probabilities of the observed counts are the model's own."""
    if np.isclose(model.loglike(_parameters(fit, rows)), fit.log_likelihood, rtol=1e-6, atol=1e-6):
        return
    is_truncated = ZERO_MODELS[type(model)] == "truncated"
    if is_truncated and getattr(model, "exposure", None) is not None:
        raise InfeasibleTestError(
            "cannot test this fit: statsmodels' truncated models take the logarithm of an exposure "
            "twice, so its estimates are wrong. Refit with offset=np.log(exposure) instead."
        )
    raise InfeasibleTestError(
        "cannot test this fit: its likelihood is not the one that its model and data give. It or "
        "its data were changed after fitting. Refit it."
    )


def _is_at(theirs: CountFit, found: Climb) -> bool:
    return found.status == OK and found.fit.log_likelihood - theirs.log_likelihood <= _AS_HIGH


def _best_climb(theirs: CountFit) -> Climb:
    """Go on from the user's estimates and, unless they are a maximum, start afresh too."""
    onward = climb(theirs.model, theirs.predictors)
    if _is_at(theirs, onward):
        return onward
    fresh = climb(theirs.model, usual_start(theirs.model))
    if onward.status == OK and fresh.status != OK:
        return onward
    if fresh.fit.log_likelihood > onward.fit.log_likelihood - _AS_HIGH:
        return fresh
    return onward


def _stopped_short(
    model: Any, theirs: CountFit, best: CountFit, rows: dict[str, Observations]
) -> str:
    start = ", ".join(f"{value:.7g}" for value in _parameters(best, rows))
    reached = "no valid estimates"
    if np.isfinite(theirs.log_likelihood):
        reached = f"a log-likelihood of {theirs.log_likelihood:,.2f}"
    message = (
        f"statsmodels stopped with {reached}, where the maximum is {best.log_likelihood:,.2f}. The "
        f"test is of that maximum, and not of your estimates. Refit with start_params=[{start}]."
    )
    # Before 0.15, statsmodels hands the whole start to each part of a hurdle model, and fails.
    if isinstance(model, HurdleCountModel) and statsmodels.__version__.startswith("0.14."):
        message += " For a hurdle model, that needs statsmodels 0.15 or later."
    return message


def checked_zero_model(fit: Any) -> FittedModel:
    """Check a user's fit. If it has stopped short, the maximum is tested, with a warning."""
    count_rows = _count_rows(fit.model)
    zero_rows = _zero_rows(fit.model, count_rows)
    model = _count_model(fit.model, count_rows, zero_rows)
    check_fittable(model)
    rows = {COUNT: count_rows}
    if zero_rows is not None:
        rows[ZERO] = zero_rows

    _require_same_likelihood(fit.model, CountFit(model, usual_start(model)), rows)
    theirs = CountFit(model, _predictors(model, rows, np.asarray(fit.params, dtype=float)))
    best = _best_climb(theirs)
    checked = as_fitted_model(at_summit(best), count_rows)

    cautions = []
    if not _is_at(theirs, best):
        cautions.append(_stopped_short(fit.model, theirs, best.fit, rows))
    if getattr(fit, "cov_type", "nonrobust") != "nonrobust":
        cautions.append(
            f"The fit has robust ({fit.cov_type}) standard errors, which the test does not use: it "
            "assumes independent rows with the model's distribution."
        )
    return replace(checked, cautions=tuple(cautions))
