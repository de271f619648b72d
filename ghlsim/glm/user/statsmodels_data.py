"""The rows of a statsmodels fit, with their labels and any clusters that it declares."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEE

from ghlsim.errors import GhlsimError, Message, Option, brief, unknown
from ghlsim.glm.batch import Curve, find_curves
from ghlsim.glm.user.observations import Observations
from ghlsim.support.arrays import Bools, Floats

_PLAIN_ERRORS = ("nonrobust", "fixed scale", "fixed_scale")
_BY_ROW = ("hc0", "hc1", "hc2", "hc3")


def _row_labels(model: Any, rows: int) -> pd.Index | None:
    labels = model.data.row_labels
    if labels is None or len(labels) != rows:
        return None
    return labels


def _curves(model: Any, columns: Sequence[str], rows: int) -> tuple[Curve, ...]:
    """Find the variables that a formula made several columns from, in the model's own data."""
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return ()

    def numbers_of(name: str) -> Floats | None:
        variable = frame[name]
        if not pd.api.types.is_numeric_dtype(variable):
            return None
        values = variable.to_numpy(dtype=float, na_value=np.nan)
        if len(values) > rows:
            values = np.delete(values, getattr(model.data, "missing_row_idx", []))
        return values if len(values) == rows else None

    return find_curves(columns, set(frame.columns), numbers_of)


def _rows_not_missing(model: Any, rows: int) -> tuple[Bools, ...]:
    """Say which of the user's rows the model kept, if it dropped any."""
    missing = getattr(model.data, "missing_row_idx", [])
    if not len(missing):
        return ()
    kept = np.ones(rows + len(missing), bool)
    kept[missing] = False
    return (kept,)


def labelled_rows(model: Any, design: Any, y: Any, columns: Sequence[str]) -> Observations:
    """Return rows of a model's data, as yet without offsets or weights."""
    return Observations(
        design=np.asarray(design, dtype=float),
        y=np.asarray(y, dtype=float),
        columns=columns,
        labels=_row_labels(model, len(y)),
        curves=_curves(model, columns, len(y)),
        filters=_rows_not_missing(model, len(y)),
    )


def total_offset(offset: Floats | None, log_exposure: Floats | None) -> Floats | None:
    """Add a model's `offset` and `exposure`, of which statsmodels has taken the logarithm."""
    if offset is None:
        return log_exposure
    if log_exposure is None:
        return offset
    return offset + log_exposure


class Clustering(NamedTuple):
    """What a user's `clusters` and `robust` come to."""

    labels: Any = None
    robust: bool = False

    @property
    def tests_mean_only(self) -> bool:
        return self.labels is not None or self.robust


def checked_robust(robust: object) -> bool:
    if robust is not None and not isinstance(robust, bool | np.bool_):
        raise GhlsimError(f"robust must be True or False, not {brief(robust)}.")
    return bool(robust)


def _kind_of_errors(fit: Any) -> str:
    return str(getattr(fit, "cov_type", "nonrobust"))


def _declared(fit: Any) -> Clustering:
    kind = _kind_of_errors(fit).lower()
    if kind in _BY_ROW:
        return Clustering(robust=True)
    if kind == "cluster":
        groups = np.squeeze(np.asarray(fit.cov_kwds["groups"]))
        if groups.ndim == 1:  # two columns are crossed clusters
            return Clustering(labels=groups)
    return Clustering()


def _column_named(fit: Any, name: str) -> Any:
    frame: Any = getattr(fit.model.data, "frame", None)
    columns = list(frame) if isinstance(frame, Mapping) else getattr(frame, "columns", None)
    if columns is None:
        return name  # the error then says what clusters must be
    if name not in columns:
        raise GhlsimError(f"clusters: {unknown('column', name, map(str, columns))}")
    return frame[name]


def chosen_clustering(fit: Any, clusters: Any, robust: bool | None) -> Clustering:
    """Take the user's choice. Where `robust` is None, go by the fit's standard errors."""
    if isinstance(clusters, str):
        return Clustering(labels=_column_named(fit, clusters))
    if clusters is not None:
        return Clustering(labels=clusters)
    if type(fit.model) is GEE:
        return Clustering(labels=np.asarray(fit.model.groups))
    if robust is None:
        return _declared(fit)
    return Clustering(robust=robust)


def unused_errors_cautions(fit: Any, clustering: Clustering) -> list[str]:
    """Warn of dependence or a variance that the fit allows for, and that the test does not."""
    kind = _kind_of_errors(fit)
    declared = _declared(fit)
    if kind in _PLAIN_ERRORS or clustering.labels is not None:
        return []
    if declared.robust and clustering.robust:
        return []

    cause = f"The fit has robust ({kind}) standard errors, which the test does not use: it assumes "
    if clustering.robust:
        cause += "independent rows."
    else:
        cause += "independent rows with the family's variance."
    if declared.robust:
        return [Message(cause, " To test the mean alone, use ", Option("robust", True), ".")]
    if declared.labels is not None:
        return [Message(cause, " To test the mean alone, give ", Option("clusters"), ".")]
    remedy = " If the rows fall into sets that are independent of each other, give those as "
    return [Message(cause, remedy, Option("clusters"), ".")]
