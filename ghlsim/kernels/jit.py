"""The decorator that compiles kernels with numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]


def _rebuild_when_damaged(dispatcher: Any) -> None:
    """A power cut can leave a cache file empty or cut short, and numba then fails on every run."""
    load_or_compile = getattr(dispatcher, "compile", None)
    if load_or_compile is None:  # NUMBA_DISABLE_JIT is set
        return

    def compile_or_rebuild(signature: Any) -> Any:
        try:
            return load_or_compile(signature)
        except numba.NumbaError:
            raise
        except Exception:  # unpickling a damaged file can raise almost anything
            dispatcher.recompile()  # which empties this function's cache
            return load_or_compile(signature)

    dispatcher.compile = compile_or_rebuild


def kernel(function: Function) -> Function:
    """Compile with strict arithmetic.

    With fastmath, a loop's rounding depends on where its arrays happen to lie in memory, and so
    a replicate's results would depend on its chunk. `arithmetic` has the fast forms that are safe.
    """
    # numba's cache misses edits to a callee in another file, so its name carries them all.
    function.__qualname__ += f"_{_DIGEST}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, numba.njit(**options)(function))
    _rebuild_when_damaged(compiled)
    return cast(Function, compiled)
