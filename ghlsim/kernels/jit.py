"""The decorators that compile kernels with numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:8]


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    # numba's cache misses edits to a callee in another file, so its name carries them all.
    function.__qualname__ += f"_{_DIGEST}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable: compile in every process
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Strict arithmetic: equal rows give equal bits, so ties stay ties."""
    return _compile(function, False)


def vector_kernel(function: Function) -> Function:
    """Sums may be reordered and fused, which lets them use vector instructions."""
    return _compile(function, {"reassoc", "contract", "nsz"})


def fused_kernel(function: Function) -> Function:
    """Products and sums may be fused, but keep their order."""
    return _compile(function, {"contract"})
