"""Goodness-of-fit tests for generalized linear models, and simulation studies of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ghlsim.errors import GhlsimError, GofWarning, InfeasibleTestError

__version__ = "0.4.0"

if TYPE_CHECKING:  # for editors and type checkers, which cannot follow __getattr__
    from ghlsim.finished import Run as Run
    from ghlsim.finished import load_run as load_run
    from ghlsim.glm.user.arrays import from_arrays as from_arrays
    from ghlsim.glm.user.arrays import from_predictions as from_predictions
    from ghlsim.glm.user.estimators import from_estimator as from_estimator
    from ghlsim.glm.user.model import FittedModel as FittedModel
    from ghlsim.gof.api.directed import counts_test as counts_test
    from ghlsim.gof.api.directed import dependence_test as dependence_test
    from ghlsim.gof.api.directed import dispersion_test as dispersion_test
    from ghlsim.gof.api.directed import link_test as link_test
    from ghlsim.gof.api.directed import osius_rojek_test as osius_rojek_test
    from ghlsim.gof.api.directed import shape_test as shape_test
    from ghlsim.gof.api.directed import spread_test as spread_test
    from ghlsim.gof.api.directed import stukel_test as stukel_test
    from ghlsim.gof.api.directed import sum_of_squares_test as sum_of_squares_test
    from ghlsim.gof.api.directed import terms_test as terms_test
    from ghlsim.gof.api.directed import variance_test as variance_test
    from ghlsim.gof.api.directed import zeros_test as zeros_test
    from ghlsim.gof.api.omnibus import combined_test as combined_test
    from ghlsim.gof.api.omnibus import deviance_test as deviance_test
    from ghlsim.gof.api.omnibus import ghl_test as ghl_test
    from ghlsim.gof.api.omnibus import gof_tests as gof_tests
    from ghlsim.gof.api.omnibus import hosmer_lemeshow_test as hosmer_lemeshow_test
    from ghlsim.gof.api.omnibus import naive_hl_test as naive_hl_test
    from ghlsim.gof.api.omnibus import pearson_test as pearson_test
    from ghlsim.gof.api.omnibus import stute_zhu_test as stute_zhu_test
    from ghlsim.gof.api.omnibus import su_wei_test as su_wei_test
    from ghlsim.gof.diagnosis.diagnose import Diagnosis as Diagnosis
    from ghlsim.gof.diagnosis.diagnose import diagnose as diagnose
    from ghlsim.gof.explain.results import GofResult as GofResult
    from ghlsim.workflow import run_study as run_study

# The module of each public name. It is loaded on first use, because statsmodels and numba take
# seconds to import.
_HOMES = {
    "Diagnosis": "gof.diagnosis.diagnose",
    "diagnose": "gof.diagnosis.diagnose",
    "GofResult": "gof.explain.results",
    "FittedModel": "glm.user.model",
    "Run": "finished",
    "from_arrays": "glm.user.arrays",
    "from_estimator": "glm.user.estimators",
    "from_predictions": "glm.user.arrays",
    "gof_tests": "gof.api.omnibus",
    "load_run": "finished",
    "run_study": "workflow",
}
_OMNIBUS = "ghl naive_hl hosmer_lemeshow su_wei stute_zhu pearson deviance combined"
_DIRECTED = (
    "link terms shape stukel sum_of_squares osius_rojek dispersion variance spread zeros counts "
    "dependence"
)
_HOMES.update({f"{name}_test": "gof.api.omnibus" for name in _OMNIBUS.split()})
_HOMES.update({f"{name}_test": "gof.api.directed" for name in _DIRECTED.split()})
__all__ = ["GhlsimError", "GofWarning", "InfeasibleTestError"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ghlsim' has no attribute {name!r}")
    module = import_module(f"ghlsim.{_HOMES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
