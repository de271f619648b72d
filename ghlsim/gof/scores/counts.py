"""Score tests for any model that gives the probabilities p of its counts.

For functions f(i, k) of mean 0, the totals S = Σ f(i, yᵢ) have the covariance

    Ω = Σ p f fᵀ − B C⁻¹ Bᵀ

once the parameters are estimated. C is their information, and B is the covariance of S with their
scores. The statistic is Sᵀ Ω⁺ S, on the rank of Ω. For a GLM's groups, that is the paper's GHL.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.zero_models.count_model import CountSums, count_fit_of_glm
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.scores.projection import whitening
from ghlsim.support.arrays import Floats


class Totals(NamedTuple):
    values: Floats  # S
    covariance: Floats  # Ω
    variance_if_known: Floats  # of each total, if no parameter were estimated

    def whitened(self) -> Floats:
        """Return a z-score for each degree of freedom. Their squares sum to the statistic."""
        return whitening(self.covariance, self.variance_if_known) @ self.values


@dataclass(frozen=True)
class CountScores:
    sums: CountSums

    @classmethod
    def of(cls, fit: FitBatch) -> "CountScores":
        """Take a single fit: one with a model for its zeros, or a GLM of counts."""
        if isinstance(fit, ZeroModelFit):
            return cls(fit.sums)
        return cls(CountSums(count_fit_of_glm(fit)))

    def _by_parameter(self, by_part: dict[str, Floats]) -> Floats:
        """Turn each row's derivatives by the parts' predictors into those by the parameters."""
        parts = self.sums.fit.model.parts
        return np.vstack([part.basis * by_part[name] for name, part in parts.items()])

    def _with_scores(self, function: str) -> Floats:
        """Return a function's covariance with each parameter's score, as (parameter, row)."""
        model = self.sums.fit.model
        by_part = {part: self.sums.covariance(function, part) for part in model.parts}
        return self._by_parameter(by_part) * model.frequency

    @cached_property
    def _inverse_root(self) -> Floats:
        """The R for which RᵀR is the inverse of C."""
        parts = self.sums.fit.model.parts
        information = np.hstack([self._with_scores(name) @ x.basis.T for name, x in parts.items()])
        if not information.size:  # held-out predictions have no parameters
            return information
        return whitening(information, information.diagonal())

    def less_estimation(self, values: Floats, products: Floats, with_scores: Floats) -> Totals:
        """Return the totals, given Σ p f fᵀ as `products` and Bᵀ as `with_scores`."""
        absorbed = self._inverse_root @ with_scores
        return Totals(values, products - absorbed.T @ absorbed, products.diagonal())

    def totals(self, function: str, columns: Floats) -> Totals:
        """Sum a function of the count, times each of some columns, in a fit without frequencies."""
        parts = self.sums.fit.model.parts
        with_scores = [
            part.basis @ (columns * self.sums.covariance(function, name)).T
            for name, part in parts.items()
        ]
        return self.less_estimation(
            values=columns @ self.sums.observed(function),
            products=(columns * self.sums.covariance(function, function)) @ columns.T,
            with_scores=np.vstack(with_scores),
        )

    @property
    def influence(self) -> Floats:
        """Each row's pull on the estimates, as a squared length in their standard errors."""
        scores = self._by_parameter(self.sums.fit.observed.scores)
        return ((self._inverse_root @ scores) ** 2).sum(axis=0)
