"""How many replicates a worker computes at a time. This never changes a result."""

from collections.abc import Sequence

from ghlsim.study.model.cell import Cell, Result
from ghlsim.study.model.settings import Execution
from ghlsim.study.plugins.user_tests import UserTest

# The replicates that take a second or so, and so are little to lose in a crash.
_USUAL = 1250
_WITH_NULL_DRAWS = 250
_WITH_USER_CODE = 100
_WITH_ZERO_MODEL = 100
_WITH_BOOTSTRAP = 25


def _replicates_in_a_second(cell: Cell, results: Sequence[Result]) -> int:
    tests = [cell.tests[result.test] for result in results]
    if any(test.draws_option == "bootstrap" for test in tests):
        return _WITH_BOOTSTRAP
    if cell.scenario.generator is not None or any(isinstance(test, UserTest) for test in tests):
        return _WITH_USER_CODE
    if cell.scenario.fit.estimation.zeros:
        return _WITH_ZERO_MODEL
    if any(test.draws_option is not None for test in tests):
        return _WITH_NULL_DRAWS
    return _USUAL


def _bytes_per_replicate(cell: Cell, coefficients: int) -> int:
    """Estimate the memory of one replicate's data, fit and tests."""
    floats_per_row = 2 * cell.scenario.covariate_columns + 4 * coefficients + 25
    in_matrices = 6 * coefficients**2 + 3 * sum(groups**2 for groups in cell.groups)
    return 8 * (cell.scenario.all_rows * floats_per_row + in_matrices)


def chunk_size(
    cell: Cell, results: Sequence[Result], coefficients: int, execution: Execution
) -> int:
    wanted = execution.chunk_size or _replicates_in_a_second(cell, results)
    fitting_in_memory = execution.memory_mb * 2**20 // _bytes_per_replicate(cell, coefficients)
    return max(1, min(wanted, fitting_in_memory))
