"""Sharing numba's cache of compiled kernels safely between processes.

numba saves without a lock, so two processes that compile one kernel at once can leave its index
pointing to the wrong code. Here a process takes the kernel's lock first. Any other that needs the
kernel waits, and then loads it, so that each kernel is also compiled only once.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ghlsim.support.files import lock
from ghlsim.support.process import collection_paused

try:  # numba does not promise to keep this, or any attribute of a kernel that we ask about
    from numba.core.compiler_lock import global_compiler_lock
except ImportError:
    global_compiler_lock = threading.RLock()  # type: ignore[assignment]

LONGEST_WAIT = 300  # seconds; a process that holds a lock for longer has probably been suspended
_held: set[Path] = set()


def cache_folder(kernel: Any) -> str | None:
    return getattr(getattr(kernel, "stats", None), "cache_path", None)


def is_cached(kernel: Any) -> bool:
    """Say whether there is no need to compile a kernel ahead, or no cache to put it in."""
    if not cache_folder(kernel) or kernel.signatures:
        return True
    pattern = f"*.{kernel.py_func.__qualname__}-*.nbc"
    return any(Path(kernel.stats.cache_path).glob(pattern))


@contextmanager
def _locked(kernel: Any) -> Iterator[None]:
    """Hold a kernel's lock.

    A kernel takes its callees' locks while it holds its own. No kernel calls one of its callers, so
    two processes never wait for each other.
    """
    path = Path(kernel.stats.cache_path, f"{kernel.__module__}.{kernel.__name__}.lock")
    with ExitStack() as stack:
        # numba's own lock comes first, or two threads could each hold one and want the other.
        stack.enter_context(global_compiler_lock)
        if path not in _held:  # a repair compiles it again
            _held.add(path)
            stack.callback(_held.remove, path)
            with suppress(OSError):  # on a disk that is full, the cache can still be read
                stack.enter_context(lock(path, wait=LONGEST_WAIT))
        yield


def guard_cache(kernel: Any, make_uncached: Callable[[], Any]) -> None:
    """Make a kernel take its lock, and survive a cache that is damaged or cannot be written."""
    load_or_compile = kernel.compile
    uncached_twin = cache(make_uncached)  # it must stay alive, or numba drops what it compiled

    def with_repair(signature: Any) -> Any:
        try:
            return load_or_compile(signature)
        except (numba.NumbaError, OSError):
            raise
        except Exception:  # a power cut can damage a file, and unpickling then raises anything
            kernel.recompile()  # this empties the kernel's cache
            return load_or_compile(signature)

    def in_memory_only(signature: Any) -> Any:
        if tuple(signature) not in kernel.signatures:  # it is there if only the saving failed
            uncached = uncached_twin()
            uncached.compile(signature)
            kernel.add_overload(uncached.overloads[tuple(signature)])
        return load_or_compile(signature)

    def compile_safely(signature: Any) -> Any:
        if tuple(signature) in kernel.signatures:
            return load_or_compile(signature)
        with _locked(kernel), collection_paused():
            try:
                return with_repair(signature)
            except OSError:
                if not (hasattr(kernel, "overloads") and hasattr(kernel, "add_overload")):
                    raise
                return in_memory_only(signature)

    kernel.compile = compile_safely
