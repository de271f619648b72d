"""Naming a callable. This is apart from the rest, as reading YAML must not wait for numpy."""

import functools
import re
from collections.abc import Callable
from typing import Any


def name_of(function: Callable[..., Any]) -> str:
    """Find the name by which a callable goes in tables, unless it is given another."""
    if isinstance(function, functools.partial):
        return name_of(function.func)
    name = getattr(function, "__name__", type(function).__name__)
    return re.sub(r"\W", "", str(name)) or "function"
