"""Goodness-of-fit tests for generalized linear models, and simulation studies of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ghlsim.errors import GhlsimError, GofWarning, InfeasibleTestError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ghlsim.glm.arrays import from_arrays
    from ghlsim.gof.api import (
        ghl_test,
        hosmer_lemeshow_test,
        naive_hl_test,
        stute_zhu_test,
        su_wei_test,
    )
    from ghlsim.gof.battery import gof_tests
    from ghlsim.gof.results import GofResult
    from ghlsim.workflow import run_study

__all__ = [
    "GhlsimError",
    "GofResult",
    "GofWarning",
    "InfeasibleTestError",
    "from_arrays",
    "ghl_test",
    "gof_tests",
    "hosmer_lemeshow_test",
    "naive_hl_test",
    "run_study",
    "stute_zhu_test",
    "su_wei_test",
]

# Loaded on first use: statsmodels and numba take seconds to import.
_HOMES = {
    "GofResult": "gof.results",
    "from_arrays": "glm.arrays",
    "gof_tests": "gof.battery",
    "run_study": "workflow",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ghlsim' has no attribute {name!r}")
    return getattr(import_module(f"ghlsim.{_HOMES.get(name, 'gof.api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
