"""The test of Su and Wei (1991): the supremum of the residuals' partial sums over the
covariates.

Its null distribution depends on the design, so the p-value is simulated by multiplier draws.
`gof/scores/partial_sums.py` has the sums and the draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghlsim.errors import one_of
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.definition import GofTest, size_objection
from ghlsim.gof.options import checked_resamples
from ghlsim.gof.outcome import DrawCount, Outcome, besag_clifford_limit
from ghlsim.gof.request import Request
from ghlsim.gof.scores.groups import group_totals
from ghlsim.gof.scores.partial_sums import (
    ResidualProcess,
    grid_work,
    residual_processes,
)
from ghlsim.kernels.jit import Kernel
from ghlsim.kernels.su_wei import (
    find_patterns,
    merge_rows,
    null_residuals,
    rough_null_suprema,
    running_sums,
)
from ghlsim.kernels.variates import fill_normal
from ghlsim.support.arrays import Floats, Seeds

MAX_ROWS = 100_000
MAX_COLUMNS = 100
_FEWEST_EXCEEDANCES = 50  # before the draws may stop early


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
