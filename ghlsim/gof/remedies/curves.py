"""The data along one covariate, with the means of the user's model and of the first remedy."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.gof.definition import is_binary
from ghlsim.gof.explain.explanation import MARKED_COLOUR, OBSERVED_COLOUR, Bins
from ghlsim.gof.remedies.drafts import Draft
from ghlsim.gof.remedies.remedy import Remedies
from ghlsim.gof.remedies.search import rows_to_search
from ghlsim.support.arrays import Floats, Ints

MOST_POINTS = 2000


def covariate_at_fault(remedies: Remedies) -> str | None:
    """Find the one covariate that the first remedy bends, or else the model's only term."""
    if not remedies.best or remedies.searched is None or not remedies.searched.terms:
        return None
    changes = remedies.tried[0].changes
    bent = {x.subject[0] for x in changes if x.kind in ("transform", "square", "spline")}
    if not bent and len(remedies.searched.terms) <= 2:
        bent = set(remedies.searched.covariates)
    return bent.pop() if len(bent) == 1 else None


def _rows(remedies: Remedies, searched: Draft, subject: str) -> pd.DataFrame:
    """Tabulate the rows that were searched. Any that the remedy sets aside lack its mean."""
    remedy = remedies.tried[0]
    own_means = remedies.model.fits.mu[0]
    if len(searched.labels) < len(own_means):
        own_means = own_means[rows_to_search(Draft.of(remedies.model))]
    rows = pd.DataFrame({"x": searched.covariates[subject].values, "y": searched.data.y[0]})
    rows = rows.assign(own=own_means, weight=searched.data.weight[0], exposure=1.0)
    rows.loc[rows.index.delete(list(remedy.choice("rows") or ())), "remedy"] = remedy.fit.mu[0]
    offset = searched.changed(x for x in remedy.changes if x.kind == "exposure").data.offset
    if offset is not None and searched.family.has_log_link:
        rows["exposure"] = np.exp(offset[0])
    return rows


def _averaged(rows: pd.DataFrame, column: str, bins: Ints) -> tuple[Floats, Floats]:
    weight = rows["weight"].where(rows[column].notna(), 0)
    totals = rows.assign(count=1).mul(weight, axis=0).groupby(bins).sum().query("count > 0")
    return (totals["x"] / totals["count"]).to_numpy(), (
        totals[column] / totals["exposure"]
    ).to_numpy()


def draw_curves(remedies: Remedies, subject: str, ax: Axes) -> None:
    """Any other terms are averaged over, in bins along the covariate."""
    searched = remedies.searched
    assert searched is not None
    rows = _rows(remedies, searched, subject)
    shown = rows[:: math.ceil(len(rows) / MOST_POINTS)]
    ax.plot(shown["x"], shown["y"] / shown["exposure"], ".", color="0.6", alpha=0.6, label="Row")

    has_other_terms = bool(searched.terms.keys() - {(), *searched.covariates[subject].terms})
    x = searched.covariates[subject].values
    bins = Bins.along(x[None], searched.data.count).labels
    if has_other_terms or is_binary(searched.data, searched.family):
        ax.plot(*_averaged(rows, "y", bins), "o", color="0.1", zorder=3, label="Mean of a bin")
    if not has_other_terms:
        bins = np.unique(x, return_inverse=True)[1]
    ax.plot(*_averaged(rows, "own", bins), "--", color=MARKED_COLOUR, label="This model")
    ax.plot(*_averaged(rows, "remedy", bins), color=OBSERVED_COLOUR, label="First remedy")

    response = searched.source.response or "Response"
    if searched.data.trials is not None:
        response = "Proportion"
    if (rows["exposure"] != 1).any():
        response += " per unit of exposure"
    ax.set_title("The data, with this model and the first remedy")
    ax.set_xlabel(subject, parse_math=False)
    ax.set_ylabel(response, parse_math=False)
