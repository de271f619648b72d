"""Giving a model's rows their clusters, from a user's labels."""

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.advice import Option
from ghlsim.errors import GhlsimError, InfeasibleTestError, abridged, brief, plural
from ghlsim.glm.model import FittedModel

FEWEST_CLUSTERS = 6  # five have 16 patterns of signs, and so no p-value under 1/16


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


def _lined_up(given: Any, model: FittedModel) -> pd.Series:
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
                "the indexes of clusters and of the fit's data disagree, so their rows may not "
                "match. Take the clusters from those data, or pass clusters.to_numpy() if the "
                "order is right."
            )
    if len(by_position) != rows:
        has = f"{rows:,} rows"
        if model.row_filters:
            has += f", of the {len(model.row_filters[0]):,} that it was given"
        raise GhlsimError(
            f"clusters has {plural(len(labels), 'label')}, but the fit has {has}. Take the "
            "clusters from the data that were fitted."
        )
    return by_position


def _codes_and_labels(clusters: Any, model: FittedModel) -> tuple[Any, pd.Index]:
    try:
        codes, labels = pd.factorize(_lined_up(clusters, model))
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
