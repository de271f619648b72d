"""The kernels where numba's internals have changed, or its cache is damaged, full or shared."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import ROOT, WITHOUT_FLOCK, glm, run, setting, simulate

import ghlsim
from ghlsim.gof.definition import kernels_of
from ghlsim.gof.methods import TESTS as TEST_CLASSES
from ghlsim.gof.methods import find_test
from ghlsim.kernels import ahead, arithmetic, intrinsics
from ghlsim.kernels.jit import is_cached

TESTS = ROOT / "tests"
BREAK = """
import numba.extending
def broken(definition):
    return real(lambda context, a, b: 1 / 0)
real, numba.extending.intrinsic = numba.extending.intrinsic, broken
from ghlsim.kernels import arithmetic
numba.extending.intrinsic = real
assert arithmetic.dot is arithmetic.plain_dot
"""


def start_python(code):
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": str(TESTS)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, text=True, **pipes)


def output_of(process):
    printed, errors = process.communicate()
    assert process.returncode == 0, errors
    return printed


def python(code):
    return output_of(start_python(code))


def all_three(fma, dot, four_dots):
    @numba.njit
    def compute(x):
        vector = x[0, : x.shape[1] - 2]
        return (
            fma(x[0, 0], x[1, 0], x[2, 0]),
            dot(vector, x[1]),
            four_dots(vector, x[1], x[2], x[3], x[4]),
        )

    return compute


TWINS = [
    all_three(intrinsics.fma, intrinsics.dot, intrinsics.four_dots),
    all_three(arithmetic.plain_fma, arithmetic.plain_dot, arithmetic.plain_four_dots),
]


@pytest.mark.slow
@given(st.integers(0, 70), st.integers(0, 99))
def test_both_twins_agree_with_numpy(size, seed):
    x = np.random.default_rng(seed).normal(size=(5, size + 2))
    products = x[1:, :size] @ x[0, :size]
    for twin in TWINS:
        expected = [x[0, 0] * x[1, 0] + x[2, 0], products[0], *products]
        np.testing.assert_allclose(np.hstack(twin(x)), expected, atol=1e-13)


def test_the_pinned_numba_takes_the_fast_twin():
    assert arithmetic.dot is intrinsics.dot


@pytest.mark.slow
def test_the_plain_twin_takes_over_and_gives_the_released_numbers():
    from test_released import RECORD, assert_keeps

    code = "import json, released_numbers; print(json.dumps(released_numbers.of_fit('logit')))"
    assert_keeps(json.loads(python(BREAK + code)), RECORD["fits"]["logit"])


@pytest.mark.slow
@pytest.mark.parametrize("files, kept", [("*.nb[ic]", 0), ("*.nbc", 40)])
def test_a_damaged_cache_is_rebuilt(files, kept):
    code = (
        "from ghlsim.kernels import arithmetic, elementary as e;"
        "print(e.sine(0.5), sum(e.sine.stats.cache_hits.values()),"
        " arithmetic.dot is arithmetic.plain_dot)"
    )
    first = python(code)
    damaged = list(Path("cache").rglob(files))
    for path in damaged:
        path.write_bytes(path.read_bytes()[:kept])
    assert len(damaged) >= 3 and python(code) == first
    assert python(code).split() == [first.split()[0], "1", "False"]


# Each process waits until the others have started too, so that they do compile at once.
AT_ONCE = """
import os, pathlib, time
import numpy as np
from ghlsim.kernels.elementary import sine
pathlib.Path(f"ready{{os.getpid()}}").touch()
while len(list(pathlib.Path().glob("ready*"))) < 3:
    time.sleep(0.001)
for kind in {kinds}:
    assert abs(sine(np.dtype(kind).type(1)) - np.sin(1)) < 1e-6
print(sum(sine.stats.cache_misses.values()))
"""


@pytest.mark.slow
def test_processes_that_start_together_compile_each_kernel_once_and_leave_a_sound_cache():
    kinds = ["float64", "float32", "int64"]
    processes = [start_python(AT_ONCE.format(kinds=kinds[k:] + kinds[:k])) for k in range(3)]
    assert sum(int(output_of(process)) for process in processes) == len(kinds)
    assert int(python(AT_ONCE.format(kinds=kinds))) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", ["full disk", "folder is gone", "unreadable index", "no flock", "other numba"]
)
def test_a_cache_that_cannot_be_used_costs_only_time(fault):
    setup = {
        "full disk": "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))",
        "folder is gone": "import shutil; shutil.rmtree('cache'); open('cache', 'w')",
        "unreadable index": "import glob, os\n"
        "for path in glob.glob('cache/*/elementary*.nbi'): os.remove(path); os.mkdir(path)",
    }
    setup["no flock"] = WITHOUT_FLOCK.format(errno.ENOSYS)
    start = "from ghlsim.kernels.elementary import sine\n"
    if fault == "other numba":
        start = "import numba, sys\ndel numba.core.dispatcher.Dispatcher.stats\n"
        start += "sys.modules['numba.core.compiler_lock'] = type(sys)('moved')\n"
        start += "import ghlsim.kernels.jit\n"
        start += "sys.modules['numba.core.compiler_lock'] = numba.core.compiler_lock\n"
        setup[fault] = "from ghlsim.kernels.elementary import sine"
    if fault in ("unreadable index", "no flock"):
        python(f"{start}sine(0.5)")
    assert float(python(f"{start}{setup[fault]}\nprint(sine(0.5))")) == pytest.approx(np.sin(0.5))


def test_the_second_process_compiles_what_the_tests_then_use():
    ghlsim.gof_tests(glm(*simulate(covariates=1)), tests=TEST_CLASSES, rng=0)
    run(setting(), tests="su_wei", replicates=2)
    wanted = kernels_of([find_test(name)() for name in TEST_CLASSES], in_study=True)
    assert set(wanted) == set(ahead.SIGNATURES)
    for function, signature in ahead.SIGNATURES.items():
        assert signature in function.signatures and is_cached(function)


@pytest.mark.slow
def test_a_new_cache_gets_a_second_process_which_fills_it_and_ends_with_the_work():
    code = """
import time, psutil
from ghlsim.kernels import ahead
from ghlsim.kernels.jit import is_cached
ahead.joblib.cpu_count = lambda: 2
def children():
    print(len(psutil.Process().children()))
with ahead.compiling_ahead([ahead.spectrum, ahead.integrate]):
    children()
    deadline = time.monotonic() + 120
    while not is_cached(ahead.integrate) and time.monotonic() < deadline:
        time.sleep(0.05)
children()
with ahead.compiling_ahead([ahead.integrate]):
    children()
"""
    assert python(code).split() == ["1", "0", "0"]


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_says_so_once_on_a_terminal(terminal):
    code = f"""
import sys
from ghlsim.kernels import jit
sys.stderr, jit.CompilationNotice.PATIENCE = sys.stdout, 0
sys.stdout.isatty = lambda: {terminal}
from ghlsim.kernels import elementary
elementary.sine(0.5)
"""
    assert python(code).count("compiling") == terminal
