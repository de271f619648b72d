"""The decorator that compiles kernels with numba."""

import hashlib
import multiprocessing
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ghlsim.kernels.disk_cache import cache_folder, guard_cache

Function = TypeVar("Function", bound=Callable[..., Any])
Kernel = Any  # a function that numba has wrapped


def _digest_of_kernel_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


_DIGEST = _digest_of_kernel_sources()


class CompilationNotice(event.Listener):
    """It says once, on a terminal, why there is a pause. Loading from the cache is no event."""

    PATIENCE = 1.0  # seconds of compiling; the kernel that is then begun takes about as long again

    def __init__(self) -> None:
        self._start_times: list[float] = []  # a stack, as compiling a kernel compiles its callees
        self._seconds_finished = 0.0
        self._has_spoken = False

    def on_start(self, compilation: event.Event) -> None:
        now = time.monotonic()
        self._start_times.append(now)
        seconds = self._seconds_finished + now - self._start_times[0]
        is_ours = compilation.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST)
        if is_ours and seconds > self.PATIENCE and not self._has_spoken:
            self._has_spoken = True
            is_worker = multiprocessing.parent_process() is not None
            if sys.stderr and sys.stderr.isatty() and not is_worker:
                print("ghlsim is compiling, which only its first use needs.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        start = self._start_times.pop()
        if not self._start_times:
            self._seconds_finished += time.monotonic() - start


event.register("numba:compile", CompilationNotice())


def kernel(function: Function, **options: Any) -> Function:
    """Compile a function on first use, with strict arithmetic, and keep the result on disk.

    With fastmath, a loop's rounding depends on where its arrays happen to lie in memory, and so
    a replicate's results would depend on its chunk. `arithmetic` has the fast forms that are safe.
    """
    # numba's cache misses an edit to a callee in another file. So the name under which a kernel is
    # cached changes with any of their sources.
    function.__qualname__ += f"_{_DIGEST}"
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    make_uncached = partial(numba.njit(**options), function)
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, make_uncached())
    if not cache_folder(compiled):  # as with NUMBA_DISABLE_JIT; an unguarded cache is not safe
        return cast(Function, make_uncached())
    guard_cache(compiled, make_uncached)
    return cast(Function, compiled)


def inner_kernel(function: Function) -> Function:
    """Compile a function that only kernels call. With no wrapper for Python, that is quicker."""
    return kernel(function, no_cpython_wrapper=True)
