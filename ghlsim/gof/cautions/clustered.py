"""The warnings of a p-value that comes from random signs.

Signs need many clusters of like importance, whose sums are about symmetric, and are not much
changed by estimating the coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.cluster_scores import ClusterScores


@dataclass(frozen=True)
class ClusterMeasures:
    """The quantities that `thresholds.py` sets limits on, for a single fit with clusters."""

    scores: ClusterScores

    @cached_property
    def _information(self) -> Floats:
        """Each cluster's total weight in IRLS."""
        return self.scores.totals(self.scores.projection.root_weight**2)[0]

    @cached_property
    def effective_clusters(self) -> float:
        """How many equal clusters would be as good, by Kish's formula."""
        return float(self._information.sum() ** 2 / (self._information**2).sum())

    @cached_property
    def leverage(self) -> float:
        """The share of a shift in one cluster that the fit follows, on average."""
        projection = self.scores.projection
        followed = self.scores.totals(projection.directions[0] * projection.root_weight)
        return float((followed**2).sum() / self._information.sum())

    @cached_property
    def _row_skewness(self) -> Floats:
        """That which the family gives a discrete response, and otherwise that of the residuals."""
        fit = self.scores.projection.fits
        if fit.family.is_discrete:
            cumulants = FitMeasures(fit).cumulants
            skewness = cumulants.third[0] / cumulants.variance[0] ** 1.5
            return skewness * np.sqrt(fit.data.frequency_or_ones[0])  # a weighted row is one unit
        residual = self.scores.projection.residual[0]
        return np.full(len(residual), (residual**3).mean() / (residual**2).mean() ** 1.5)

    def skewness(self, loadings: Floats) -> float:
        """Return the size of a score's skewness, as if its rows were independent."""
        return float(abs(loadings**3 @ self._row_skewness))


def cautions_of_signs(measures: ClusterMeasures, loadings: Floats) -> list[Caution]:
    """List the reasons to doubt the p-value of a score with these loadings."""
    return []
