"""The decorator that compiles kernels with numba."""

import hashlib
import multiprocessing
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ghlsim.startup import collection_paused

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]


class _Notice(event.Listener):
    """Says once, on a terminal, why there is a pause. Loading from the cache is no event."""

    PATIENCE = 1.0  # seconds of compiling; the kernel that is then begun takes about as long again

    def __init__(self) -> None:
        self._starts: list[float] = []  # a kernel's compilation includes its callees'
        self._spent, self._said = 0.0, False

    def on_start(self, compilation: event.Event) -> None:
        self._starts.append(time.monotonic())
        name = compilation.data["dispatcher"].py_func.__qualname__
        due = self._spent + self._starts[-1] - self._starts[0] > self.PATIENCE
        if due and name.endswith(_DIGEST) and not self._said:
            self._said = True
            if sys.stderr and sys.stderr.isatty() and not multiprocessing.parent_process():
                print("ghlsim is compiling, which only its first use needs.", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        start = self._starts.pop()
        if not self._starts:
            self._spent += time.monotonic() - start


event.register("numba:compile", _Notice())


def needs_compiling(function: Any) -> bool:
    """Whether a kernel has a cache, and is not in it yet."""
    if not hasattr(function, "stats") or function.signatures or not function.stats.cache_path:
        return False
    return not any(Path(function.stats.cache_path).glob(f"*.{function.py_func.__qualname__}-*.nbc"))


def _rebuild_when_damaged(dispatcher: Any) -> None:
    """A power cut can leave a cache file empty or cut short, and numba then fails on every run."""
    load_or_compile = getattr(dispatcher, "compile", None)
    if load_or_compile is None:  # NUMBA_DISABLE_JIT is set
        return

    def compile_or_rebuild(signature: Any) -> Any:
        try:
            with collection_paused():
                return load_or_compile(signature)
        except numba.NumbaError:
            raise
        except Exception:  # unpickling a damaged file can raise almost anything
            dispatcher.recompile()  # which empties this function's cache
            return load_or_compile(signature)

    dispatcher.compile = compile_or_rebuild


def kernel(function: Function, **options: Any) -> Function:
    """Compile with strict arithmetic.

    With fastmath, a loop's rounding depends on where its arrays happen to lie in memory, and so
    a replicate's results would depend on its chunk. `arithmetic` has the fast forms that are safe.
    """
    # numba's cache misses edits to a callee in another file, so its name carries them all.
    function.__qualname__ += f"_{_DIGEST}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, numba.njit(**options)(function))
    _rebuild_when_damaged(compiled)
    return cast(Function, compiled)


def inner_kernel(function: Function) -> Function:
    """For use by kernels alone. It lacks the wrapper for Python, and so compiles sooner."""
    return kernel(function, no_cpython_wrapper=True)
