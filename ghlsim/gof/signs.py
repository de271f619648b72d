"""Calibrating a score test by random signs on its clusters' sums.

If the mean is right, each cluster's sum s has mean 0, whatever its variance. For k added columns,
the statistic is k ‖Σ s‖² / Σ ‖s‖², and a test with several additions takes their smallest χ² tail.
That is compared with the same for sums of random sign, as in the score bootstrap of Kline and
Santos (2012). Nothing is refitted. Signs take the sums to be symmetric, so where the residuals are
skewed, the observed statistic alone has a floor under its denominator.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import chdtrc

from ghlsim.array_types import Floats
from ghlsim.glm.status import SATURATED
from ghlsim.gof.additions import Addition
from ghlsim.gof.cluster_scores import ClusterScores
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.request import Request

_SIGNS_AT_ONCE = 2**20
_SUMS_AT_ONCE = 2**23  # past this, the signs are made again for the next additions
_NO_VARIATION = 1e-12  # of the sums, beside the rows' own
_TIE = 1e-9


class HasAdditions(Protocol):
    def additions(self, request: Request) -> Iterator[Addition]: ...


@dataclass(frozen=True)
class SignTest:
    outcome: Outcome
    best: Addition  # the one with the smallest tail
    tried: int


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


def _scaled_sums(request: Request, test: HasAdditions) -> Iterator[tuple[Addition, Floats, float]]:
    """Yield each addition that can be tested, with its sums for the signs, and its statistic."""
    least_squares = _NO_VARIATION * (request.projection.residual**2).mean()
    for addition in test.additions(request):
        sums, floor = cluster_scores(request).sums(addition)
        squares = (sums**2).sum()
        if squares > least_squares:
            statistic = len(sums) * (sums.sum(axis=1) ** 2).sum() / max(squares, floor)
            yield addition, sums * np.sqrt(len(sums) / squares), statistic


def _sign_test(request: Request, test: HasAdditions) -> SignTest:
    seed = int(request.seeds("signs")[0])
    outcome = Outcome.blank(1)
    best = Addition(columns=np.empty((0, 0)))
    best_tail = np.inf
    tried = 0
    drawn_tails = np.ones(request.signs)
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
            drawn_tails = np.minimum(drawn_tails, _smallest_tails(block, request.signs, seed))
            block = []
        block.append(sums)
    if not tried:
        return SignTest(Outcome.blank(1, SATURATED), best, tried)

    drawn_tails = np.minimum(drawn_tails, _smallest_tails(block, request.signs, seed))
    as_extreme = (drawn_tails <= best_tail * (1 + _TIE)).sum()
    outcome.pvalue[0] = (1 + as_extreme) / (1 + request.signs)
    return SignTest(outcome, best, tried)


def sign_test(request: Request, test: HasAdditions) -> SignTest:
    """Test a single fit that has clusters. It is computed only the first time."""
    return request.remembered((SignTest, test, request.groups), lambda: _sign_test(request, test))
