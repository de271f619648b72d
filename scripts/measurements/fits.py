"""Tests of a single fit."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import ghlsim
from measurements.tools import (
    Effort,
    Measurements,
    allocated,
    command,
    fit,
    poisson_data,
    seconds,
)

_FIRST_CALL = """
import statsmodels.api as sm, statsmodels.formula.api as smf
data = sm.datasets.anes96.load_pandas().data
fit = smf.glm("TVnews ~ age + educ", data, family=sm.families.Poisson()).fit()
"""


def compiling(effort: Effort) -> Measurements:
    """To compare with another version, put its clone on PYTHONPATH."""

    def first_call() -> float:
        code = f"{_FIRST_CALL}import ghlsim; ghlsim.gof_tests(fit)"
        with tempfile.TemporaryDirectory() as cache:
            return command("-c", code, NUMBA_CACHE_DIR=cache)[0] - command("-c", _FIRST_CALL)[0]

    taken = np.median([first_call() for _ in effort.rounds(3)])
    yield "The first `gof_tests` in a new environment", f"{taken:.1f} s"


def large(effort: Effort) -> Measurements:
    y, design = poisson_data(1_000_000, 10)
    model, small = fit(y, design), fit(y[:100_000], design[:100_000])
    ghlsim.ghl_test(small)
    theirs = seconds(lambda: fit(y, design), len(effort.rounds(3)))
    tests = [partial(ghlsim.ghl_test, each) for each in (model, small)]
    pairs = np.array([[seconds(test, 5) for test in tests] for _ in effort.rounds(15)])
    ours, growth = np.median(pairs[:, 0]), np.median(pairs[:, 0] / pairs[:, 1])
    memory = allocated(lambda: ghlsim.ghl_test(model)) / design.nbytes
    name = "`ghl_test`, a million rows, d = 10"
    yield name, f"{ours:.2f} s against the fit's {theirs:.2f} s: 1/{theirs / ours:.1f}"
    yield "Its extra memory", f"{memory:.2f}× that of X"
    yield "Its time against a tenth of the rows", f"{growth:.1f}×"
    fits = [fit(*poisson_data(n, 3)) for n in (2_000, 20_000)]
    for test in (ghlsim.su_wei_test, ghlsim.stute_zhu_test):
        test(fits[0])
        few, many = (allocated(partial(test, each)) / 1e6 for each in fits)
        yield f"`{test.__name__}`, memory at n = 2,000 and 20,000", f"{few:.1f} and {many:.1f} MB"


def _full_grid(model: Any, draws: int) -> None:
    """The supremum of each draw by cumulative sums; the draws' projection is not charged."""
    rng, residual = np.random.default_rng(0), model.resid_response
    ranks = tuple(model.model.exog[:, 1:].argsort(axis=0).argsort(axis=0).T)
    grid = np.zeros((len(residual),) * 2)
    for _ in range(draws):
        grid[ranks] = residual * rng.standard_normal(len(residual))
        np.abs(grid.cumsum(axis=0).cumsum(axis=1)).max()


def su_wei(effort: Effort) -> Measurements:
    model = fit(*poisson_data(500, 3))
    ghlsim.su_wei_test(model)
    ours, theirs = (
        seconds(lambda: ghlsim.su_wei_test(model), 21),
        seconds(lambda: _full_grid(model, 1000), len(effort.rounds(3))),
    )
    result = (
        f"{ours * 1e3:.1f} ms against the full grid's {theirs * 1e3:.0f} ms: {theirs / ours:.0f}×"
    )
    yield "`su_wei_test`, n = 500, two covariates, warm", result


def _models(n: int, d: int) -> dict[str, tuple[Any, Callable[[Any], Any]]]:
    """Responses, and the statsmodels fit to them."""
    counts, design = poisson_data(n, d)
    rng, mean = np.random.default_rng(1), fit(counts, design).mu
    return {
        "Poisson": (counts, lambda y: fit(y, design)),
        "logistic": (1.0 * (counts > 5), lambda y: sm.GLM(y, design, sm.families.Binomial()).fit()),
        "negative binomial with alpha estimated": (
            rng.poisson(mean * rng.gamma(2, 0.5, n)),
            lambda y: sm.NegativeBinomial(y, design).fit(disp=0),
        ),
    }


def _against_refits(
    effort: Effort, work: Callable[[Any], Any], y: Any, refit: Callable[[Any], Any], fits: int = 21
) -> tuple[float, float]:
    """The seconds of `work` on the fit, and of one statsmodels fit, on one core."""
    with threadpool_limits(1):
        model = refit(y)
        work(model)
        pairs = [
            (seconds(lambda: work(model)), seconds(lambda: refit(y), fits))
            for _ in effort.rounds(3)
        ]
    ours, theirs = np.median(pairs, axis=0)
    return ours, theirs


def bootstrap(effort: Effort) -> Measurements:
    for n, d in [(500, 5), (5000, 10)]:
        for name, model in _models(n, d).items():
            ours, theirs = _against_refits(
                effort, partial(ghlsim.ghl_test, bootstrap=999, rng=0), *model
            )
            result = f"{ours:.2f} s against {999 * theirs:.1f} s: {999 * theirs / ours:.1f}×"
            yield f"999 draws of GHL, {name}, n = {n:,}, d = {d}", result


def diagnose(effort: Effort) -> Measurements:
    for n, draws in [(1000, 999), (1_000_000, 0)]:
        for name, model in list(_models(n, 10).items())[:2]:
            work = partial(ghlsim.diagnose, bootstrap=draws)
            ours, theirs = _against_refits(effort, work, *model, fits=21 if draws else 1)
            result = f"{ours:.2f} s, as long as {ours / theirs:.3g} statsmodels fits"
            yield f"`diagnose` with {draws} draws, {name}, n = {n:,}, d = 10", result
