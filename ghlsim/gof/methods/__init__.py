"""The table of tests. Each has a module here, with its statistic and its asymptotic law.

The modules are imported on first use, so that `ghlsim --help` and `import ghlsim` stay instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ghlsim.errors import one_of

if TYPE_CHECKING:
    from ghlsim.gof.definition import GofTest

# Each test's name, which is also that of its module, and the name of its class there.
TESTS = {
    "ghl": "Ghl",
    "naive_hl": "NaiveHl",
    "hosmer_lemeshow": "HosmerLemeshow",
    "su_wei": "SuWei",
    "stute_zhu": "StuteZhu",
    "pearson": "Pearson",
    "deviance": "Deviance",
    "link": "Link",
    "terms": "Terms",
    "shape": "Shape",
    "dispersion": "DispersionTest",
    "variance": "Variance",
    "spread": "Spread",
    "zeros": "Zeros",
    "counts": "Counts",
    "stukel": "Stukel",
    "osius_rojek": "OsiusRojek",
    "sum_of_squares": "SumOfSquares",
    "combined": "Combined",
    "dependence": "Dependence",
}
USUAL = ("ghl", "naive_hl", "hosmer_lemeshow", "su_wei", "stute_zhu")  # the rows of `gof_tests`
# Settings could use these names before we did, so a user's own test keeps them.
YIELDING_NAMES = ("pearson", "deviance")


def find_test(name: object) -> "type[GofTest]":
    """Return the class of the test with this name, or raise an error that lists the names."""
    known = one_of("test", name, TESTS)
    module = import_module(f"{__name__}.{known}")
    return getattr(module, TESTS[known])
