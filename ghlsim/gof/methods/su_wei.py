"""The test of Su and Wei (1991): the supremum of the residuals' partial sums.

Its null distribution depends on the design, so the p-value is simulated by multiplier draws.

At a point t, the process is the sum of the residuals of the rows whose covariates are all at most
t. A null draw multiplies each residual by a standard normal, and takes away what refitting the
coefficients would absorb.

Rows with the same covariates are always in a sum together, so they are merged into one *pattern*.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ghlsim.errors import one_of
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.definition import GofTest, size_objection
from ghlsim.gof.options import checked_resamples
from ghlsim.gof.request import DrawCount, Outcome, Request, besag_clifford_limit
from ghlsim.gof.scores.groups import group_totals
from ghlsim.kernels.jit import Kernel
from ghlsim.kernels.su_wei import (
    DRAWS_PER_BLOCK,
    NO_PROFILE,
    find_patterns,
    merge_rows,
    null_residuals,
    rough_null_suprema,
    running_sums,
    supremum,
)
from ghlsim.kernels.variates import fill_normal
from ghlsim.support.arrays import Floats, Ints, Seeds

MAX_GRID_WORK = 20_000_000  # segment tree updates for one draw
MAX_OBSERVED_PATTERNS = 10_000
NO_COVARIATES = "no covariate varies"
OUT_OF_REACH = "past the size limit"
MAX_ROWS = 100_000
MAX_COLUMNS = 100
_FEWEST_EXCEEDANCES = 50  # before the draws may stop early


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


def first_process(fits: FitBatch, supremum: str) -> ResidualProcess | str:
    """Return the process of a batch's first fit, or why it has none."""
    return next(residual_processes(fits.take(slice(1)), over=supremum))


@dataclass(frozen=True)
class Simulation:
    outcome: Outcome
    # These two are of the last fit that was tested. For a single fit, they are the ones to draw.
    last_process: ResidualProcess | None
    last_null_suprema: Floats


def simulate_pvalues(
    fits: FitBatch, test: "SuWei", seeds: Callable[[str], Seeds], stop_early: bool
) -> Simulation:
    """Test each fit with its own draws."""
    outcome = Outcome.blank(len(fits))
    outcome.details["observed_only"] = np.zeros(len(fits))
    own_seeds = seeds("su_wei")
    draws = test.n_resamples
    stop_at = besag_clifford_limit(draws, at_least=_FEWEST_EXCEEDANCES) if stop_early else None
    root_n = np.sqrt(fits.data.count.sum(axis=-1))
    rounding_error = 1e-7 * np.sqrt(fits.squared_residual.sum(axis=-1))

    last_process = None
    null = np.empty(0)
    for r, process in enumerate(residual_processes(fits, over=test.supremum)):
        if isinstance(process, str):
            outcome.refuse(r, process)
            continue
        observed = process.suprema(process.residuals)[0]
        if stop_at is None:
            null = process.null_suprema(own_seeds[r], draws)
        else:
            null = process.screened_null_suprema(own_seeds[r], draws, observed, enough=stop_at)
        if not null[0] > rounding_error[r]:  # refitting absorbs the whole of any draw
            outcome.refuse(r, SATURATED)
            continue
        count = DrawCount(planned=draws, stop_at=stop_at)
        count.add(is_extreme=null >= observed)
        outcome.statistic[r] = observed / root_n[r]
        outcome.pvalue[r] = count.pvalue
        outcome.details["observed_only"][r] = not process.on_grid
        last_process = process
    return Simulation(outcome, last_process, null)


@dataclass(frozen=True)
class SuWei(GofTest):
    name = "su_wei"
    label = "Su-Wei"
    title = "Su-Wei test"
    hypothesis = "the model's mean is correctly specified"
    takes_predictions = ()
    draws_option = "n_resamples"

    n_resamples: int = 999
    supremum: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_resamples", checked_resamples(self.n_resamples))
        one_of("supremum", self.supremum, ("auto", "grid", "observed"))

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return size_objection(self.label, data, MAX_ROWS, MAX_COLUMNS)

    def kernels(self, in_study: bool) -> list[Kernel]:
        needed: list[Kernel] = [
            find_patterns,
            merge_rows,
            running_sums,
            fill_normal,
            null_residuals,
        ]
        if in_study:
            needed.append(rough_null_suprema)
        return needed

    def simulation(self, request: Request) -> Simulation:
        return request.shared(simulate_pvalues, self, request.seeds, request.stop_early)

    def compute(self, request: Request) -> Outcome:
        return self.simulation(request).outcome

    def bootstrap_statistic(self, request: Request) -> Floats:
        """Return minus the supremum over √Σe², which needs no multiplier draws."""
        fits = request.fits
        process = first_process(fits, self.supremum)  # the draws share its design
        if isinstance(process, str):
            return np.full(len(fits), np.nan)
        labels = np.tile(process.pattern_of_row, (len(fits), 1))
        by_pattern = group_totals(labels, fits.residual, process.patterns).T.copy()
        return -process.suprema(by_pattern) / np.sqrt(fits.squared_residual.sum(axis=-1))

    def cost(self, fit: FitBatch) -> float:
        process = first_process(fit, self.supremum)
        assert isinstance(process, ResidualProcess)
        if process.on_grid:
            steps: float = grid_work(process.patterns, process.levels.tolist())
        else:
            steps = process.patterns**2 / 10
        return 30 * fit.mu.size + 2 * steps
