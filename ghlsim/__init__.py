"""Goodness-of-fit tests for generalized linear models, and simulation studies of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ghlsim.errors import GhlsimError, GofWarning, InfeasibleTestError
from ghlsim.gof.methods import TESTS as _TESTS

__version__ = "0.3.0"

if TYPE_CHECKING:  # for editors and type checkers, which cannot follow __getattr__
    from ghlsim.finished import Run as Run
    from ghlsim.finished import load_run as load_run
    from ghlsim.glm.adapters.arrays import from_arrays as from_arrays
    from ghlsim.glm.adapters.estimators import from_estimator as from_estimator
    from ghlsim.glm.adapters.predictions import from_predictions as from_predictions
    from ghlsim.glm.model import FittedModel as FittedModel
    from ghlsim.gof.explain.battery import gof_tests as gof_tests
    from ghlsim.gof.explain.diagnosis import Diagnosis as Diagnosis
    from ghlsim.gof.explain.diagnosis import diagnose as diagnose
    from ghlsim.gof.methods.combined import combined_test as combined_test
    from ghlsim.gof.methods.counts import counts_test as counts_test
    from ghlsim.gof.methods.dependence import dependence_test as dependence_test
    from ghlsim.gof.methods.dispersion import dispersion_test as dispersion_test
    from ghlsim.gof.methods.ghl import ghl_test as ghl_test
    from ghlsim.gof.methods.hosmer_lemeshow import hosmer_lemeshow_test as hosmer_lemeshow_test
    from ghlsim.gof.methods.link import link_test as link_test
    from ghlsim.gof.methods.naive_hl import naive_hl_test as naive_hl_test
    from ghlsim.gof.methods.osius_rojek import osius_rojek_test as osius_rojek_test
    from ghlsim.gof.methods.shape import shape_test as shape_test
    from ghlsim.gof.methods.spread import spread_test as spread_test
    from ghlsim.gof.methods.stukel import stukel_test as stukel_test
    from ghlsim.gof.methods.stute_zhu import stute_zhu_test as stute_zhu_test
    from ghlsim.gof.methods.su_wei import su_wei_test as su_wei_test
    from ghlsim.gof.methods.sum_of_squares import sum_of_squares_test as sum_of_squares_test
    from ghlsim.gof.methods.terms import terms_test as terms_test
    from ghlsim.gof.methods.variance import variance_test as variance_test
    from ghlsim.gof.methods.zeros import zeros_test as zeros_test
    from ghlsim.gof.results import GofResult as GofResult
    from ghlsim.workflow import run_study as run_study

# The module of each public name. It is loaded on first use, because statsmodels and numba take
# seconds to import.
_HOMES = {
    "Diagnosis": "gof.explain.diagnosis",
    "diagnose": "gof.explain.diagnosis",
    "GofResult": "gof.results",
    "FittedModel": "glm.model",
    "Run": "finished",
    "from_arrays": "glm.adapters.arrays",
    "from_estimator": "glm.adapters.estimators",
    "from_predictions": "glm.adapters.predictions",
    "gof_tests": "gof.explain.battery",
    "load_run": "finished",
    "run_study": "workflow",
}
_HOMES.update({f"{name}_test": f"gof.methods.{name}" for name in _TESTS})
__all__ = ["GhlsimError", "GofWarning", "InfeasibleTestError"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ghlsim' has no attribute {name!r}")
    module = import_module(f"ghlsim.{_HOMES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
