"""Su and Wei's test: the supremum of the residuals' partial sums over the covariates."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ghlsim.advice import Message
from ghlsim.array_types import Floats, Ints, Seeds
from ghlsim.glm.batch import Estimation, FitBatch, GlmData, take
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.cautions.measures import USE_BOOTSTRAP, FitMeasures, doubts
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Request, Rng, size_objection
from ghlsim.gof.options import checked_resamples
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NULL, OBSERVED, draw_bounds
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of
from ghlsim.kernels import multiplier
from ghlsim.kernels.grouping import group_totals
from ghlsim.kernels.screening import count_exceedances
from ghlsim.kernels.supremum import supremum as supremum_of
from ghlsim.kernels.variates import fill_normal
from ghlsim.validation import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ROWS = 100_000
MAX_COLUMNS = 100
MAX_GRID_WORK = 20_000_000  # segment tree updates for one draw
MAX_OBSERVED_PATTERNS = 10_000
SHOWN_DRAWS = 30
NO_COVARIATES, OUT_OF_REACH = "no covariate varies", "past the size limit"
_NO_PROFILE = np.empty((0, 0))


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

    def suprema(self, values: Floats) -> Floats:
        """Of each column of `values`, which has a row for each pattern."""
        return supremum_of(values, self.ranks, self.levels, self.grid, _NO_PROFILE)

    def null_residuals(self, seed: np.uint64, block: int) -> Floats:
        values = np.empty((len(self.spread), multiplier.LANES))
        fill_normal(values.reshape(-1), seed, block)
        multiplier.null_residuals(self.spread, self.score, self.effect, values)
        return values

    def simulate(
        self, seed: np.uint64, draws: int, stop_at: int | None
    ) -> tuple[float, Floats, int]:
        """The observed supremum, the null ones, and how many reach it: at most `stop_at`."""
        observed = self.suprema(self.residuals)[0]
        if stop_at is not None:
            parts = (self.spread, self.score, self.effect, self.ranks, self.levels, self.grid)
            return observed, *count_exceedances(observed, *parts, seed, draws, stop_at)
        blocks = range(math.ceil(draws / multiplier.LANES))
        null = np.concatenate([self.suprema(self.null_residuals(seed, k)) for k in blocks])[:draws]
        return observed, null, int((null >= observed).sum())

    def rows_below(self) -> float:
        """The mean number of patterns in the sum at an observed one; infinite on the grid."""
        if self.grid:
            return math.inf
        ones, counts = np.ones(self.residuals.shape), np.zeros(self.residuals.shape)
        supremum_of(ones, self.ranks, self.levels, False, counts)
        return float(counts.mean())

    def profiles(self, seed: np.uint64) -> tuple[Floats, Floats]:
        """The observed and the first null processes along the first covariate, at each pattern."""
        values = np.hstack([self.residuals, self.null_residuals(seed, 0)[:, :SHOWN_DRAWS]])
        profile = np.zeros(values.shape)
        supremum_of(values, self.ranks, self.levels, self.grid, profile)
        return profile[:, 0], profile[:, 1:]


def _grid_work(patterns: int, levels: list[int]) -> int:
    depth = (levels[1] - 1).bit_length() if len(levels) > 1 else 0
    return patterns * (depth + 1) * math.prod(levels[2:])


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
            yield NO_COVARIATES
            continue
        patterns = ranks.shape[1]
        # With one covariate, the observed rows are the grid.
        grid = levels.size == 1 or (
            supremum != "observed" and _grid_work(patterns, levels.tolist()) <= MAX_GRID_WORK
        )
        if not grid and (supremum == "grid" or patterns > MAX_OBSERVED_PATTERNS):
            yield OUT_OF_REACH
            continue
        merged = multiplier.merge_rows(pattern, patterns, *[values[r] for values in rows])
        yield Process(pattern, ranks, levels, columns, grid, *merged)


def _first_process(fits: FitBatch, supremum: str) -> Process | str:
    return next(_processes(take(fits, slice(1)), supremum))


@dataclass(frozen=True)
class Simulation:
    outcome: Outcome
    last_process: Process | None  # with `last_null`, the detail of the last replicate tested
    last_null: Floats


def simulate(
    fits: FitBatch, test: "SuWei", seeds: Callable[[str], Seeds], stop_early: bool
) -> Simulation:
    """Test each fit with its own draws.

    With `stop_early`, a replicate stops once it cannot reject at 0.05, and reports Besag and
    Clifford's (1991) sequential p-value, which is valid at every level.
    """
    outcome, own_seeds, draws = Outcome.blank(len(fits)), seeds("su_wei"), test.n_resamples
    observed_only = outcome.details["observed_only"] = np.zeros(len(fits))
    last, null = None, np.empty(0)
    stop_at = max(50, math.ceil((draws + 1) / 20)) if stop_early else None
    root_n = np.sqrt(fits.data.count.sum(axis=-1))
    noise = 1e-7 * np.sqrt(fits.squared_residual.sum(axis=-1))
    for r, process in enumerate(_processes(fits, test.supremum)):
        if isinstance(process, str):
            outcome.refuse(r, process)
            continue
        observed, null, exceedances = process.simulate(own_seeds[r], draws, stop_at)
        if not null[0] > noise[r]:
            outcome.refuse(r, SATURATED)
            continue
        outcome.statistic[r] = observed / root_n[r]
        stopped = exceedances == stop_at
        outcome.pvalue[r] = exceedances / len(null) if stopped else (1 + exceedances) / (1 + draws)
        observed_only[r], last = not process.grid, process
    return Simulation(outcome, last, null)


@dataclass(frozen=True)
class SuWei(GofTest):
    name = "su_wei"
    label = "Su-Wei"
    title = "Su-Wei test"
    style = LineStyle("#009E73", "s", ":", hollow=True)
    hypothesis = "the model's mean is correctly specified"
    most_in_chunk = 250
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

    def _simulation(self, request: Request) -> Simulation:
        return request.shared(simulate, self, request.seeds, request.stop_early)

    def compute(self, request: Request) -> Outcome:
        return self._simulation(request).outcome

    def bootstrap_statistic(self, request: Request) -> Floats:
        """The supremum over √Σe², which needs no multiplier draws."""
        fits, process = request.fits, _first_process(request.fits, self.supremum)
        if isinstance(process, str):
            return np.full(len(fits), np.nan)
        labels = np.tile(process.pattern, (len(fits), 1))
        sums = group_totals(labels, fits.residual, len(process.spread)).T.copy()
        return -process.suprema(sums) / np.sqrt(fits.squared_residual.sum(axis=-1))

    def work(self, fit: FitBatch) -> float:
        process = _first_process(fit, self.supremum)
        assert isinstance(process, Process)
        patterns = len(process.spread)
        steps = _grid_work(patterns, process.levels.tolist()) if process.grid else patterns**2 / 10
        return 30 * fit.mu.size + 2 * steps

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        fit, measures, causes = request.fits, request.shared(FitMeasures), []
        process = _first_process(fit, self.supremum)
        assert isinstance(process, Process)
        below = process.rows_below()
        blind = (
            f"With {len(process.levels)} covariates the maximum is over the observed rows, whose "
            f"sums take in only {below:.1f} rows on average, so the "
        )
        if below < 2:
            remedy = (USE_BOOTSTRAP, " mends its level but not its power: use the GHL test.")
            return [Message(f"{blind}test has next to no power. ", *remedy)]
        if below < 4.5:
            causes.append(f"{blind}p-value is probably too large.")
        leverage = np.average(
            request.shared(Projection).leverage / measures.pieces, weights=fit.variance
        )
        # Leverage makes the test reject too often, and long tails too seldom, so they offset.
        skewness = measures.skewness * (
            1 if process.grid else 2
        )  # the observed rows' sums are short
        if leverage - 0.3 * skewness > 0.22:
            causes.append(
                f"The {measures.coefficients} coefficients absorb {leverage:.0%} of the residuals' "
                "variance, as in a small table, so the p-value is probably too small."
            )
        if measures.squares_error - leverage > 0.36 or skewness - leverage > 0.27:
            causes.append(
                "A few rows or events dominate the sums of residuals, so the p-value is probably "
                "too large."
            )
        return doubts(*causes)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        fits, found = request.fits, self._simulation(request)
        process, root_n = found.last_process, np.sqrt(fits.data.count.sum())
        assert process is not None
        values = np.empty(len(process.spread))
        values[process.pattern] = fits.data.design[0, process.columns[0]]
        observed, null = process.profiles(request.seeds("su_wei")[0])
        paths = pd.DataFrame(null[:, : self.n_resamples] / root_n).add_prefix("null_")
        paths.insert(0, "process", observed / root_n)
        by_value = pd.Index(values, name="value")
        # One covariate's sums are recorded once for each value, and keep their sign.
        signed = len(process.levels) == 1
        table = paths.groupby(by_value).sum() if signed else paths.abs().groupby(by_value).max()

        where = "the full grid" if process.grid else "the observed rows"
        hints = {
            "covariate": columns[process.columns[0]],
            "covariates": len(process.levels),
            "critical": float(np.quantile(found.last_null, 0.95) / root_n),
        }
        fields = {
            "supremum": "grid" if process.grid else "observed",
            "n_resamples": self.n_resamples,
            "_plot_hints": hints,
        }
        method = f"supremum over {where}, {self.n_resamples:,} null draws"
        return Explanation(method, table.reset_index(), fields)

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table, hints = result.table, result._plot_hints
        signed = hints["covariates"] == 1
        null = table.filter(like="null_")
        lines = ax.step(table["value"], null, where="post", color=NULL, linewidth=0.6)
        lines[0].set_label(f"{null.shape[1]} null draws")
        ax.step(table["value"], table["process"], where="post", color=OBSERVED, label="Observed")
        draw_bounds(ax, float(hints["critical"]), "5% critical value", signed)
        ax.set_xlabel(str(hints["covariate"]), parse_math=False)
        ax.set_ylabel(
            "Cumulative residual / √n"
            if signed
            else "|Cumulative residual| / √n,\nlargest over the other covariates"
        )


def su_wei_test(
    fit: Any,
    *,
    n_resamples: int = 999,
    bootstrap: int = 0,
    rng: Rng = None,
    supremum: Literal["auto", "grid", "observed"] = "auto",
    dispersion: Dispersion = None,
) -> GofResult:
    """Su and Wei's test: the largest sum of residuals below any covariate values.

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
    return result_of(SuWei(n_resamples, supremum), fit, dispersion, bootstrap, rng)
