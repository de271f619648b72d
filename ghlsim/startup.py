"""Making a process start, run and end quickly."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause the garbage collector, for work that makes millions of objects that last."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def import_for_good(module: str) -> None:
    """Import a module, and exempt all that now exists from garbage collection.

    Scanning the scientific libraries' objects otherwise adds a second to each run.
    """
    if module in sys.modules:
        return
    with collection_paused():
        importlib.import_module(module)
        gc.freeze()


@cache
def keep_freed_memory() -> None:
    """Once a large block has been freed, glibc keeps freed memory instead of returning it.

    Faulting it back in after every step took a quarter of a wide model's time.
    """
    bytes(30 * 2**20)
