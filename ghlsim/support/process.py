"""Making a process start, run and end quickly."""

import gc
import importlib
import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any


def import_for_good(module: str) -> None:
    """Import a module, and exempt all that now exists from garbage collection.

    Scanning the scientific libraries' objects otherwise adds seconds to each run.
    """
    if module in sys.modules:
        return
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        importlib.import_module(module)
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


@cache
def keep_freed_memory() -> None:
    """Allocate and free one large block, after which glibc keeps the memory that is freed.

    It would otherwise return that memory after each step of a fit, and have to fetch it again.
    """
    bytes(30 * 2**20)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: workers fill the cores, and the count can change the last bits."""
    return _thread_pools().limit(limits=1)
