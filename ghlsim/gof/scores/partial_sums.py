"""The partial sums of a fit's residuals over its covariates, and their null distribution.

This is the process of Su and Wei's test. At a point t, it is the sum of the residuals of the rows
whose covariates are all at most t. A null draw multiplies each residual by a standard normal, and
takes away what refitting the coefficients would absorb.

Rows with the same covariates are always in a sum together, so they are merged into one *pattern*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.kernels.su_wei import (
    DRAWS_PER_BLOCK,
    NO_PROFILE,
    find_patterns,
    merge_rows,
    null_residuals,
    rough_null_suprema,
    supremum,
)
from ghlsim.kernels.variates import fill_normal
from ghlsim.support.arrays import Floats, Ints

MAX_GRID_WORK = 20_000_000  # segment tree updates for one draw
MAX_OBSERVED_PATTERNS = 10_000
NO_COVARIATES = "no covariate varies"
OUT_OF_REACH = "past the size limit"


def grid_work(patterns: int, levels: list[int]) -> int:
    """Count the updates of a segment tree that the supremum over the full grid takes."""
    depth = (levels[1] - 1).bit_length() if len(levels) > 1 else 0
    return patterns * (depth + 1) * math.prod(levels[2:])


@dataclass(frozen=True)
class ResidualProcess:
    """One fit's residuals on its covariate patterns, with what a null draw needs."""

    pattern_of_row: Ints
    ranks: Ints  # (covariate, pattern)
    levels: Ints  # each covariate's number of distinct values, from the most down
    columns: Ints  # each covariate's place in the design
    on_grid: bool  # whether t takes every combination of values, or only the observed rows
    residuals: Floats  # (pattern, 1)
    spread: Floats  # √Σe² in each pattern
    score: Floats  # (pattern, coefficient): how a pattern's residual moves the coefficients
    effect: Floats  # (pattern, coefficient): how the coefficients move its fitted total

    @property
    def patterns(self) -> int:
        return len(self.spread)

    def suprema(self, values: Floats) -> Floats:
        """Return the supremum for each column of `values`, which has a row for each pattern."""
        return supremum(values, self.ranks, self.levels, self.on_grid, NO_PROFILE)

    def null_block(self, seed: np.uint64, block: int) -> Floats:
        """Make one block of null draws of the patterns' residuals, as (pattern, draw)."""
        values = np.empty((self.patterns, DRAWS_PER_BLOCK))
        fill_normal(values.reshape(-1), seed, block)
        null_residuals(self.spread, self.score, self.effect, values)
        return values

    def null_suprema(self, seed: np.uint64, draws: int) -> Floats:
        blocks = range(math.ceil(draws / DRAWS_PER_BLOCK))
        suprema = [self.suprema(self.null_block(seed, block)) for block in blocks]
        return np.concatenate(suprema)[:draws]

    def screened_null_suprema(
        self, seed: np.uint64, draws: int, observed: float, enough: int
    ) -> Floats:
        """Make the same draws faster, and end once `enough` of them have passed `observed`.

        They are in single precision, except where that could put one on the wrong side of
        `observed`. So they give the same p-value as `null_suprema`.
        """
        suprema, doubtful_blocks = rough_null_suprema(
            observed,
            self.spread,
            self.score,
            self.effect,
            self.ranks,
            self.levels,
            self.on_grid,
            seed,
            draws,
            enough,
        )
        for block in doubtful_blocks.tolist():
            start = block * DRAWS_PER_BLOCK
            suprema[start : start + DRAWS_PER_BLOCK] = self.suprema(self.null_block(seed, block))
        return suprema[:draws]

    def mean_patterns_in_sum(self) -> float:
        """Count the patterns in the average sum at an observed row. It is infinite on the grid."""
        if self.on_grid:
            return math.inf
        ones = np.ones(self.residuals.shape)
        counts = np.zeros(self.residuals.shape)
        supremum(ones, self.ranks, self.levels, grid=False, profile=counts)
        return float(counts.mean())

    def profiles(self, seed: np.uint64, draws: int) -> tuple[Floats, Floats]:
        """Trace the observed process and the first null ones along the first covariate."""
        values = np.hstack([self.residuals, self.null_block(seed, block=0)[:, :draws]])
        profile = np.zeros(values.shape)
        supremum(values, self.ranks, self.levels, self.on_grid, profile)
        return profile[:, 0], profile[:, 1:]


def residual_processes(fits: FitBatch, over: str) -> Iterator[ResidualProcess | str]:
    """Yield each fit's process, or why it has none. `over` is "grid", "observed" or "auto"."""
    design = np.require(fits.data.design, requirements=["C", "W"])
    column_orders = np.argsort(design, axis=-1)
    for r in range(len(fits)):
        pattern_of_row, ranks, levels, columns = find_patterns(
            design[r], column_orders[r], fits.kept[r], fits.eta[r], fits.eta_order[r]
        )
        if not levels.size:
            yield NO_COVARIATES
            continue

        patterns = ranks.shape[1]
        if levels.size == 1:
            on_grid = True  # with one covariate, the observed rows are the grid
        elif over == "observed":
            on_grid = False
        else:
            on_grid = grid_work(patterns, levels.tolist()) <= MAX_GRID_WORK
        if not on_grid and (over == "grid" or patterns > MAX_OBSERVED_PATTERNS):
            yield OUT_OF_REACH
            continue

        residuals, spread, score, effect = merge_rows(
            pattern=pattern_of_row,
            patterns=patterns,
            residual=fits.residual[r],
            squared_residual=fits.squared_residual[r],
            slope=fits.slope[r],
            variance=fits.variance[r],
            basis=fits.basis[r],
            lower=fits.information_root[r],
        )
        yield ResidualProcess(
            pattern_of_row, ranks, levels, columns, on_grid, residuals, spread, score, effect
        )
