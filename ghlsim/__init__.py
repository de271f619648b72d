"""Goodness-of-fit tests for generalized linear models, and simulation studies of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ghlsim.errors import GhlsimError, GofWarning, InfeasibleTestError
from ghlsim.gof.tests import TESTS as _TESTS

__version__ = "0.2.0"

if TYPE_CHECKING:  # for editors and type checkers, which cannot follow __getattr__
    from ghlsim.glm.arrays import from_arrays as from_arrays
    from ghlsim.glm.estimators import from_estimator as from_estimator
    from ghlsim.glm.model import FittedModel as FittedModel
    from ghlsim.glm.predictions import from_predictions as from_predictions
    from ghlsim.gof.battery import gof_tests as gof_tests
    from ghlsim.gof.diagnosis import Diagnosis as Diagnosis
    from ghlsim.gof.diagnosis import diagnose as diagnose
    from ghlsim.gof.results import GofResult as GofResult
    from ghlsim.gof.tests.combined import combined_test as combined_test
    from ghlsim.gof.tests.dispersion import dispersion_test as dispersion_test
    from ghlsim.gof.tests.ghl import ghl_test as ghl_test
    from ghlsim.gof.tests.hosmer_lemeshow import hosmer_lemeshow_test as hosmer_lemeshow_test
    from ghlsim.gof.tests.link import link_test as link_test
    from ghlsim.gof.tests.naive_hl import naive_hl_test as naive_hl_test
    from ghlsim.gof.tests.osius_rojek import osius_rojek_test as osius_rojek_test
    from ghlsim.gof.tests.stukel import stukel_test as stukel_test
    from ghlsim.gof.tests.stute_zhu import stute_zhu_test as stute_zhu_test
    from ghlsim.gof.tests.su_wei import su_wei_test as su_wei_test
    from ghlsim.gof.tests.sum_of_squares import sum_of_squares_test as sum_of_squares_test
    from ghlsim.gof.tests.terms import terms_test as terms_test
    from ghlsim.gof.tests.variance import variance_test as variance_test
    from ghlsim.gof.tests.zeros import zeros_test as zeros_test
    from ghlsim.storage.run import Run as Run
    from ghlsim.workflow import run_study as run_study

# Loaded on first use: statsmodels and numba take seconds to import.
_HOMES = {
    "Diagnosis": "gof.diagnosis",
    "diagnose": "gof.diagnosis",
    "GofResult": "gof.results",
    "FittedModel": "glm.model",
    "Run": "storage.run",
    "from_arrays": "glm.arrays",
    "from_estimator": "glm.estimators",
    "from_predictions": "glm.predictions",
    "gof_tests": "gof.battery",
    "run_study": "workflow",
    **{f"{name}_test": f"gof.tests.{name}" for name in _TESTS},
}
__all__ = ["GhlsimError", "GofWarning", "InfeasibleTestError"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ghlsim' has no attribute {name!r}")
    return getattr(import_module(f"ghlsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
