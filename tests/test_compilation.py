"""The kernels where numba's internals have changed, or its cache is damaged."""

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
from models import glm, simulate

import ghlsim
from ghlsim.kernels import ahead, arithmetic, intrinsics
from ghlsim.kernels.jit import needs_compiling

TESTS = Path(__file__).parent
BREAK = """
import numba.extending
def broken(definition):
    return real(lambda context, a, b: 1 / 0)
real, numba.extending.intrinsic = numba.extending.intrinsic, broken
from ghlsim.kernels import arithmetic
numba.extending.intrinsic = real
assert arithmetic.dot is arithmetic.plain_dot
"""


def python(code):
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache", "PYTHONPATH": str(TESTS)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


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


def test_the_second_process_compiles_what_the_tests_then_use():
    ghlsim.gof_tests(glm(*simulate(covariates=1)), rng=0)
    assert all(wanted in function.signatures for function, wanted in ahead.SIGNATURES.items())
    assert not any(map(needs_compiling, ahead.SIGNATURES))


@pytest.mark.slow
def test_a_new_cache_gets_a_second_process_which_ends_with_the_work():
    code = """
import psutil
from ghlsim.kernels import ahead
ahead.joblib.cpu_count = lambda: 2
with ahead.compiling_ahead():
    print(len(psutil.Process().children()))
print(len(psutil.Process().children()))
"""
    assert python(code).split() == ["1", "0"]


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_says_so_once_on_a_terminal(terminal):
    code = f"""
import sys
from ghlsim.kernels import jit
sys.stderr, jit._Notice.PATIENCE = sys.stdout, 0
sys.stdout.isatty = lambda: {terminal}
from ghlsim.kernels import elementary
elementary.sine(0.5)
"""
    assert python(code).count("compiling") == terminal
