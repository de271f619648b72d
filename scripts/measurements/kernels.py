"""Whether each kernel and each trick at start-up still pays.

One stays only while a whole row of the benchmark is at least 5% slower without it. Here each is
replaced in turn, on the row where it matters most, and the two are timed by turns.
"""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import ghlsim
from ghlsim.gof.methods.su_wei import ResidualProcess
from measurements import plain_twins
from measurements.fits import example_models
from measurements.studies import FIRST_STUDY, STUDY_ROWS, run_once
from measurements.tools import Effort, Measurements, command, fit, poisson_data, seconds

Work = Callable[[], Any]  # it returns p-values
SECONDS_FOR_EACH = 25  # spent on timing, in as many rounds as that allows
FEWEST_ROUNDS = 7

# The row on which each kernel is judged. Its twin in `plain_twins` has the same name.
KERNEL_ROWS = {
    "orthonormalise": "wide",
    "combine": "bootstrap",
    "scoring_step": "bootstrap",
    "best_alphas": "bootstrap, alpha estimated",
    "assign_groups": "many_groups",
    "residual_covariance": "many_groups",
    "spectrum": "many_groups",
    "project_residuals": "diagnose",
    "uniforms": "bootstrap",
    "normals": "wide",
    "poisson_quantiles": "bootstrap",
    "find_patterns": "four_tests",
    "merge_rows": "four_tests",
    "fill_normal": "su_wei, one covariate",
    "null_residuals": "su_wei, one covariate",
    "merge_ties": "four_tests",
    "smooth": "four_tests",
    "transform": "four_tests",
    "integrate": "four_tests",
}


def _pvalue_of(test: Callable[..., Any], model: Any, **options: Any) -> Work:
    return lambda: test(model, **options).pvalue


def _study_workload(row: str) -> Work:
    shorter = STUDY_ROWS[row]._replace(replicates=STUDY_ROWS[row].replicates // 4)
    return lambda: run_once(shorter, shorter.replicates).rates["mean_statistic"].to_numpy()


def _workload(row: str) -> Work:
    if row in STUDY_ROWS:
        return _study_workload(row)
    bootstrap = partial(_pvalue_of, ghlsim.ghl_test, bootstrap=999, rng=0)
    match row:
        case "bootstrap":
            return bootstrap(example_models(500, 5)["Poisson"].fitted())
        case "bootstrap, alpha estimated":
            return bootstrap(
                example_models(500, 5)["negative binomial with alpha estimated"].fitted()
            )
        case "diagnose":
            return _pvalue_of(
                partial(ghlsim.diagnose, remedies=False),
                example_models(1000, 10)["Poisson"].fitted(),
            )
        case "su_wei, one covariate":
            return _pvalue_of(ghlsim.su_wei_test, fit(*poisson_data(500, 2)), rng=0)
        case "large":
            return _pvalue_of(ghlsim.ghl_test, fit(*poisson_data(1_000_000, 10)))
    raise ValueError(row)


@contextmanager
def _with_twin(name: str) -> Iterator[None]:
    """Put a kernel's twin in its place, in every module that calls it from Python."""
    with ExitStack() as patches:
        for module_name, module in list(sys.modules.items()):
            function = vars(module).get(name) if module_name.startswith("ghlsim.") else None
            if getattr(function, "__module__", "").startswith("ghlsim.kernels."):
                patches.enter_context(mock.patch.object(module, name, getattr(plain_twins, name)))
        yield


def _slowdown(effort: Effort, work: Work, without: Callable[[], Any]) -> str:
    """Time the work with and without something by turns, and return the median ratio."""
    expected = work()
    with without():
        np.testing.assert_allclose(work(), expected, rtol=0.02)
    ratios = []
    rounds = max(FEWEST_ROUNDS, int(SECONDS_FOR_EACH / (3 * seconds(work))))
    for _ in effort.rounds(rounds):
        before = seconds(work)
        with without():
            plain = seconds(work)
        ratios.append(2 * plain / (before + seconds(work)))
    return f"{np.median(ratios):.2f}×"


def kernels(effort: Effort) -> Measurements:
    workload = cache(_workload)
    with threadpool_limits(1):
        for name, row in KERNEL_ROWS.items():
            yield (
                f"Without `{name}`: {row}",
                _slowdown(effort, workload(row), partial(_with_twin, name)),
            )

        twin = plain_twins.null_suprema_in_double_precision
        unscreened = partial(mock.patch.object, ResidualProcess, "screened_null_suprema", twin)
        yield "Without screening: four_tests", _slowdown(effort, workload("four_tests"), unscreened)
        gram_schmidt = partial(mock.patch, "ghlsim.glm.fit.LONG", math.inf)
        yield "Without Cholesky QR: large", _slowdown(effort, workload("large"), gram_schmidt)


class Trick(NamedTuple):
    name: str
    row: str
    arguments: tuple[str, ...]  # for Python, which run that row
    removal: str  # code that turns the trick off, in each process as it starts
    needs_new_cache: bool = False


_STARTUP = "import importlib, ghlsim.support.process as startup; startup."
_BOOTSTRAPS = """
import ghlsim, numpy as np, statsmodels.api as sm
rng = np.random.default_rng(0)
fit = sm.GLM(rng.poisson(3, 500), rng.random((500, 5)), sm.families.Poisson()).fit()
for seed in range(500):
    ghlsim.ghl_test(fit, bootstrap=999, rng=seed)
"""
TRICKS = [
    Trick(
        "`import_for_good`",
        "first_study, warm",
        FIRST_STUDY,
        removal=f"{_STARTUP}import_for_good = importlib.import_module",
    ),
    Trick(
        "`keep_freed_memory`",
        "bootstrap",
        ("-c", _BOOTSTRAPS),
        removal=f"{_STARTUP}keep_freed_memory = lambda: None",
    ),
    Trick(
        "the second process that compiles",
        "first_study, cold",
        FIRST_STUDY,
        removal="import os; os.environ['LOKY_MAX_CPU_COUNT'] = '1'",
        needs_new_cache=True,
    ),
]


def _seconds_of(trick: Trick, start_up_code: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sitecustomize.py").write_text(start_up_code)
        environment = {"PYTHONPATH": os.pathsep.join([folder, *sys.path])}
        if trick.needs_new_cache:
            environment["NUMBA_CACHE_DIR"] = folder
        return command(*trick.arguments, **environment).seconds


def tricks(effort: Effort) -> Measurements:
    for trick in TRICKS:
        if not trick.needs_new_cache:
            _seconds_of(trick, "")
        ratios = [
            _seconds_of(trick, trick.removal) / _seconds_of(trick, "") for _ in effort.rounds(5)
        ]
        yield f"Without {trick.name}: {trick.row}", f"{np.median(ratios):.2f}×"


def seconds_of_wide_row() -> float:
    work = _workload("wide")
    work()
    return seconds(work, repeats=9)


def arithmetic(effort: Effort) -> Measurements:
    """The plain arithmetic is compiled into the kernels, so it needs a process and a cache."""
    code = (
        "import sys; sys.modules['ghlsim.kernels.intrinsics'] = None\n"
        "from measurements.kernels import seconds_of_wide_row; print(seconds_of_wide_row())"
    )
    with tempfile.TemporaryDirectory() as cache_folder:
        environment = {"NUMBA_CACHE_DIR": cache_folder, "PYTHONPATH": os.pathsep.join(sys.path)}
        plain = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    yield "Without the intrinsics: wide", f"{float(plain) / seconds_of_wide_row():.1f}×"
