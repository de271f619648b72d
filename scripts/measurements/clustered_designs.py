"""Designs with clusters or sampling weights, whose marginal means are correct."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import named_family
from ghlsim.glm.user.model import FittedModel, fit_model, with_clusters
from ghlsim.glm.user.observations import Observations

_FAMILIES = {
    "probit": ("binomial", "probit"),
    "logistic": ("binomial", "logit"),
    "poisson": ("poisson", "log"),
    "normal": ("gaussian", "identity"),
    "gamma": ("gamma", "log"),
}
_SKEWED_FAMILIES = {
    "linear probability": ("gaussian", "identity"),
    "lognormal errors": ("gaussian", "identity"),
    "costs": ("poisson", "log"),  # lognormal, and mostly 0
}


def _fitted(
    kind: str, x: Any, y: Any, cluster: Any, weight_sd: float, rng: np.random.Generator
) -> FittedModel:
    rows = Observations(
        design=np.column_stack([np.ones(len(y)), x]),
        y=y.astype(float),
        columns=[f"x{k}" for k in range(x.shape[1] + 1)],
        frequency=rng.lognormal(0, weight_sd, len(y)) if weight_sd else None,
        mean_only=True,
    )
    model = fit_model(rows, named_family(*(_FAMILIES | _SKEWED_FAMILIES)[kind]), Estimation())
    return with_clusters(model, cluster, robust=False)


@dataclass(frozen=True)
class ClusteredDesign:
    kind: str  # a key of the families above; a logistic design can have no random intercepts
    clusters: int
    size: int  # their typical number of rows
    intercept_sd: float = 0.0
    size_sd: float = 0.0  # of the logarithm of a cluster's size
    covariates: int = 2
    of_the_cluster: int = 0  # how many of the covariates are constant within a cluster
    intercept: float = 0.0
    weight_sd: float = 0.0  # of the logarithm of a sampling weight
    growing_errors: bool = False  # t(5) errors, whose spread grows along the first covariate
    flag_share: float = 0.0  # if it is above 0, all covariates but the first are such flags
    shape: float = 4.0  # of a gamma response

    def draw(self, rng: np.random.Generator) -> FittedModel:
        sizes = np.ceil(self.size * rng.lognormal(0, self.size_sd, self.clusters)).astype(int)
        cluster = np.arange(self.clusters).repeat(sizes)
        n = len(cluster)
        x = rng.normal(size=(n, self.covariates))
        if self.flag_share:
            x[:, 1:] = rng.random((n, self.covariates - 1)) < self.flag_share
        for k in range(self.of_the_cluster):
            x[:, -1 - k] = rng.normal(size=self.clusters)[cluster]
        slopes = np.full(self.covariates, 0.6 / np.sqrt(self.covariates))
        shared = rng.normal(0, self.intercept_sd, self.clusters)[cluster]
        y = self._responses(self.intercept + x @ slopes + shared, x[:, 0], rng)
        return _fitted(self.kind, x, y, cluster, self.weight_sd, rng)

    def _responses(self, eta: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.kind == "probit":
            return rng.binomial(1, ndtr(eta))
        if self.kind == "logistic":
            return rng.binomial(1, expit(eta))
        if self.kind == "poisson":
            return rng.poisson(np.exp(eta))
        if self.kind == "gamma":
            return rng.gamma(self.shape, np.exp(eta) / self.shape)
        if self.kind == "linear probability":  # it has a chance of exp(intercept) at x = 0
            change = np.clip((eta - self.intercept) / 4, -1, 1)
            return rng.binomial(1, np.exp(self.intercept) * (1 + change))
        if self.kind == "lognormal errors":
            errors = rng.lognormal(0, 0.8, len(eta)) - np.exp(0.32)
            return eta + errors * (np.exp(x / 2) if self.growing_errors else 1)
        if self.kind == "costs":
            return np.exp(eta) * rng.lognormal(0, 0.7, len(eta)) * rng.binomial(1, 0.3, len(eta))
        if self.growing_errors:
            return eta + rng.standard_t(5, len(eta)) * np.exp(x / 2)
        return rng.normal(eta)


@dataclass(frozen=True)
class RareFlags:
    """2,000 rows with a tenth of events, five flags of 5 to 15%, and one uniform covariate."""

    is_logistic: bool
    size: int = 1  # of a cluster
    weight_sd: float = 0.0

    def draw(self, rng: np.random.Generator) -> FittedModel:
        n = 2000
        cluster = np.arange(n) // self.size
        flags = rng.random((n, 5)) < np.linspace(0.05, 0.15, 5)
        x = rng.uniform(-1, 1, n)
        if self.is_logistic:
            chance = expit(-2.44 + 0.3 * flags.sum(axis=1) + 0.4 * x)
        else:
            chance = 0.08 * (1 + 0.25 * flags.sum(axis=1) + 0.3 * x)
        if self.size > 1:
            chance *= rng.uniform(0.6, 1.4, n // self.size)[cluster]
        kind = "logistic" if self.is_logistic else "normal"
        y = rng.binomial(1, chance)
        return _fitted(kind, np.column_stack([x, flags]), y, cluster, self.weight_sd, rng)


NAMED_DESIGNS: dict[str, ClusteredDesign | RareFlags] = {
    "Probit, 40 clusters of 25": ClusteredDesign("probit", 40, 25, 0.6, of_the_cluster=1),
    "Probit, 15 clusters of 20": ClusteredDesign("probit", 15, 20, 0.6, of_the_cluster=1),
    "Poisson, 40 clusters of 10": ClusteredDesign(
        "poisson", 40, 10, 0.5, of_the_cluster=1, intercept=1
    ),
    "Normal, 30 clusters of 10": ClusteredDesign("normal", 30, 10, 1, of_the_cluster=1),
    "Logistic, 2,000 rows with lognormal weights": ClusteredDesign(
        "logistic", 2000, 1, weight_sd=0.8
    ),
    "Normal, 200 rows with t errors that grow": ClusteredDesign(
        "normal", 200, 1, growing_errors=True
    ),
    "Logistic, 1,000 rows with 5% events": ClusteredDesign("logistic", 1000, 1, intercept=-3.1),
    "Probit, 60 unequal clusters": ClusteredDesign(
        "probit", 60, 8, 0.6, size_sd=1, of_the_cluster=1
    ),
    "Normal, 25 unequal clusters": ClusteredDesign("normal", 25, 8, 1, size_sd=1, of_the_cluster=1),
    "Gamma, 100 clusters of 4": ClusteredDesign(
        "gamma", 100, 4, 0.3, covariates=5, of_the_cluster=2
    ),
    "Poisson, 300 pairs": ClusteredDesign("poisson", 300, 2, 0.7, covariates=3),
    "Normal, 10 clusters of 20": ClusteredDesign("normal", 10, 20, 1),
    "Normal, 60 rows and 10 covariates": ClusteredDesign("normal", 60, 1, covariates=10),
    "Logistic, 2,000 rows with rare flags": RareFlags(is_logistic=True),
    "Logistic, rare flags and lognormal weights": RareFlags(is_logistic=True, weight_sd=0.8),
    "Least squares on 2,000 binary rows with rare flags": RareFlags(is_logistic=False),
    "Least squares, rare flags in 100 clusters": RareFlags(is_logistic=False, size=20),
    "Least squares, rare flags and lognormal weights": RareFlags(is_logistic=False, weight_sd=0.8),
    "Gamma of shape ½, 500 rows": ClusteredDesign("gamma", 500, 1, shape=0.5),
    "Least squares, 500 rows with lognormal errors": ClusteredDesign("lognormal errors", 500, 1),
}


def random_clustered_design(rng: np.random.Generator) -> ClusteredDesign:
    kind = str(rng.choice(list(_FAMILIES)))
    has_single_rows = kind == "logistic" or rng.random() < 0.2
    covariates = int(rng.choice([1, 2, 3, 5, 8]))
    common: dict[str, Any] = {
        "kind": kind,
        "covariates": covariates,
        "intercept": float(rng.uniform(-1.5, 1)) * (2 if kind == "logistic" else 1),
        "weight_sd": float(rng.choice([0, 0, 0, 0.5, 1])),
        "growing_errors": bool(rng.random() < 0.3),
        "flag_share": float(rng.choice([0, 0, 0.1, 0.4])),
    }
    if has_single_rows:
        return ClusteredDesign(clusters=int(rng.choice([50, 150, 500, 1500])), size=1, **common)
    return ClusteredDesign(
        clusters=int(rng.choice([8, 12, 20, 30, 50, 100, 200])),
        size=int(rng.choice([3, 8, 20])),
        intercept_sd=float(rng.choice([0, 0.3, 0.6, 1])),
        size_sd=float(rng.choice([0, 0, 0.5, 1])),
        of_the_cluster=int(rng.integers(0, min(covariates, 3) + 1)),
        **common,
    )


def random_skewed_design(rng: np.random.Generator) -> ClusteredDesign:
    """Draw a design with rare events or a skewed response."""
    kind = str(rng.choice(["logistic", "probit", "poisson", "gamma", *_SKEWED_FAMILIES]))
    design = ClusteredDesign(
        kind,
        clusters=int(rng.choice([300, 1000, 2500])),
        size=1,
        covariates=int(rng.choice([1, 2, 3, 6])),
        intercept=float(rng.uniform(-3.5, -1.5)) * (0.6 if kind == "probit" else 1),
        weight_sd=float(rng.choice([0, 0, 0, 0.5, 0.8, 1, 1.5])),
        growing_errors=bool(rng.random() < 0.3),
        flag_share=float(rng.choice([0, 0.05, 0.1, 0.3])),
        shape=float(rng.choice([0.5, 1, 2, 4])),
    )
    if kind == "logistic" or rng.random() < 0.5:
        return design
    return replace(
        design,
        clusters=int(rng.choice([50, 100, 200])),
        size=int(rng.choice([4, 10, 20])),
        intercept_sd=float(rng.choice([0, 0.3, 0.6])),
        size_sd=float(rng.choice([0, 0, 0.5])),
        of_the_cluster=int(rng.integers(0, 2)),
    )
