"""How well each fit estimates: the measures of Morris, White and Crowther (2019), table 6.

Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate
statistical methods. Statistics in Medicine 38, 2074–2102.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ghlsim.gof.request import Outcome
from ghlsim.study.model.cell import Reported
from ghlsim.study.model.estimates import NUMBERS, TESTED_FIT, misses
from ghlsim.study.summaries.rates import PLACE_COLUMNS
from ghlsim.support.arrays import Floats, Ints

ALL = "all"
MISSED_AND_PASSED = "missed_and_passed"
ESTIMATE_SCHEMA = pa.schema(
    {
        **{"setting": pa.string(), "scenario": pa.string(), "n": pa.int64(), "groups": pa.int64()},
        **{"replicate": pa.int64(), "fit": pa.string(), "estimand": pa.string()},
        **dict.fromkeys(NUMBERS, pa.float64()),
        "status": pa.string(),
    }
)
_PLACE = [*PLACE_COLUMNS, "fit", "estimand"]
_INTERVALS_KEPT = 200  # of a cell, for its zip plot


def passing(test: str) -> str:
    return f"{test} passes"


class Measured(NamedTuple):
    value: float
    mcse: float
    replicates: int


def _mean(values: Floats) -> Measured:
    values = values[~np.isnan(values)]
    count = len(values)
    if count < 2:
        return Measured(values[0] if count else np.nan, np.nan, count)
    return Measured(values.mean(), values.std(ddof=1) / np.sqrt(count), count)


def _share(events: Floats) -> Measured:
    share, _, count = _mean(events)
    return Measured(share, np.sqrt(share * (1 - share) / max(count, 1)), count)


def _empirical_se(errors: Floats) -> Measured:
    count = len(errors)
    if count < 2:
        return Measured(np.nan, np.nan, count)
    spread = errors.std(ddof=1)
    return Measured(spread, spread / np.sqrt(2 * (count - 1)), count)


def _model_se(se: Floats) -> Measured:
    variance, error, count = _mean(se**2)
    return Measured(np.sqrt(variance), error / (2 * np.sqrt(variance)), count)


def _relative_se_error(model: Measured, empirical: Measured) -> Measured:
    ratio = np.divide(model.value, empirical.value)
    error = ratio * np.hypot(model.mcse / model.value, np.divide(empirical.mcse, empirical.value))
    return Measured(ratio - 1, error, model.replicates)


def _relative_precision(errors: Floats, of_tested: Floats) -> Measured:
    """Compare with the tested fit, in the replicates where both have an estimate."""
    has_both = ~np.isnan(of_tested)
    count = int(has_both.sum())
    if count < 2:
        return Measured(np.nan, np.nan, count)
    (own, together), (_, other) = np.cov(errors[has_both], of_tested[has_both])
    unexplained = max(np.round(1 - together**2 / (own * other), 12), 0)
    return Measured(other / own - 1, 2 * other / own * np.sqrt(unexplained / (count - 1)), count)


def errors_of(outcome: Outcome) -> Floats:
    return outcome.details["estimate"] - outcome.details["truth"]


@np.errstate(all="ignore")
def measures(outcome: Outcome, of_tested: Floats | None) -> dict[str, Measured]:
    """Measure replicates that all have an estimate. `of_tested` has the tested fit's errors."""
    numbers = outcome.details
    errors = errors_of(outcome)
    bias = _mean(errors)
    empirical = _empirical_se(errors)
    model = _model_se(numbers["se"])
    found = {
        "bias": bias,
        "empirical_se": empirical,
        "mse": _mean(errors**2),
        "model_se": model,
        "relative_se_error": _relative_se_error(model, empirical),
        "coverage": _share(1 - misses(outcome)),
        "centred_coverage": _share(1 - misses(outcome, numbers["truth"] + bias.value)),
        "rejection": _share(misses(outcome, 0.0)),
        "width": _mean(numbers["ci_high"] - numbers["ci_low"]),
    }
    if of_tested is not None:
        found["relative_precision"] = _relative_precision(errors, of_tested)
    return found


def _ranked_intervals(outcome: Outcome) -> dict[str, Floats]:
    """Rank the intervals by the truth's distance in half-widths, and keep evenly spaced ones."""
    numbers = outcome.details
    low = numbers["ci_low"] - numbers["truth"]
    high = numbers["ci_high"] - numbers["truth"]
    errors = errors_of(outcome)
    with np.errstate(all="ignore"):
        distance = np.abs(errors) / np.where(errors > 0, errors - low, high - errors)
    count = int((~np.isnan(distance)).sum())
    centiles = (np.arange(min(count, _INTERVALS_KEPT)) + 0.5) / min(count, _INTERVALS_KEPT)
    kept = np.argsort(distance)[(centiles * count).astype(int)]
    return {"centile": 100 * centiles, "low": low[kept], "high": high[kept]}


class Performance:
    """It gathers the measures and the zip plots' intervals, a cell at a time."""

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._rows: list[tuple[Any, ...]] = []
        self._intervals: list[dict[str, Any]] = []

    def _measured(
        self, estimate: Reported, others: Sequence[Reported]
    ) -> Iterator[tuple[str, dict[str, Measured]]]:
        """Yield the measures over all the replicates, and then over those that each test passed."""
        outcome = estimate.outcome
        has_estimate = ~np.isnan(outcome.details["estimate"])
        tested = (TESTED_FIT, estimate.labels["estimand"])
        of_tested = [x for x in others if (x.labels.get("fit"), x.labels.get("estimand")) == tested]

        def over(replicates: Ints) -> dict[str, Measured]:
            errors = errors_of(of_tested[0].outcome)[replicates] if of_tested else None
            return measures(outcome.take(replicates), errors)

        yield ALL, over(np.flatnonzero(has_estimate))
        for test in others:
            if not test.is_estimate:
                passes = 1 - test.events(self._alpha)
                found = over(np.flatnonzero(has_estimate & (passes == 1)))
                found[MISSED_AND_PASSED] = _share(passes * misses(outcome))
                yield passing(test.labels["test"]), found

    def add(self, reported: Sequence[Reported]) -> None:
        """Add all the results of one cell."""
        for estimate in (result for result in reported if result.is_estimate):
            place = {name: estimate.labels[name] for name in _PLACE}
            others = [x for x in reported if x.labels["groups"] == place["groups"]]
            for given, found in self._measured(estimate, others):
                self._rows += [(*place.values(), given, name, *x) for name, x in found.items()]
            self._intervals.append(place | _ranked_intervals(estimate.outcome))

    def tables(self) -> dict[str, pd.DataFrame]:
        if not self._rows:
            return {}
        numbers = ["centile", "low", "high"]
        intervals = pd.DataFrame(self._intervals).explode(numbers, ignore_index=True)
        columns = [*_PLACE, "given", "measure", *Measured._fields]
        return {
            "performance": pd.DataFrame(self._rows, columns=columns),
            "intervals": intervals.astype(dict.fromkeys(numbers, float)).dropna(ignore_index=True),
        }
