"""Fitting a sample's model, or making its predictions, ready for the tests."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch, is_whole
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import BAD_DATA, OK
from ghlsim.glm.zero_models.count_model import CountModel, ModelPart
from ghlsim.glm.zero_models.probabilities import CountDistribution
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, fit_zero_model
from ghlsim.study.generate.samples import Sample
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.support.arrays import Bools, Floats

UNSEEN_LEVEL = "a new row has a level that the fitted rows lack"


class Fitted(NamedTuple):
    fits: FitBatch  # of the rows that are tested
    sample: Sample  # those rows
    coefficients: Floats


def _fit(spec: FitSpec, sample: Sample) -> FitBatch:
    """Fit a GLM. Starting from the true means, where they are known, saves a step or two."""
    start = None if sample.true_mean is None else spec.family.link(sample.true_mean)
    return fit_batch(sample.data, spec.family, spec.estimation, start)


def are_counts_for(zeros: str, y: Floats) -> bool:
    lowest = 1 if zeros == "truncated" else 0
    return bool((is_whole(y) & (y >= lowest)).all())


def _fit_zero_model(spec: FitSpec, sample: Sample) -> FitBatch:
    """Fit a sample of one replicate, or raise `NoMaximumError`."""
    zeros = str(spec.estimation.zeros)
    if sample.status[0] != OK or not are_counts_for(zeros, sample.y):
        raise NoMaximumError.of(BAD_DATA)
    count_part = ModelPart(sample.data, sample.columns)
    model = CountModel.of(CountDistribution(zeros), spec.family, count_part, sample.zero_part)
    return fit_zero_model(model)


def _has_unseen_levels(training: FitBatch, design: Floats) -> Bools:
    """Find the replicates in which the new rows need a coefficient that the fit could not have."""
    has_unseen = np.zeros(len(training), bool)
    ranks = training.kept.sum(axis=-1)
    for k in np.flatnonzero((ranks < design.shape[1]) & np.isfinite(design).all(axis=(1, 2))):
        lengths = np.linalg.norm(design[k], axis=-1, keepdims=True)
        scaled = design[k] / np.where(lengths > 0, lengths, 1)
        has_unseen[k] = np.linalg.matrix_rank(scaled, tol=1e-6) > ranks[k]
    return has_unseen


def _validated(scenario: Scenario, sample: Sample) -> Fitted:
    """Fit the first n rows, and predict the others."""
    training = _fit(scenario.fit, sample.rows(slice(None, scenario.n)))
    new = sample.rows(slice(scenario.n, None))
    eta = (training.coefficients[:, :, None] * new.data.design).sum(axis=1)
    if new.data.offset is not None:
        eta += new.data.offset
    predictions = replace(new.data, design=np.zeros_like(eta)[:, None], offset=eta)
    fits = fit_batch(predictions, training.family, scenario.tested_estimation)
    status = np.where(_has_unseen_levels(training, sample.data.design), UNSEEN_LEVEL, fits.status)
    status = np.where(training.status == OK, status, training.status)
    return Fitted(replace(fits, status=status), new, training.coefficients)


@np.errstate(all="ignore")
def fit_sample(scenario: Scenario, sample: Sample) -> Fitted:
    if scenario.validation_rows:
        return _validated(scenario, sample)
    if scenario.fit.estimation.zeros:
        fits = _fit_zero_model(scenario.fit, sample)
    elif scenario.fit.predictions is None:
        fits = _fit(scenario.fit, sample)
    else:
        fits = fit_batch(sample.data, scenario.fit.family, scenario.tested_estimation)
    return Fitted(fits, sample, fits.coefficients)
