"""Random designs for correct models, from easy ones to extreme ones.

The responses come from numpy's samplers, so they do not depend on ghlsim's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ghlsim.glm.batch import Estimation, FitBatch, GlmData, repeated_view
from ghlsim.glm.families import named_family
from ghlsim.glm.fit import fit_batch
from ghlsim.support.arrays import Floats

KINDS = (
    "logistic",
    "probit",
    "binomial of several trials",
    "Poisson",
    "quasi-Poisson",
    "negative binomial",
    "normal",
    "gamma",
    "least squares with skewed errors",
)
SHAPES = ("normal", "uniform", "lognormal", "binary", "table")


@dataclass(frozen=True)
class Design:
    kind: str
    shape: str  # of the covariates
    columns: Floats  # (column, row)
    signal: Floats  # the covariates' part of the linear predictor
    level: float  # from 0 to 1: how far the mean is from rare events
    noise: float  # from 0 to 1: how large the dispersion or alpha is
    log_exposure: Floats  # for counts
    trials: Floats  # for the binomial of several trials


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _table(rng: np.random.Generator) -> Floats:
    """Make the dummies of two crossed factors, with one to five rows in each cell."""
    first_levels, second_levels = rng.integers(3, 9, size=2)
    cells = np.arange(first_levels * second_levels).repeat(rng.integers(1, 6))
    first = np.eye(first_levels)[1:, cells // second_levels]
    second = np.eye(second_levels)[1:, cells % second_levels]
    return np.vstack([first, second])


def _covariates(rng: np.random.Generator, shape: str) -> Floats:
    if shape == "table":
        return _table(rng)
    rows = round(_log_uniform(rng, 15, 1000))
    count = round(_log_uniform(rng, 1, min(rows / 4, 40)))
    if shape == "uniform":
        return rng.uniform(size=(count, rows))
    if shape == "binary":
        return rng.binomial(1, 0.5, size=(count + 1, rows)).astype(float)
    normals = rng.normal(size=(count, rows))
    if shape == "lognormal":
        return np.exp(normals)
    return normals


def random_design(rng: np.random.Generator) -> Design:
    shape = str(rng.choice(SHAPES))
    covariates = _covariates(rng, shape)
    rows = covariates.shape[1]
    direction = rng.normal(size=len(covariates)) @ covariates
    signal = rng.uniform(0.2, 1.2) * (direction - direction.mean()) / direction.std()
    exposure_spread = rng.choice([0, 0, 0.5, 1.5])
    return Design(
        kind=str(rng.choice(KINDS)),
        shape=shape,
        columns=np.vstack([np.ones(rows), covariates]),
        signal=signal,
        level=rng.uniform(),
        noise=rng.uniform(),
        log_exposure=exposure_spread * rng.normal(size=rows),
        trials=rng.integers(2, 20, size=rows).astype(float),
    )


def _binomial_fits(design: Design, rng: np.random.Generator, replicates: int) -> FitBatch:
    size = (replicates, len(design.signal))
    chance = expit(design.signal - 4 * (1 - design.level) ** 2)
    link = "logit"
    if design.kind == "probit":
        link = "probit"
        chance = ndtr(ndtri(expit(-4 * (1 - design.level) ** 2)) + 0.6 * design.signal)
    columns = repeated_view(design.columns[None], replicates)
    if design.kind == "binomial of several trials":
        successes = rng.binomial(design.trials.astype(int), chance, size)
        trials = np.tile(design.trials, (replicates, 1))
        data = GlmData(columns, y=successes / trials, trials=trials)
    else:
        data = GlmData(columns, y=rng.binomial(1, chance, size).astype(float))
    return fit_batch(data, named_family("binomial", link), Estimation())


def _count_fits(design: Design, rng: np.random.Generator, replicates: int) -> FitBatch:
    size = (replicates, len(design.signal))
    mean = np.exp(-2 + 5 * design.level + design.signal + design.log_exposure)
    family = named_family("poisson")
    estimation = Estimation()
    if design.kind == "quasi-Poisson":
        extra_dispersion = 0.5 + 4 * design.noise
        mean = rng.gamma(mean / extra_dispersion, extra_dispersion, size)
        estimation = Estimation(dispersion="estimated")
    if design.kind == "negative binomial":
        alpha = 0.1 * 30**design.noise
        mean = rng.gamma(1 / alpha, alpha * mean, size)
        family = named_family("negative_binomial", alpha="estimated")
        estimation = Estimation(parameter=True)
    data = GlmData(
        design=repeated_view(design.columns[None], replicates),
        y=rng.poisson(mean, size).astype(float),
        offset=np.tile(design.log_exposure, (replicates, 1)),
    )
    return fit_batch(data, family, estimation)


def _continuous_fits(design: Design, rng: np.random.Generator, replicates: int) -> FitBatch:
    size = (replicates, len(design.signal))
    if design.kind == "normal":
        y = rng.normal(design.signal, 1, size)
        family = named_family("gaussian")
    elif design.kind == "least squares with skewed errors":
        y = design.signal + rng.lognormal(sigma=0.4 + 0.6 * design.noise, size=size)
        family = named_family("gaussian")
    else:
        dispersion = 0.05 * 40**design.noise
        y = rng.gamma(1 / dispersion, dispersion * np.exp(design.signal), size)
        family = named_family("gamma", "log")
    data = GlmData(repeated_view(design.columns[None], replicates), y)
    return fit_batch(data, family, Estimation())


def correct_fits(design: Design, rng: np.random.Generator, replicates: int) -> FitBatch:
    """Draw responses on a design, and fit the model that they were drawn from."""
    if design.kind in ("logistic", "probit", "binomial of several trials"):
        return _binomial_fits(design, rng, replicates)
    if design.kind in ("normal", "gamma", "least squares with skewed errors"):
        return _continuous_fits(design, rng, replicates)
    return _count_fits(design, rng, replicates)
