"""A user's model: fitting it, checking it, and giving its rows their clusters.

Sampling weights must be told from frequencies. A frequency counts identical observations. A table
of those has several responses for most patterns of the covariates, and few rows for each pattern
and response. A survey has a row for each person.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ghlsim.errors import (
    GhlsimError,
    InfeasibleTestError,
    Message,
    Option,
    abridged,
    brief,
    number_between,
    plural,
)
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import CONSTANT_MEAN, OK, SEPARATED, refusal
from ghlsim.glm.user.observations import Observations, as_batch, response_cautions
from ghlsim.glm.user.source import ModelSource
from ghlsim.kernels.grouping import TIE
from ghlsim.support.arrays import Bools, Floats, Ints

_FEWEST_EXPECTED_MIXED = 10  # patterns whose responses should differ
_LEAST_SHARE_MIXED = 0.2  # of those that are expected
_FEWEST_SURVEY_ROWS = 200
_MOST_REPEATS = 5  # rows for each distinct pattern and response
_LEAST_SURVEY_WEIGHT = 1.5  # on average; smaller ones would hardly change a p-value
# How far a fit may lie from the maximum, in standard errors, and still count as converged.
FARTHEST_START = 0.1
_PREDICTIONS = {"held out": "held-out predictions", "same rows": "predictions for the fitted rows"}
NOT_THE_MAXIMUM = (
    "its coefficients are not the maximum likelihood estimates for these rows. If the rows are "
    "new, use ghlsim.from_predictions(y, mean, family=..., held_out=True). Otherwise the fit did "
    "not converge, was penalised or constrained, or has another family, link, offset or weights: "
    "refit it, with rescaled covariates if their sizes differ widely."
)
FEWEST_CLUSTERS = 6  # five have 16 patterns of signs, and so no p-value under 1/16


def describe_separation(fit: FitBatch, rows: Observations, columns: tuple[str, ...]) -> str:
    """Name the separated rows and the columns that set them apart. It is empty if unsure."""
    distance = fit.family.distance_to_edge(fit.mu[0])
    separated = distance < 1e-6 * min(distance.max(), 1)
    every_row_is_exact = np.abs(fit.data.y - fit.mu).max() < 1e-4
    if separated.all() or not separated.any() or every_row_is_exact:
        return ""

    # The coefficients run off along the directions that the other rows leave undetermined.
    design = fit.data.design[0][fit.kept[0]]
    scaled = design / np.abs(design).max(axis=-1, keepdims=True)
    triangle = np.linalg.qr(scaled[:, ~separated].T, mode="r")
    free_directions = null_space(triangle, rcond=1e-9)
    is_free = np.abs(free_directions).max(axis=-1, initial=0) > 1e-6
    varies = np.ptp(design, axis=-1) > 0
    names = np.array(columns)[fit.kept[0]][is_free & varies]
    if not names.size:
        return ""
    return f" Here it is {rows.named(separated)}, set apart by {abridged(names)}."


def describe_aliasing(fit: FitBatch, columns: tuple[str, ...]) -> str:
    """Name the columns that repeat the others. It is empty if there are none."""
    names = [name for name, kept in zip(columns, fit.kept[0], strict=True) if not kept]
    if not names:
        return ""
    verb = "repeats" if len(names) == 1 else "repeat"
    return f"{abridged(names)} only {verb} the other columns"


def _patterns(fit: FitBatch) -> Ints:
    """Number the rows by their fitted mean, which stands for their covariates."""
    order = fit.mu_order[0]
    ascending = fit.mu[0, order]
    is_new = np.diff(ascending, prepend=-np.inf) > TIE * np.abs(ascending)
    patterns = np.empty(len(order), int)
    patterns[order] = np.cumsum(is_new) - 1
    return patterns


def _distinct_responses(fit: FitBatch, patterns: Ints) -> Ints:
    """Count the different responses of each pattern."""
    _, responses = np.unique(fit.data.y[0], return_inverse=True)
    kinds = responses.max() + 1
    return np.bincount(np.unique(patterns * kinds + responses) // kinds)


def _responses_are_too_alike(fit: FitBatch, patterns: Ints, distinct: Ints) -> bool:
    """Say whether far too many patterns of several observations have but one response."""
    observations = np.bincount(patterns, fit.data.count[0])
    mean = np.bincount(patterns, fit.mu[0]) / np.bincount(patterns)
    if fit.family.has_trials:
        chance_alike = mean**observations + (1 - mean) ** observations
    else:
        # The likeliest count of a small mean is 0. Otherwise, no value is given over a half.
        likeliest = np.full(len(mean), 0.5)
        if fit.family.is_discrete:
            likeliest = np.maximum(np.exp(-mean), likeliest)
        chance_alike = likeliest ** (observations - 1)
    expected_mixed = (1 - chance_alike).sum()
    mixed = (distinct > 1).sum()
    return bool(
        expected_mixed >= _FEWEST_EXPECTED_MIXED and mixed < _LEAST_SHARE_MIXED * expected_mixed
    )


def is_frequency_table(fit: FitBatch) -> bool:
    """Say whether patterns have several responses, each in a single row with its frequency."""
    if fit.data.frequency is None:
        return False
    distinct = _distinct_responses(fit, _patterns(fit))
    return bool(distinct.sum() == fit.mu.size and (distinct > 1).mean() > 0.5)


def sampling_weight_cautions(fit: FitBatch) -> list[str]:
    """Warn if whole weights, which are taken as counts, look like those of a survey."""
    if not fit.data.may_have_sampling_weights(fit.family):
        return []
    if fit.family.is_discrete and not fit.data.has_whole_responses:
        return []  # these are more likely denominators, which have their own warning
    patterns = _patterns(fit)
    distinct = _distinct_responses(fit, patterns)
    rows = len(patterns)
    repeats_rows = rows >= max(_FEWEST_SURVEY_ROWS, _MOST_REPEATS * distinct.sum())
    if _responses_are_too_alike(fit, patterns, distinct):
        sign = "rows with the same covariates hardly ever differ in their response"
    elif repeats_rows and fit.data.count.mean() >= _LEAST_SURVEY_WEIGHT:
        sign = "many rows repeat the covariates and the response of others"
    else:
        return []
    cause = (
        f"The weights are taken to count observations, but look like sampling weights: {sign}. If "
        "they are, the p-value is far too small: use "
    )
    return [Message(cause, Option("robust", True), ".")]


@dataclass(frozen=True, repr=False)
class FittedModel:
    """A fit or predictions that the tests accept. The `ghlsim.from_...` functions make one.

    Print it to see the model in words. Its fields are private.
    """

    fits: FitBatch  # a batch of one
    columns: tuple[str, ...]
    cautions: tuple[str, ...] = ()
    event: str | None = None
    row_labels: pd.Index | None = None  # without them, rows are counted from 0
    has_own_labels: bool = False  # whether those are the index of the user's data
    row_filters: tuple[Bools, ...] = ()  # which rows were kept, at each step that dropped some
    variance_cautions: tuple[str, ...] = ()  # these lapse where only the mean is tested
    source: ModelSource | None = None

    def __repr__(self) -> str:
        fits = self.fits
        if fits.estimation.predictions:
            kind = _PREDICTIONS[fits.estimation.predictions]
        else:
            kind = f"{fits.coefficient_count} coefficients"
        source = "estimated" if fits.dispersion_estimated else "fixed"
        parts = [
            fits.description,
            f"{fits.data.count.sum():,.0f} observations, {kind}",
        ]
        if fits.estimation.zeros:
            return "; ".join(parts)
        if fits.data.clusters is None:
            parts.append(f"dispersion {fits.dispersion[0]:.4g} ({source})")
        elif fits.data.clusters.max() + 1 < fits.mu.size:
            parts.append(f"{fits.data.clusters.max() + 1:,} clusters")
        else:
            parts.append("each row is its own cluster")
        if self.event:
            parts.append(f"the event is {self.event}")
        return "; ".join(parts)


def checked_dispersion(dispersion: object) -> Dispersion:
    if dispersion is None:
        return None
    if isinstance(dispersion, str) and dispersion == "estimated":
        return "estimated"
    return number_between("dispersion, unless 'estimated',", dispersion, 0)


def _fit_keeping_parameter(
    data: GlmData, family: Family, estimation: Estimation, start: Floats | None
) -> FitBatch:
    """Refit a user's model at their own alpha, and remember whether they estimated it."""
    fits = fit_batch(data, family, replace(estimation, parameter=False), start)
    return replace(fits, estimation=estimation)


def fit_model(
    rows: Observations,
    family: Family,
    estimation: Estimation,
    fitted_eta: Floats | None = None,
    *,
    error_if_far: str = NOT_THE_MAXIMUM,
    farthest: float = FARTHEST_START,
    start_from_it: bool = True,
) -> FittedModel:
    """Fit a model, or confirm that `fitted_eta` is its maximum and add the last digits.

    More than `farthest` standard errors from the maximum, `error_if_far` is raised. A fit that did
    not converge is no place to start from, and a fit from scratch finds causes such as separation.
    """
    present = rows.weighted_rows
    rows = rows.only(present)
    data, columns = as_batch(rows, family)
    cautions = [] if rows.mean_only else response_cautions(data, family, estimation)
    if fitted_eta is None:
        eta = None
        fits = fit_batch(data, family, estimation)
    else:
        eta = fitted_eta[None, present]
        start = eta if start_from_it else None
        fits = _fit_keeping_parameter(data, family, estimation, start)

    if fits.status[0] == CONSTANT_MEAN and not estimation.predictions:  # a few tests can take it
        estimation = replace(estimation, constant_mean=True)
        fits = _fit_keeping_parameter(data, fits.family, estimation, start=fits.eta)

    status = fits.status[0]
    if status == SEPARATED:
        raise InfeasibleTestError(refusal(status).message, describe_separation(fits, rows, columns))
    if status != OK:
        raise refusal(status)
    if eta is not None and not _is_near(fits, eta, farthest):
        aliasing = describe_aliasing(fits, columns)
        if aliasing:
            error_if_far = (
                f"it is not at the maximum, and {aliasing}. Drop that, and refit. Failing that, "
                f"{error_if_far}"
            )
        raise InfeasibleTestError(f"cannot test this fit: {error_if_far}")

    cautions += fits.family.cautions(estimation.parameter)
    if not rows.mean_only:
        cautions += sampling_weight_cautions(fits)
    return FittedModel(
        fits=fits,
        columns=columns,
        event=rows.event,
        row_labels=rows.labels_or_numbers,
        has_own_labels=rows.labels is not None,
        row_filters=rows.filters,
        variance_cautions=tuple(cautions),
    )


@np.errstate(all="ignore")
def _is_near(fits: FitBatch, eta: Floats, farthest: float) -> bool:
    """Say whether `eta` lies within so many standard errors of the maximum."""
    squared_distance = ((fits.slope * (eta - fits.eta)) ** 2 / fits.variance).sum()
    seen_dispersion = (fits.residual**2 / fits.variance).mean()
    if fits.data.frequency is not None:
        seen_dispersion /= fits.data.frequency.mean()
    # The true standard errors follow the data, whatever dispersion the model claims. Poisson's
    # dispersion of 1 is far too small for some counts, and far too large for rates near 0.
    dispersion = np.clip(fits.dispersion[0], seen_dispersion, 2 * seen_dispersion)
    if squared_distance <= farthest**2 * dispersion:
        return True
    return np.allclose(eta, fits.eta, rtol=1e-9, atol=0)  # as for a perfect fit


def with_dispersion(model: FittedModel, dispersion: Dispersion) -> FittedModel:
    """Return the model with another dispersion. None keeps its own."""
    if dispersion is None:
        return model
    old = model.fits
    estimation = replace(old.estimation, dispersion=dispersion)
    fits = _fit_keeping_parameter(old.data, old.family, estimation, start=old.eta)
    if fits.status[0] != OK:
        raise refusal(fits.status[0])
    return replace(model, fits=fits)


def _as_series(labels: Any) -> pd.Series:
    """Take labels of any type. A tuple in a list is one label."""
    if isinstance(labels, str | bytes | Mapping | Set) or not hasattr(labels, "__len__"):
        raise GhlsimError(
            f"clusters must have a label for each row, as data['litter'] has, not {brief(labels)}."
        )
    shape = getattr(labels, "shape", (len(labels),))
    if shape[1:] not in ((), (1,)):
        raise GhlsimError(
            "clusters must be one column. For nested clusters, give the largest. Crossed ones "
            "cannot be allowed for."
        )
    if isinstance(labels, pd.DataFrame):
        return labels.iloc[:, 0]
    if isinstance(labels, pd.Series):
        return labels
    if np.ma.isMaskedArray(labels):
        return pd.Series(np.ma.ravel(labels).tolist(), dtype=object)
    if isinstance(labels, np.ndarray):
        return pd.Series(labels.ravel())
    return pd.Series(list(labels), dtype=object)


def _by_position(labels: pd.Series, model: FittedModel) -> pd.Series:
    """Drop the labels of the rows that the fit dropped, unless the user has done so."""
    for kept in model.row_filters:
        if len(labels) == len(kept):
            labels = labels[kept]
    return labels


def lined_up(given: Any, model: FittedModel, name: str = "clusters") -> pd.Series:
    """Return a label for each fitted row: by the index where both have one, or else by position."""
    labels = _as_series(given)
    rows = model.fits.mu.size
    by_position = _by_position(labels, model)
    fitted_index = model.row_labels
    has_index = isinstance(given, pd.Series | pd.DataFrame) and model.has_own_labels
    if has_index and fitted_index is not None:
        given_rows = len(model.row_filters[0]) if model.row_filters else rows
        counted_from_zero = _by_position(pd.Series(0, index=range(given_rows)), model).index
        # Longer data may have been cut down and numbered anew, and their index then means nothing.
        may_be_renumbered = len(by_position) != rows and fitted_index.equals(counted_from_zero)
        if labels.index.is_unique and not may_be_renumbered:
            places = labels.index.get_indexer(fitted_index)
            if (places >= 0).all():
                return labels.iloc[places]
        is_numbered = labels.index.equals(pd.RangeIndex(len(labels)))
        if len(by_position) == rows and not (is_numbered or by_position.index.equals(fitted_index)):
            raise GhlsimError(
                f"the indexes of {name} and of the fit's data disagree, so their rows may not "
                f"match. Take the {name} from those data, or pass {name}.reset_index(drop=True) if "
                "the order is right."
            )
    if len(by_position) != rows:
        has = f"{rows:,} rows"
        if model.row_filters:
            has += f", of the {len(model.row_filters[0]):,} that it was given"
        raise GhlsimError(
            f"{name} has {plural(len(labels), 'label')}, but the fit has {has}. Take the "
            f"{name} from the frame that was fitted."
        )
    return by_position


def _codes_and_labels(clusters: Any, model: FittedModel) -> tuple[Any, pd.Index]:
    try:
        codes, labels = pd.factorize(lined_up(clusters, model))
    except TypeError:
        raise GhlsimError("a cluster's label must be one value, such as a name.") from None
    is_missing = codes < 0
    if is_missing.any():
        rows = np.flatnonzero(is_missing)
        if model.row_labels is not None:
            rows = model.row_labels[rows]
        raise GhlsimError(
            f"the cluster is missing in {plural(len(rows), 'row')}: {abridged(rows)}. Give each "
            "a label, one of its own if it stands alone, or refit without them."
        )
    return codes, labels


def with_clusters(model: FittedModel, clusters: Any, robust: bool) -> FittedModel:
    """Return the model with these clusters or, if `robust`, with each row as its own."""
    if clusters is not None:
        codes, labels = _codes_and_labels(clusters, model)
    elif robust:
        codes = np.arange(model.fits.mu.size)
        labels = None
    else:
        return model

    count = int(codes.max()) + 1
    if count < FEWEST_CLUSTERS:
        raise InfeasibleTestError(
            f"too few clusters: there are {count}, and under {FEWEST_CLUSTERS} can give no p-value "
            "below 0.05. Put them in the model as a factor, and leave out ",
            Option("clusters"),
            ".",
        )
    data = replace(model.fits.data, clusters=codes[None], cluster_labels=labels)
    return replace(model, fits=replace(model.fits, data=data), variance_cautions=())
