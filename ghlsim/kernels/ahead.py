"""Compiling the tests' kernels in a second process, while the first compiles the fit's.

numba compiles in one thread. The second process only fills its cache, so if that process fails
or falls behind, the first compiles what it lacks.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import joblib
from numba import boolean, float64, int64, uint64

from ghlsim.kernels import martingale, multiplier, spectrum, supremum, variates
from ghlsim.kernels.jit import needs_compiling

_ROW, _TABLE, _TABLES = float64[::1], float64[:, ::1], float64[:, :, ::1]
_ORDER, _ORDERS, _FLAGS = int64[::1], int64[:, ::1], boolean[::1]

# In the order in which `gof_tests` needs them. The last test's are reversed, as the first process
# has caught up by then, and starts on them from the other end.
SIGNATURES: dict[Any, tuple[Any, ...]] = {
    spectrum.spectrum: (_TABLES, _TABLE),
    multiplier.find_patterns: (_TABLE, _ORDERS, _FLAGS, _ROW, _ORDER),
    multiplier.merge_rows: (_ORDER, int64, *[_ROW] * 4, _TABLE, _TABLE),
    supremum.running_sums: (_TABLE, _ORDERS, _ORDER, _TABLE),
    variates.fill_normal: (_ROW, uint64, int64),
    multiplier.null_residuals: (_ROW, _TABLE, _TABLE, _TABLE),
    martingale.integrate: (_TABLE, _ROW, _ROW, int64),
    martingale.transform: (_TABLE, _TABLE, int64),
    martingale.smooth: (_ROW, _TABLE, int64, float64),
    martingale.merge_ties: (_ROW, _ORDER, *[_ROW] * 6, _TABLE, _FLAGS),
}


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The second process starts only in a new environment, and ends with the block."""
    helper = None
    is_python = sys.executable and not getattr(sys, "frozen", False)
    if is_python and needs_compiling(multiplier.find_patterns) and joblib.cpu_count() > 1:
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    for function, signature in SIGNATURES.items():
        function.compile(signature)
