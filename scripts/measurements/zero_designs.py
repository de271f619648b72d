"""Random designs for correct zero-inflated, hurdle and truncated models.

The counts come from scipy's distributions, so they do not depend on ghlsim's own probabilities.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit

from ghlsim.glm.batch import GlmData
from ghlsim.glm.families import named_family
from ghlsim.glm.zero_models.count_model import CountModel, ModelPart
from ghlsim.glm.zero_models.probabilities import CountDistribution
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class ZeroDesign:
    zeros: str  # "inflated", "hurdle" or "truncated"
    shape: str  # of the covariates
    columns: Floats  # (column, row), with the intercept
    zero_columns: int  # how many of the first of them the zero part has
    mean: Floats  # of the count part
    alpha: float  # 0 for Poisson counts
    zero_chance: Floats  # from the zero part

    def _counts(self, rng: np.random.Generator) -> Floats:
        law = stats.poisson(self.mean)
        if self.alpha:
            law = stats.nbinom(1 / self.alpha, 1 / (1 + self.alpha * self.mean))
        most = 1.0 if self.zeros == "inflated" else law.sf(0)
        counts = law.isf(most * rng.random(len(self.mean)))
        return np.where(rng.random(len(counts)) < self.zero_chance, 0.0, counts)

    def draw(self, rng: np.random.Generator) -> CountModel:
        y = self._counts(rng)[None]
        family = named_family("poisson", "log")
        if self.alpha:
            family = named_family("negative_binomial", "log", alpha="estimated")
        count_part = ModelPart(GlmData(self.columns[None], y))
        zero_part = None
        if self.zeros != "truncated":
            zero_part = ModelPart(GlmData(self.columns[None, : self.zero_columns], y))
        return CountModel.of(CountDistribution(self.zeros), family, count_part, zero_part)


def _covariates(rng: np.random.Generator, shape: str, count: int, rows: int) -> Floats:
    x = rng.normal(size=(count, rows))
    if shape == "uniform":
        x = rng.uniform(size=(count, rows))
    elif shape == "lognormal":
        x = np.exp(0.7 * x)
    elif shape == "flags":
        x[1:] = rng.random((count - 1, rows)) < rng.uniform(0.1, 0.5, size=(count - 1, 1))
    return stats.zscore(x, axis=1)


def random_zero_design(rng: np.random.Generator) -> ZeroDesign:
    zeros = str(rng.choice(["inflated", "hurdle", "truncated"]))
    shape = str(rng.choice(["normal", "uniform", "lognormal", "flags"]))
    rows = int(rng.choice([60, 120, 250, 500]))
    count = int(rng.choice([1, 2, 3, 5, 8]))
    x = _covariates(rng, shape, count, rows)
    slopes = rng.uniform(0.2, 0.5) * rng.choice([-1, 1], count) / np.sqrt(count)
    mean = np.exp(rng.uniform(0, 2.3) + slopes @ x)

    in_zero_part = count if zeros == "hurdle" else int(rng.choice([0, 1, count]))
    zero_slopes = 0.5 * rng.choice([-1, 1], in_zero_part) / np.sqrt(max(in_zero_part, 1))
    signal = zero_slopes @ x[:in_zero_part]
    if zeros == "inflated":
        zero_chance = expit(rng.uniform(-2.5, 0.5) + signal)
    elif zeros == "hurdle":
        zero_chance = np.exp(-np.exp(rng.uniform(-1, 0.8) + signal))
    else:
        zero_chance = np.zeros(rows)
    return ZeroDesign(
        zeros=zeros,
        shape=shape,
        columns=np.vstack([np.ones(rows), x]),
        zero_columns=in_zero_part + 1,
        mean=mean,
        alpha=float(rng.choice([0, 0, 0.3, 1])),
        zero_chance=zero_chance,
    )
