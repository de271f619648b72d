"""The decorator that compiles kernels with numba, and shares their cache between processes.

numba saves without a lock, so two processes that compile one kernel at once can leave its index
pointing to the wrong code. Here a process takes the kernel's lock first. Any other that needs the
kernel waits, and then loads it, so that each kernel is also compiled only once.
"""

import hashlib
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ghlsim.support.files import lock

LONGEST_WAIT = 300  # seconds; a process that holds a lock for longer has probably been suspended
_held: set[Path] = set()
Function = TypeVar("Function", bound=Callable[..., Any])
Kernel = Any  # a function that numba has wrapped

try:  # numba does not promise to keep this, or any attribute of a kernel that we ask about
    from numba.core.compiler_lock import global_compiler_lock
except ImportError:
    global_compiler_lock = threading.RLock()  # type: ignore[assignment]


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
        with _locked(kernel):
            try:
                return with_repair(signature)
            except OSError:
                if not (hasattr(kernel, "overloads") and hasattr(kernel, "add_overload")):
                    raise
                return in_memory_only(signature)

    kernel.compile = compile_safely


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
