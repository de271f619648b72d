"""Calibrating a score test by random signs on its clusters' sums.

If the mean is right, each cluster's sum s has mean 0, whatever its variance. For k added columns,
the statistic is k ‖Σ s‖² / Σ ‖s‖², and a test with several additions takes their smallest χ² tail.
That is compared with the same for sums of random sign, as in the score bootstrap of Kline and
Santos (2012). Nothing is refitted. Signs take the sums to be symmetric, so where the residuals are
skewed, the observed statistic alone has a floor under its denominator.

Signs need many clusters of like importance, whose sums are about symmetric, and are not much
changed by estimating the coefficients. The warnings check those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from ghlsim.errors import Message, Option
from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.glm.user.model import is_frequency_table
from ghlsim.gof.calibration.asymptotic import Asymptotic
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.cautions.rules import Caution
from ghlsim.gof.definition import BatchTest, DirectedTest, GofTest, MeanTest, SpreadTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.dependence import Dependence
from ghlsim.gof.request import Chosen, Outcome, Request
from ghlsim.gof.scores.clusters import ClusterScores
from ghlsim.gof.scores.projection import Addition
from ghlsim.support.arrays import Floats

_CARE = "A rejection is then no firm evidence."
_SIGNS_AT_ONCE = 2**20
_SUMS_AT_ONCE = 2**23  # past this, the signs are made again for the next additions
_NO_VARIATION = 1e-12  # of the sums, beside the rows' own
_TIE = 1e-9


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
        cubes = loadings**2 * loadings  # numpy takes a third power many times more slowly
        if self.scores.projection.fits.family.is_discrete:
            return float(abs(cubes @ self._row_skewness))
        # Such a family is often only a working model, as least squares is for a binary response.
        return float(abs(cubes.sum() * self.scores.residual_skewness))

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
    cause = f"A score rests on {few} and is skewed, so its p-value may be too small."
    return [Caution(cause, _CARE)]


def cluster_scores(request: Request) -> ClusterScores:
    return request.remembered((ClusterScores,), lambda: ClusterScores(request.projection))


def _totals_with_signs(sums: Floats, draws: int, seed: int) -> Floats:
    """Total the sums with each set of signs. A seed gives the same signs to any sums."""
    generator = np.random.default_rng(seed)
    step = max(1, _SIGNS_AT_ONCE // draws)
    total_of_positive = np.zeros((len(sums), draws))
    for first in range(0, sums.shape[1], step):
        some = sums[:, first : first + step]
        is_positive = generator.integers(2, size=(some.shape[1], draws), dtype=bool)
        total_of_positive += some @ is_positive.astype(float)
    return 2 * total_of_positive - sums.sum(axis=1, keepdims=True)


def _smallest_tails(block: list[Floats], draws: int, seed: int) -> Floats:
    """Return the smallest tail among some additions' scaled sums, for each set of signs."""
    squares = _totals_with_signs(np.vstack(block), draws, seed) ** 2
    largest_by_df: dict[int, Floats] = {}
    first = 0
    for sums in block:
        df = len(sums)
        statistic = squares[first : first + df].sum(axis=0)
        largest_by_df[df] = np.maximum(statistic, largest_by_df.get(df, statistic))
        first += df
    return np.min([chdtrc(df, largest) for df, largest in largest_by_df.items()], axis=0)


def _scaled_sums(request: Request, test: GofTest) -> Iterator[tuple[Addition, Floats, float]]:
    """Yield each addition that can be tested, with its sums for the signs, and its statistic."""
    least_squares = _NO_VARIATION * (request.projection.residual**2).mean()
    for addition in test.additions(request):
        sums, floor = cluster_scores(request).sums(addition)
        squares = (sums**2).sum()
        if squares > least_squares:
            statistic = len(sums) * (sums.sum(axis=1) ** 2).sum() / max(squares, floor)
            yield addition, sums * np.sqrt(len(sums) / squares), statistic


def _sign_test(request: Request, test: GofTest, draws: int) -> Outcome:
    seed = int(request.seeds("signs")[0])
    outcome = Outcome.blank(1)
    best = Addition(columns=np.empty((0, 0)))
    best_tail = np.inf
    tried = 0
    drawn_tails = np.ones(draws)
    block: list[Floats] = []
    for addition, sums, statistic in _scaled_sums(request, test):
        tried += 1
        tail = chdtrc(len(sums), statistic)
        both_underflow = tail == 0 and best_tail == 0
        if tail < best_tail or (both_underflow and statistic > outcome.statistic[0]):
            best = addition
            best_tail = tail
            outcome.statistic[0] = statistic
            outcome.df[0] = len(sums)
        if sum(held.size for held in block) >= _SUMS_AT_ONCE:
            drawn_tails = np.minimum(drawn_tails, _smallest_tails(block, draws, seed))
            block = []
        block.append(sums)
    if not tried:
        return Outcome.blank(1, SATURATED)

    drawn_tails = np.minimum(drawn_tails, _smallest_tails(block, draws, seed))
    as_extreme = (drawn_tails <= best_tail * (1 + _TIE)).sum()
    outcome.pvalue[0] = (1 + as_extreme) / (1 + draws)
    return replace(outcome, chosen=Chosen(best, tried))


def objection_to_clusters(test: type[GofTest]) -> str | None:
    """Say why a test cannot allow for clusters, or return None if it can."""
    if test.has_additions() or issubclass(test, Combined | Dependence):
        return None
    if issubclass(test, SpreadTest):
        reason = "it tests the variance, which is then left free"
    elif issubclass(test, MeanTest):
        reason = "it rests on the family's variance"
    elif issubclass(test, DirectedTest):
        reason = "it tests the distribution, which is then left free"
    else:
        reason = "it is not a score test"
    return (
        f"this test cannot allow for clusters or sampling weights, as {reason}. GHL and the link, "
        "terms and shape tests can."
    )


def uses_signs(test: GofTest) -> bool:
    """Say whether signs give a test its p-value, in a fit with clusters."""
    return any(member.has_additions() for member in test.members)


@dataclass(frozen=True)
class Signs(Asymptotic):
    """The calibration of a single fit that has clusters."""

    draws: int  # the number of sets of signs

    def objection(
        self, test: BatchTest, data: GlmData, family: Family, estimation: Estimation
    ) -> str | None:
        assert isinstance(test, GofTest)
        return objection_to_clusters(type(test)) or super().objection(
            test, data, family, estimation
        )

    def compute(self, test: BatchTest, request: Request) -> Outcome:
        if isinstance(test, GofTest) and test.has_additions():
            return _sign_test(request, test, self.draws)
        return test.compute(request)

    def cautions(self, test: GofTest, request: Request) -> list[Caution]:
        if not uses_signs(test):
            return super().cautions(test, request)
        scores = cluster_scores(request)
        measures = request.remembered((ClusterMeasures,), lambda: ClusterMeasures(scores))
        cautions = request.remembered((cautions_of_design,), lambda: cautions_of_design(measures))
        for part in request.parts_with_results(test):
            chosen = request.outcome(part).chosen
            if chosen is not None and not cautions:
                cautions = cautions_of_score(measures, scores.loadings(chosen.addition))
        return cautions
