"""Su and Wei's test: the supremum of the residuals' partial sums over the covariates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ghlsim.array_types import Floats, Ints, Seeds
from ghlsim.glm import status as why
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.options import SuWeiOptions
from ghlsim.gof.outcome import Outcome
from ghlsim.kernels import multiplier
from ghlsim.kernels.supremum import supremum as supremum_of

MAX_ROWS = 100_000
MAX_COLUMNS = 100
MAX_GRID_WORK = 20_000_000  # segment tree updates for one draw
MAX_OBSERVED_PATTERNS = 10_000
SHOWN_DRAWS = 30
LIMITS = (
    f"Su-Wei takes up to {MAX_ROWS:,} rows and {MAX_COLUMNS} coefficients; where the grid is out "
    f"of reach, it takes only the observed rows, up to {MAX_OBSERVED_PATTERNS:,} distinct ones"
)


@dataclass(frozen=True)
class Process:
    """One fit's residuals on its covariate patterns, with what a null draw needs."""

    pattern: Ints  # of each row
    ranks: Ints
    levels: Ints
    columns: Ints
    grid: bool
    residuals: Floats
    spread: Floats
    score: Floats
    effect: Floats

    def simulate(self, seed: np.uint64, draws: int, stop_at: int) -> tuple[float, Floats, int]:
        parts = (self.residuals, self.spread, self.score, self.effect, self.ranks, self.levels)
        return multiplier.simulate_suprema(*parts, self.grid, seed, draws, stop_at)

    def profiles(self, seed: np.uint64) -> tuple[Floats, Floats]:
        """The observed and the first null processes along the first covariate, at each pattern."""
        null = np.empty((len(self.spread), multiplier.LANES))
        multiplier.null_residuals(self.spread, self.score, self.effect, seed, 0, null)
        values = np.hstack([self.residuals, null[:, :SHOWN_DRAWS]])
        profile = np.zeros(values.shape)
        supremum_of(values, self.ranks, self.levels, self.grid, profile)
        return profile[:, 0], profile[:, 1:]


@dataclass(frozen=True)
class SuWeiOutcome:
    outcome: Outcome
    observed_only: NDArray[np.bool_]  # where the observed rows stood in for the grid
    last_process: Process | None  # with `last_null`, the detail of the last replicate tested
    last_null: Floats


def within_limits(rows: int, columns: int) -> bool:
    return rows <= MAX_ROWS and columns <= MAX_COLUMNS


def _grid_in_reach(patterns: int, levels: list[int]) -> bool:
    depth = (levels[1] - 1).bit_length() if len(levels) > 1 else 0
    return patterns * (depth + 1) * math.prod(levels[2:]) <= MAX_GRID_WORK


def _processes(fits: FitBatch, supremum: str) -> Iterator[Process | str]:
    """Each replicate's process, or why it has none."""
    design = np.require(fits.data.design, requirements=["C", "W"])
    column_orders = np.argsort(design, axis=-1)
    rows = [fits.residual, fits.squared_residual, fits.slope, fits.variance, fits.basis]
    rows.append(fits.information_root)
    for r in range(len(fits)):
        pattern, ranks, levels, columns = multiplier.find_patterns(
            design[r], column_orders[r], fits.kept[r], fits.eta[r], fits.eta_order[r]
        )
        if not levels.size:
            yield why.NO_COVARIATES
            continue
        patterns = ranks.shape[1]
        # With one covariate, the observed rows are the grid.
        grid = levels.size == 1 or (
            supremum != "observed" and _grid_in_reach(patterns, levels.tolist())
        )
        if not grid and (supremum == "grid" or patterns > MAX_OBSERVED_PATTERNS):
            yield why.TOO_LARGE
            continue
        merged = multiplier.merge_rows(pattern, patterns, *[values[r] for values in rows])
        yield Process(pattern, ranks, levels, columns, grid, *merged)


def su_wei(
    fits: FitBatch, seeds: Seeds, options: SuWeiOptions, *, stop_early: bool = False
) -> SuWeiOutcome:
    """Test each fit with its own draws.

    With `stop_early`, a replicate stops once it cannot reject at 0.05, and reports Besag and
    Clifford's (1991) sequential p-value, which is valid at every level.
    """
    outcome, observed_only = Outcome.blank(len(fits)), np.zeros(len(fits), bool)
    last, null = None, np.empty(0)
    if not within_limits(fits.mu.shape[1], fits.kept.shape[1]):
        outcome.refuse(~observed_only, why.TOO_LARGE)
        return SuWeiOutcome(outcome, observed_only, last, null)
    draws = options.n_resamples
    stop_at = max(50, math.ceil((draws + 1) / 20)) if stop_early else draws + 1
    root_n = np.sqrt(fits.data.count.sum(axis=-1))
    noise = 1e-7 * np.sqrt(fits.squared_residual.sum(axis=-1))
    for r, process in enumerate(_processes(fits, options.supremum)):
        if isinstance(process, str):
            outcome.refuse(r, process)
            continue
        observed, null, exceedances = process.simulate(seeds[r], draws, stop_at)
        if not null[0] > noise[r]:
            outcome.refuse(r, why.SATURATED)
            continue
        outcome.statistic[r] = observed / root_n[r]
        stopped = exceedances == stop_at
        outcome.pvalue[r] = stop_at / len(null) if stopped else (1 + exceedances) / (1 + draws)
        observed_only[r], last = not process.grid, process
    return SuWeiOutcome(outcome, observed_only, last, null)
