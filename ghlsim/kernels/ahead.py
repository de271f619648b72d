"""Compiling the tests' kernels in a second process, while the first compiles the fit's.

numba compiles in one thread. The second process only fills the cache, under the locks of
`jit.py`. So if it fails or falls behind, whoever needs a kernel compiles it instead.
"""

import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import joblib
from numba import boolean, float64, int64, uint64

from ghlsim.kernels.grouping import assign_groups, residual_covariance, spectrum
from ghlsim.kernels.jit import Kernel, is_cached
from ghlsim.kernels.linalg import project_residuals
from ghlsim.kernels.martingale import integrate, merge_ties, smooth, transform
from ghlsim.kernels.su_wei import (
    find_patterns,
    merge_rows,
    null_residuals,
    rough_null_suprema,
    running_sums,
)
from ghlsim.kernels.variates import fill_normal

# numba's types of C-contiguous arrays, by their number of axes.
_FLOATS_1 = float64[::1]
_FLOATS_2 = float64[:, ::1]
_FLOATS_3 = float64[:, :, ::1]
_INTS_1 = int64[::1]
_INTS_2 = int64[:, ::1]
_BOOLS_1 = boolean[::1]

# The types of the arguments with which the tests call each kernel.
SIGNATURES: dict[Kernel, tuple[Any, ...]] = {
    assign_groups: (_FLOATS_2, _INTS_2, _FLOATS_2, int64, int64),
    residual_covariance: (_INTS_2, _FLOATS_2, _FLOATS_2, _FLOATS_3, _FLOATS_3),
    spectrum: (_FLOATS_3, _FLOATS_2),
    project_residuals: (_FLOATS_3, _FLOATS_2, _FLOATS_2, _FLOATS_3, int64, _FLOATS_2),
    find_patterns: (_FLOATS_2, _INTS_2, _BOOLS_1, _FLOATS_1, _INTS_1),
    merge_rows: (_INTS_1, int64, _FLOATS_1, _FLOATS_1, _FLOATS_1, _FLOATS_1, _FLOATS_2, _FLOATS_2),
    running_sums: (_FLOATS_2, _INTS_2, _INTS_1, _FLOATS_2),
    fill_normal: (_FLOATS_1, uint64, int64),
    null_residuals: (_FLOATS_1, _FLOATS_2, _FLOATS_2, _FLOATS_2),
    rough_null_suprema: (
        float64,
        _FLOATS_1,
        _FLOATS_2,
        _FLOATS_2,
        _INTS_2,
        _INTS_1,
        boolean,
        uint64,
        int64,
        int64,
    ),
    merge_ties: (_FLOATS_1, _INTS_1, *[_FLOATS_1] * 6, _FLOATS_2, _BOOLS_1),
    smooth: (_FLOATS_1, _FLOATS_2, int64, float64),
    transform: (_FLOATS_2, _FLOATS_2, int64),
    integrate: (_FLOATS_2, _FLOATS_1, _FLOATS_1, int64),
}


def _start_helper(kernels: list[Kernel]) -> subprocess.Popen[bytes] | None:
    is_python = sys.executable and not getattr(sys, "frozen", False)
    if not kernels or not is_python or joblib.cpu_count() == 1:
        return None
    names = [kernel.__name__ for kernel in kernels]
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *names],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


@contextmanager
def compiling_ahead(kernels: Iterable[Kernel]) -> Iterator[None]:
    """Compile those of the kernels that are not cached, in a process that ends with the block.

    They are given in the order in which the block will need them. The second process starts from
    the last, so that the two meet in the middle.
    """
    wanted = [kernel for kernel in dict.fromkeys(kernels) if not is_cached(kernel)]
    helper = _start_helper(wanted[::-1])
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _compile_named(names: list[str]) -> None:
    by_name = {kernel.__name__: kernel for kernel in SIGNATURES}
    for name in names:
        kernel = by_name[name]
        kernel.compile(SIGNATURES[kernel])


if __name__ == "__main__":
    _compile_named(sys.argv[1:])
