"""The test of Su and Wei (1991): the supremum of the residuals' partial sums over the
covariates.

Its null distribution depends on the design, so the p-value is simulated by multiplier draws.
`gof/residual_process.py` has the sums and the draws.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ghlsim.advice import Message
from ghlsim.array_types import Floats, Seeds
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import USE_BOOTSTRAP, Caution
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Rng, size_objection
from ghlsim.gof.early_stopping import DrawCount, besag_clifford_limit
from ghlsim.gof.groups import group_totals
from ghlsim.gof.options import checked_resamples
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NULL_COLOUR, OBSERVED_COLOUR, draw_bounds
from ghlsim.gof.request import Request
from ghlsim.gof.residual_process import (
    MAX_OBSERVED_PATTERNS,
    NO_COVARIATES,
    OUT_OF_REACH,
    ResidualProcess,
    grid_work,
    residual_processes,
)
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of
from ghlsim.kernels.jit import Kernel
from ghlsim.kernels.multiplier import find_patterns, merge_rows, null_residuals
from ghlsim.kernels.screening import rough_null_suprema
from ghlsim.kernels.supremum import running_sums
from ghlsim.kernels.variates import fill_normal
from ghlsim.validation import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROWS = 100_000
MAX_COLUMNS = 100
SHOWN_DRAWS = 30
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


def _plot_process(
    table: pd.DataFrame, covariate: str, critical_value: float, is_signed: bool, ax: "Axes"
) -> None:
    null = table.filter(like="null_")
    lines = ax.step(table["value"], null, where="post", color=NULL_COLOUR, linewidth=0.6)
    lines[0].set_label(f"{null.shape[1]} null draws")
    ax.step(table["value"], table["process"], where="post", color=OBSERVED_COLOUR, label="Observed")
    draw_bounds(ax, critical_value, "5% critical value", both_sides=is_signed)
    ax.set_xlabel(covariate, parse_math=False)
    if is_signed:
        ax.set_ylabel("Cumulative residual / √n")
    else:
        ax.set_ylabel("|Cumulative residual| / √n,\nlargest over the other covariates")


@dataclass(frozen=True)
class SuWei(GofTest):
    name = "su_wei"
    label = "Su-Wei"
    title = "Su-Wei test"
    style = LineStyle("#009E73", "s", ":", hollow=True)
    objection_to_clusters = "it is not a score test"
    hypothesis = "the model's mean is correctly specified"
    takes_predictions = ()
    draws_option = "n_resamples"
    advice: ClassVar[Mapping[str, str]] = {
        NO_COVARIATES: "The Su-Wei test sums residuals along the covariates. Use the GHL test.",
        OUT_OF_REACH: "Su-Wei's full grid is out of reach, and it then takes only the observed "
        f"rows, up to {MAX_OBSERVED_PATTERNS:,} distinct ones. Use the GHL test.",
    }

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

    def _simulation(self, request: Request) -> Simulation:
        return request.shared(simulate_pvalues, self, request.seeds, request.stop_early)

    def compute(self, request: Request) -> Outcome:
        return self._simulation(request).outcome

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

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        process = request.shared(first_process, self.supremum)
        assert isinstance(process, ResidualProcess)
        cautions = []

        rows_in_sum = process.mean_patterns_in_sum()
        short_sums = (
            f"With {len(process.levels)} covariates the maximum is over the observed rows, whose "
            f"sums take in only {rows_in_sum:.1f} rows on average"
        )
        if rows_in_sum < thresholds.SU_WEI_FEWEST_ROWS_FOR_POWER:
            remedy = Message(USE_BOOTSTRAP, " mends its level but not its power: use the GHL test.")
            return [
                Caution(f"{short_sums}, so the test has next to no power.", other_remedy=remedy)
            ]
        if rows_in_sum < thresholds.SU_WEI_FEWEST_ROWS_FOR_LEVEL:
            cautions.append(Caution(f"{short_sums}, so the p-value is probably too large."))

        measures = request.measures
        own_leverage = request.projection.leverage / measures.residuals_per_row
        leverage = np.average(own_leverage, weights=request.fits.variance)
        skewness = measures.skewness
        if not process.on_grid:
            skewness *= thresholds.SU_WEI_SKEWNESS_FACTOR_OFF_GRID

        net_leverage = leverage - thresholds.SU_WEI_LEVERAGE_OFFSET_BY_SKEWNESS * skewness
        if net_leverage > thresholds.SU_WEI_MOST_NET_LEVERAGE:
            cause = (
                f"The {measures.coefficients} coefficients absorb {leverage:.0%} of the residuals' "
                "variance, as in a small table, so the p-value is probably too small."
            )
            cautions.append(Caution(cause))
        has_long_tails = (
            measures.squares_error - leverage > thresholds.SU_WEI_MOST_NET_SQUARES_ERROR
        )
        is_skewed = skewness - leverage > thresholds.SU_WEI_MOST_NET_SKEWNESS
        if has_long_tails or is_skewed:
            cause = (
                "A few rows or events dominate the sums of residuals, so the p-value is probably "
                "too large."
            )
            cautions.append(Caution(cause))
        return cautions

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        simulation = self._simulation(request)
        process = simulation.last_process
        assert process is not None
        root_n = np.sqrt(request.fits.data.count.sum())

        seed = request.seeds("su_wei")[0]
        observed, null = process.profiles(seed, draws=min(SHOWN_DRAWS, self.n_resamples))
        paths = pd.DataFrame(null / root_n).add_prefix("null_")
        paths.insert(0, "process", observed / root_n)

        first_column = process.columns[0]
        values = np.empty(process.patterns)
        values[process.pattern_of_row] = request.fits.data.design[0, first_column]
        by_value = pd.Index(values, name="value")
        is_signed = len(process.levels) == 1
        if is_signed:  # one covariate's sums are recorded once for each value, with 0 in any ties
            table = paths.groupby(by_value).sum().reset_index()
        else:
            table = paths.abs().groupby(by_value).max().reset_index()

        critical_value = float(np.quantile(simulation.last_null_suprema, 0.95) / root_n)
        where = "the full grid" if process.on_grid else "the observed rows"
        return Explanation(
            method=f"supremum over {where}, {self.n_resamples:,} null draws",
            table=table,
            plot=partial(_plot_process, table, columns[first_column], critical_value, is_signed),
            result_fields={
                "supremum": "grid" if process.on_grid else "observed",
                "n_resamples": self.n_resamples,
            },
        )


@refuses_clusters(SuWei)
def su_wei_test(
    fit: Any,
    *,
    n_resamples: int = 999,
    bootstrap: int = 0,
    rng: Rng = None,
    supremum: Literal["auto", "grid", "observed"] = "auto",
    dispersion: Dispersion = None,
) -> GofResult:
    """Run Su and Wei's test of the largest sum of residuals below any covariate values.

    It tests the mean, and misses overdispersion. Its p-value is simulated, so give `rng`.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.
    n_resamples : int
        The number of null draws.
    supremum : {"auto", "grid", "observed"}
        Over every combination of the covariates' values, or only the observed rows. The default
        takes the grid unless that is out of reach.

    Returns
    -------
    GofResult
        Its `table` has the residual process and 30 null draws.

    References
    ----------
    Su, J. Q. and Wei, L. J. (1991). A lack-of-fit test for the mean function in a generalized
    linear model. Journal of the American Statistical Association 86, 420–426.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.su_wei_test(fit, rng=0)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (2.11, 0.074)
    """
    return result_of(
        SuWei(n_resamples, supremum), fit, dispersion=dispersion, bootstrap=bootstrap, rng=rng
    )
