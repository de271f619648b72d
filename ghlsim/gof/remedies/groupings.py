"""Unused columns that group the rows, and whether a fit's rows are alike within their groups."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ghlsim.glm.batch import Estimation, FitBatch, is_whole
from ghlsim.glm.families import named_family
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import OK
from ghlsim.glm.user.model import FEWEST_CLUSTERS
from ghlsim.gof.calibration.choice import asymptotic_request, objection_to
from ghlsim.gof.methods.dependence import Dependence, cluster_totals
from ghlsim.gof.remedies.candidates import is_numbers, price_among
from ghlsim.gof.remedies.drafts import Change, Draft
from ghlsim.gof.request import Request
from ghlsim.gof.scores.projection import Projection
from ghlsim.support.arrays import Floats

_FEWEST_CODES = 15


def groupings(draft: Draft) -> list[Change]:
    """List the unused columns that put the rows into groups, of two or more on average."""
    if draft.data.clusters is not None or draft.zero_model is not None:
        return []
    found = []
    for name, column in draft.source.unused.items():
        try:
            groups = column.nunique()
        except TypeError:  # its cells are lists or the like
            continue
        if column.isna().any() or not FEWEST_CLUSTERS <= groups <= len(column) / 2:
            continue
        if not is_numbers(column) or is_whole(column.to_numpy(float)).all():
            found.append(Change("clusters", choice=name))
    return found


def _is_measurement(column: pd.Series, request: Request, eta: Floats) -> bool:
    """Tell a covariate from a label: its rows are scattered, and near values have like rows."""
    if not pd.api.types.is_numeric_dtype(column):
        return False
    codes, values = pd.factorize(column)
    sizes = np.bincount(codes)
    if np.ptp(sizes) == 0 or (np.diff(codes) >= 0).all():
        return False
    if len(values) < _FEWEST_CODES:  # as on a rating scale
        return True
    totals = cluster_totals(request)
    predictors = np.bincount(codes, eta) / sizes
    for by_group in (totals.score / np.sqrt(totals.information), predictors - predictors.mean()):
        ordered = by_group[np.argsort(values)]
        if ordered[1:] @ ordered[:-1] > 2 / np.sqrt(max(len(values), 25)) * (ordered @ ordered):
            return True
    return False


def _with_equal_weights(fit: FitBatch) -> FitBatch:
    """Regress the Pearson residuals. Under some links, a few rows would hold all the weight."""
    projection = Projection(fit)
    y = projection.residual + projection.directions.sum(axis=1)  # whose residuals they still are
    data = replace(fit.data, design=projection.directions, y=y)
    data = replace(data, offset=None, precision=None)
    return fit_batch(data, named_family("gaussian"), Estimation())


def likeliest_grouping(
    draft: Draft, fit: FitBatch, candidates: list[Change]
) -> tuple[Change, float] | None:
    """Find the grouping whose rows are most alike, and its gain, from the test of dependence."""
    tested = fit if fit.family.is_discrete else _with_equal_weights(fit)
    gains = {}
    for change in candidates:
        column = draft.source.unused[change.choice]
        clustered = replace(
            tested, data=replace(tested.data, clusters=pd.factorize(column)[0][None])
        )
        if objection_to(Dependence(), clustered):
            continue
        request = asymptotic_request(clustered)
        outcome = request.outcome(Dependence())
        if outcome.status[0] != OK or outcome.pvalue[0] > 0.5:
            continue
        if not _is_measurement(column, request, fit.eta[0]):
            z = ndtri(max(outcome.pvalue[0], 1e-300))
            gains[change] = z**2 - 2 - price_among(len(candidates))
    return max(gains.items(), key=lambda item: item[1], default=None)
