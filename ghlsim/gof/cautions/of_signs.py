"""The warnings of a p-value that comes from random signs.

Signs need many clusters of like importance, whose sums are about symmetric, and are not much
changed by estimating the coefficients.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.errors import Message, Option
from ghlsim.glm.user.model import is_frequency_table
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.cautions.rules import Caution
from ghlsim.gof.scores.clusters import ClusterScores
from ghlsim.support.arrays import Floats

_CARE = "A rejection is then no firm evidence."


@dataclass(frozen=True)
class ClusterMeasures:
    """The quantities that `cautions/thresholds.py` sets limits on, for a fit with clusters."""

    scores: ClusterScores

    @cached_property
    def cluster_leverage(self) -> float:
        """The share of a shift in one cluster that the fit follows, on average."""
        projection = self.scores.projection
        followed = self.scores.totals(projection.directions[0] * projection.root_weight)
        return float((followed**2).sum() / (projection.root_weight**2).sum())

    @cached_property
    def row_leverage(self) -> float:
        """The same for one row."""
        projection = self.scores.projection
        return float(np.average(projection.leverage, weights=projection.root_weight**2))

    @cached_property
    def _row_skewness(self) -> Floats:
        fit = self.scores.projection.fits
        cumulants = FitMeasures(fit).cumulants
        skewness = cumulants.third[0] / cumulants.variance[0] ** 1.5
        return skewness * np.sqrt(fit.data.frequency_or_ones[0])  # a weighted row is one unit

    def skewness(self, loadings: Floats) -> float:
        """Return the size of a score's skewness, as if its rows were independent."""
        if self.scores.projection.fits.family.is_discrete:
            return float(abs(loadings**3 @ self._row_skewness))
        # Such a family is often only a working model, as least squares is for a binary response.
        return float(abs((loadings**3).sum() * self.scores.residual_skewness))

    @cached_property
    def design_effect(self) -> float:
        """Kish's factor, by which unequal sampling weights raise a variance."""
        data = self.scores.projection.fits.data
        weights = data.frequency_or_ones
        if data.precision is not None:
            weights = weights * data.precision
        return float((weights**2).mean() / weights.mean() ** 2)


def cautions_of_design(measures: ClusterMeasures) -> list[Caution]:
    """List the reasons to doubt any p-value from signs for this fit."""
    fit = measures.scores.projection.fits
    has_single_rows = measures.scores.count == fit.mu.size
    if has_single_rows and is_frequency_table(fit):
        cause = (
            "The weights look like frequencies, yet each row is taken as one unit, so the p-value "
            "may be wrong."
        )
        remedy = Message("If they count observations, leave out ", Option("robust", True), ".")
        return [Caution(cause, remedy)]
    if not has_single_rows and measures.cluster_leverage > thresholds.SIGNS_MOST_CLUSTER_LEVERAGE:
        cause = (
            "The clusters are few or unequal for this model: the fit follows "
            f"{measures.cluster_leverage:.0%} of a shift in one, so the p-value may be too small."
        )
        return [Caution(cause, _CARE)]
    if measures.row_leverage > thresholds.SIGNS_MOST_ROW_LEVERAGE:
        cause = (
            "The rows are few or unequal for this model: the fit follows "
            f"{measures.row_leverage:.0%} of a shift in one, so the p-value may be too small."
        )
        return [Caution(cause, _CARE)]
    is_skewed = measures.scores.has_floor
    if is_skewed and measures.design_effect > thresholds.SIGNS_MOST_DESIGN_EFFECT:
        cause = (
            "The weights are very unequal and the residuals are skewed, so the p-value may be too "
            "small."
        )
        return [Caution(cause, _CARE)]
    return []


def cautions_of_score(measures: ClusterMeasures, loadings: Floats) -> list[Caution]:
    """Check that a score with these loadings is about symmetric."""
    if measures.scores.projection.fits.family.is_discrete:
        most = thresholds.SIGNS_MOST_SKEWNESS
        few = "few events"
    else:
        most = thresholds.SIGNS_MOST_SEEN_SKEWNESS
        few = "a few large values"
    if measures.skewness(loadings) <= most:
        return []
    cause = f"A score rests on {few} and is skewed, so signs may give it too small a p-value."
    return [Caution(cause, _CARE)]
