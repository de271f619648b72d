"""Starting and ending a process of our own quickly."""

import gc
import importlib
import sys


def import_for_good(module: str) -> None:
    """Import a module, and exempt all that now exists from garbage collection.

    Scanning the scientific libraries' objects otherwise adds a second to each run.
    """
    if module in sys.modules:
        return
    gc.disable()
    try:
        importlib.import_module(module)
        gc.freeze()
    finally:
        gc.enable()
