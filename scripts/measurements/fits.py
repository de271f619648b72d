"""Tests of a single fit."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import ghlsim
from measurements.tools import Effort, Measurements, allocated, command, fit, poisson_data, seconds

_FIRST_FIT = """
import statsmodels.api as sm, statsmodels.formula.api as smf
data = sm.datasets.anes96.load_pandas().data
fit = smf.glm("TVnews ~ age + educ", data, family=sm.families.Poisson()).fit()
"""
FIRST_TESTS = f"{_FIRST_FIT}import ghlsim; ghlsim.gof_tests(fit)"


def compiling(effort: Effort) -> Measurements:
    """To compare with another version, put its clone on PYTHONPATH."""
    times = []
    for _ in effort.rounds(3):
        with tempfile.TemporaryDirectory() as cache:
            with_tests = command("-c", FIRST_TESTS, NUMBA_CACHE_DIR=cache).seconds
        times.append(with_tests - command("-c", _FIRST_FIT).seconds)
    yield "The first `gof_tests` in a new environment", f"{np.median(times):.1f} s"


def large(effort: Effort) -> Measurements:
    y, design = poisson_data(1_000_000, 10)
    model = fit(y, design)
    tenth = fit(y[:100_000], design[:100_000])
    ghlsim.ghl_test(tenth)
    theirs = seconds(lambda: fit(y, design), repeats=len(effort.rounds(3)))
    times = []
    growths = []
    for _ in effort.rounds(15):
        times.append(seconds(lambda: ghlsim.ghl_test(model), repeats=5))
        growths.append(times[-1] / seconds(lambda: ghlsim.ghl_test(tenth), repeats=5))
    ours = np.median(times)
    memory = allocated(lambda: ghlsim.ghl_test(model)) / design.nbytes
    name = "`ghl_test`, a million rows, d = 10"
    yield name, f"{ours:.2f} s against the fit's {theirs:.2f} s: 1/{theirs / ours:.1f}"
    yield "Its extra memory", f"{memory:.2f}× that of X"
    yield "Its time against a tenth of the rows", f"{np.median(growths):.1f}×"

    smaller = fit(*poisson_data(2_000, 3))
    larger = fit(*poisson_data(20_000, 3))
    for test in (ghlsim.su_wei_test, ghlsim.stute_zhu_test):
        test(smaller)
        few = allocated(partial(test, smaller)) / 1e6
        many = allocated(partial(test, larger)) / 1e6
        yield f"`{test.__name__}`, memory at n = 2,000 and 20,000", f"{few:.1f} and {many:.1f} MB"


def _full_grid(model: Any, draws: int) -> None:
    """Take each draw's supremum by cumulative sums. The draws' projection is not charged."""
    rng = np.random.default_rng(0)
    residual = model.resid_response
    ranks = tuple(model.model.exog[:, 1:].argsort(axis=0).argsort(axis=0).T)
    grid = np.zeros((len(residual), len(residual)))
    for _ in range(draws):
        grid[ranks] = residual * rng.standard_normal(len(residual))
        np.abs(grid.cumsum(axis=0).cumsum(axis=1)).max()


def su_wei(effort: Effort) -> Measurements:
    one_covariate = fit(*poisson_data(500, 2))
    ghlsim.su_wei_test(one_covariate)
    ours = seconds(lambda: ghlsim.su_wei_test(one_covariate), repeats=21)
    yield "`su_wei_test`, n = 500, one covariate, warm", f"{ours * 1e3:.1f} ms"

    model = fit(*poisson_data(500, 3))
    ghlsim.su_wei_test(model)
    ours = seconds(lambda: ghlsim.su_wei_test(model), repeats=21)
    theirs = seconds(lambda: _full_grid(model, 1000), repeats=len(effort.rounds(3)))
    times = f"{ours * 1e3:.1f} ms against the full grid's {theirs * 1e3:.0f} ms"
    yield "`su_wei_test`, n = 500, two covariates, warm", f"{times}: {theirs / ours:.0f}×"


class ExampleModel(NamedTuple):
    y: Any
    fit_to: Callable[[Any], Any]  # it fits responses in statsmodels

    def fitted(self) -> Any:
        return self.fit_to(self.y)


def example_models(n: int, d: int) -> dict[str, ExampleModel]:
    counts, design = poisson_data(n, d)
    rng = np.random.default_rng(1)
    overdispersed = rng.poisson(fit(counts, design).mu * rng.gamma(2, 0.5, n))
    return {
        "Poisson": ExampleModel(counts, lambda y: fit(y, design)),
        "logistic": ExampleModel(
            (counts > 5).astype(float), lambda y: sm.GLM(y, design, sm.families.Binomial()).fit()
        ),
        "negative binomial with alpha estimated": ExampleModel(
            overdispersed, lambda y: sm.NegativeBinomial(y, design).fit(disp=0)
        ),
    }


def _against_refits(
    effort: Effort, work: Callable[[Any], Any], example: ExampleModel, fits: int = 21
) -> tuple[float, float]:
    """Time `work` on the fit, and one statsmodels fit, on one core."""
    ours = []
    theirs = []
    with threadpool_limits(1):
        model = example.fitted()
        work(model)
        for _ in effort.rounds(3):
            ours.append(seconds(lambda: work(model)))
            theirs.append(seconds(example.fitted, repeats=fits))
    return float(np.median(ours)), float(np.median(theirs))


def bootstrap(effort: Effort) -> Measurements:
    work = partial(ghlsim.ghl_test, bootstrap=999, rng=0)
    for n, d in [(500, 5), (5000, 10)]:
        for name, example in example_models(n, d).items():
            ours, theirs = _against_refits(effort, work, example)
            result = f"{ours:.2f} s against {999 * theirs:.1f} s: {999 * theirs / ours:.1f}×"
            yield f"999 draws of GHL, {name}, n = {n:,}, d = {d}", result


def diagnose(effort: Effort) -> Measurements:
    for n, draws in [(1000, 999), (1_000_000, 0)]:
        examples = example_models(n, 10)
        work = partial(ghlsim.diagnose, remedies=False, bootstrap=draws)
        for name in ("Poisson", "logistic"):
            ours, theirs = _against_refits(effort, work, examples[name], fits=21 if draws else 1)
            result = f"{ours:.2f} s, as long as {ours / theirs:.3g} statsmodels fits"
            yield f"`diagnose` with {draws} draws, {name}, n = {n:,}, d = 10", result


def remedies(effort: Effort) -> Measurements:
    """The models lack a square and a product, and have the wrong family or link."""
    rng = np.random.default_rng(0)
    for n in (1000, 1_000_000):
        x = rng.lognormal(0, 0.4, (n, 10))
        a, b, c = x.T[:3] - 1
        mean = np.exp(1 + 0.5 * a - 0.4 * b**2 + 0.5 * a * c)
        responses = {
            "Poisson": (rng.poisson(mean * rng.gamma(4, 0.25, n)), sm.families.Poisson()),
            "logistic": (rng.poisson(mean / 3) > 0, sm.families.Binomial()),
            "normal": (rng.gamma(4, mean), sm.families.Gaussian()),
        }
        for name, (y, family) in responses.items():
            with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                model = sm.GLM(y.astype(float), sm.add_constant(x), family).fit()
                work = partial(ghlsim.diagnose, model, bootstrap=0)
                work()
                added = [
                    seconds(work) - seconds(partial(work, remedies=False)) for _ in effort.rounds(3)
                ]
            yield (
                f"What the search adds, {name}, n = {n:,}, ten covariates",
                f"{np.median(added):.2f} s",
            )


def signs(effort: Effort) -> Measurements:
    example = example_models(100_000, 10)["Poisson"]
    clusters = np.arange(100_000) // 100
    work = partial(ghlsim.diagnose, remedies=False, clusters=clusters)
    ours, theirs = _against_refits(effort, work, example, fits=3)
    name = "`diagnose` with 999 sets of signs, 100,000 rows in 1,000 clusters, d = 10"
    yield name, f"{ours:.2f} s, as long as {ours / theirs:.2g} statsmodels fits"

    model = example.fitted()
    few = (
        allocated(partial(ghlsim.diagnose, model, remedies=False, robust=True, bootstrap=999)) / 1e6
    )
    many = (
        allocated(partial(ghlsim.diagnose, model, remedies=False, robust=True, bootstrap=4999))
        / 1e6
    )
    yield (
        "Its memory with each row a cluster, at 999 and 4,999 sets",
        f"{few:.0f} and {many:.0f} MB",
    )


def zero_model(effort: Effort) -> Measurements:
    overdispersed = example_models(5000, 10)["negative binomial with alpha estimated"].y
    _, design = poisson_data(5000, 10)
    is_kept = np.random.default_rng(2).random(5000) > 0.3

    def fit_to(y: Any) -> Any:
        model = sm.ZeroInflatedNegativeBinomialP(y, design, exog_infl=design)
        return model.fit(maxiter=500, disp=0)

    example = ExampleModel(overdispersed * is_kept, fit_to)
    work = partial(ghlsim.diagnose, remedies=False, bootstrap=0)
    ours, theirs = _against_refits(effort, work, example, fits=3)
    name = "`diagnose`, zero-inflated negative binomial, n = 5,000, d = 10 in each part"
    yield name, f"{ours:.2f} s, as long as {ours / theirs:.2g} statsmodels fits"
