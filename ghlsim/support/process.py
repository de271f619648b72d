"""Making a process start, run and end quickly."""

import gc
import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any


class _Pauses:
    """The pauses of the garbage collector that are under way, in any thread."""

    lock = threading.Lock()
    count = 0
    was_enabled = True  # before the first of them


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause the garbage collector, for work that makes millions of objects that last."""
    with _Pauses.lock:
        if _Pauses.count == 0:
            _Pauses.was_enabled = gc.isenabled()
        _Pauses.count += 1
        gc.disable()
    try:
        yield
    finally:
        with _Pauses.lock:
            _Pauses.count -= 1
            if _Pauses.count == 0 and _Pauses.was_enabled:
                gc.enable()


def import_for_good(module: str) -> None:
    """Import a module, and exempt all that now exists from garbage collection.

    Scanning the scientific libraries' objects otherwise adds seconds to each run.
    """
    if module in sys.modules:
        return
    with collection_paused():
        importlib.import_module(module)
        gc.freeze()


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
