"""The rows of a single fit that are far out, or that move it.

A row is listed if n times its p-value is under 0.01, or if its distance (Cook 1977) is over 1.
Rows are no part of the combined p-value: there they would reject any model with long-tailed errors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.families.base import Moments, deviance_scores, normal_scores
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.definition import is_binary
from ghlsim.gof.diagnosis.refits import with_pearson_dispersion
from ghlsim.gof.explain.words import plain_label, round_number
from ghlsim.gof.scores.counts import CountScores
from ghlsim.gof.scores.projection import Projection, SquaredResiduals
from ghlsim.support.arrays import Floats, Ints

MOST_EXPECTED = 0.01  # rows as far out, in a sample of this size from the model
LARGEST_DISTANCE = 1.0
_WORTH_AN_EXACT_TAIL = 2.0  # deviance residuals; tails are slow, and no smaller one is listed
_FITTED_EXACTLY = 1 - 1e-8  # a leverage, as of the only row of a factor's level
_MOST_IN_WORDS = 3


@dataclass(frozen=True)
class UnusualRows:
    """The listed rows, with the farthest out first."""

    table: pd.DataFrame  # by the user's labels: observed, expected, pvalue and cooks_distance
    positions: Ints  # among the fit's rows

    def __len__(self) -> int:
        return len(self.positions)

    def among(self, labels: pd.Index) -> "UnusualRows":
        kept = self.table.index.isin(labels)
        return UnusualRows(self.table[kept], self.positions[kept])

    def records(self) -> list[dict[str, Any]]:
        """Return the table as plain data."""
        labels = map(plain_label, self.table.index.tolist())
        records = self.table.to_dict("records")
        return [{"row": label, **record} for label, record in zip(labels, records, strict=True)]

    def described(self) -> str:
        """Describe the first few, in sentences."""
        sentences = []
        for row in self.table.head(_MOST_IN_WORDS).itertuples():
            observed = f"{row.observed:,.6g}"
            text = f"Row {row.Index} has {observed}, where {round_number(row.expected)} is expected"
            if row.cooks_distance > LARGEST_DISTANCE:
                text += f", and moves the fit (Cook's distance {row.cooks_distance:,.1f})"
            sentences.append(f"{text}.")
        if len(self) > _MOST_IN_WORDS:
            sentences.append(f"{len(self):,} rows are unusual in all.")
        return " ".join(sentences)


def _moments(fit: FitBatch, rows: Ints | slice) -> Moments:
    data = fit.data
    return Moments(
        mean=fit.mu[0, rows],
        dispersion=float(fit.dispersion[0]),
        precision=1.0 if data.precision is None else data.precision[0, rows],
        trials=1.0 if data.trials is None else data.trials[0, rows],
        dispersion_estimated=fit.dispersion_estimated,
        whole=fit.family.is_discrete and data.has_whole_responses,
    )


def _pvalues(fit: FitBatch, rows: Ints, leverage: Floats) -> Floats:
    """Return the two-sided p-values of some rows, each allowing for its pull on its own mean."""
    scores = normal_scores(fit.family, fit.data.y[0, rows], _moments(fit, rows))
    scores = scores / np.sqrt(1 - leverage[rows])
    df = fit.residual_df[0]
    if not (fit.family.is_normal and fit.dispersion_estimated and df > 1):
        return 2 * ndtr(-scores)
    # The externally studentised residual, whose variance is estimated without the row itself.
    with np.errstate(divide="ignore"):
        studentised = scores * np.sqrt((df - 1) / np.maximum(df - scores**2, 0))
    return 2 * stdtr(df - 1, -studentised)


def _evidence_in_glm(fit: FitBatch, leverage: Floats) -> tuple[Floats, Floats]:
    """Return each row's p-value and its pull on the fit. A row that cannot be listed gets 1."""
    pull = SquaredResiduals(fit).squared[0] * leverage
    rough = deviance_scores(fit.family, fit.data.y[0], _moments(fit, slice(None)))
    may_be_far_out = rough / np.sqrt(1 - leverage) > _WORTH_AN_EXACT_TAIL
    moves_fit = _cooks_distance(fit, pull, leverage) > LARGEST_DISTANCE
    candidates = np.flatnonzero(may_be_far_out | moves_fit)
    pvalues = np.ones(len(leverage))
    pvalues[candidates] = _pvalues(fit, candidates, leverage)
    return pvalues, pull


def _evidence_in_zero_model(fit: ZeroModelFit, leverage: Floats) -> tuple[Floats, Floats]:
    model = fit.model
    predictors = fit.sums.fit.predictors
    at_least = model.distribution.chance_above(predictors, model.y - 1)
    at_most = 1 - model.distribution.chance_above(predictors, model.y)
    at_most = np.maximum(at_most, np.exp(fit.sums.fit.observed.value))  # it may round to 0
    scores = -ndtri(np.minimum(np.minimum(at_least, at_most), 0.5))
    return 2 * ndtr(-scores / np.sqrt(1 - leverage)), CountScores.of(fit).influence


def _cooks_distance(fit: FitBatch, pull: Floats, leverage: Floats) -> Floats:
    return pull / (max(fit.coefficient_count, 1) * (1 - leverage) ** 2)


def find_unusual_rows(model: FittedModel) -> UnusualRows:
    """List the unusual rows. One with a frequency weight is judged as one of its observations."""
    fit = model.fits
    if fit.data.clusters is not None:
        if fit.data.may_have_sampling_weights(fit.family):
            return no_rows()
        if not is_binary(fit.data, fit.family):  # the family's variance is not claimed
            fit = with_pearson_dispersion(fit)
    frequency = fit.data.frequency_or_ones[0]
    leverage = Projection(fit).leverage[0] / frequency
    can_deviate = leverage < _FITTED_EXACTLY
    leverage = np.where(can_deviate, leverage, 0)
    if isinstance(fit, ZeroModelFit):
        pvalues, pull = _evidence_in_zero_model(fit, leverage)
    else:
        pvalues, pull = _evidence_in_glm(fit, leverage)
    distance = _cooks_distance(fit, pull, leverage)

    is_far_out = frequency.sum() * pvalues < MOST_EXPECTED
    positions = np.flatnonzero(can_deviate & (is_far_out | (distance > LARGEST_DISTANCE)))
    positions = positions[np.argsort(pvalues[positions], kind="stable")]
    trials = 1.0 if fit.data.trials is None else fit.data.trials[0, positions]
    labels = pd.Index(positions) if model.row_labels is None else model.row_labels[positions]
    table = pd.DataFrame(
        {
            "observed": fit.data.y[0, positions] * trials,
            "expected": fit.mu[0, positions] * trials,
            "pvalue": pvalues[positions],
            "cooks_distance": distance[positions],
        },
        index=labels,
    )
    return UnusualRows(table, positions)


def no_rows() -> UnusualRows:
    """Return the result of not looking."""
    columns = ["observed", "expected", "pvalue", "cooks_distance"]
    return UnusualRows(pd.DataFrame(columns=columns, dtype=float), positions=np.zeros(0, int))
