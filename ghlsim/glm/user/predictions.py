"""The way in from outcomes and predicted means, of any kind of model."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ghlsim.errors import GhlsimError, InfeasibleTestError, brief, plural
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import FAMILIES, Dispersion, standard_family_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.user.arrays import (
    checked_numbers,
    checked_observations,
    given_family,
    require_same_index,
)
from ghlsim.glm.user.model import FittedModel, checked_dispersion, fit_model
from ghlsim.glm.user.observations import Observations
from ghlsim.support.arrays import Floats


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
