"""How many replicates a worker computes at a time. This never changes a result."""

from ghlsim.study.model.cell import Cell
from ghlsim.study.model.nested_bootstrap import Bootstrapped
from ghlsim.study.model.settings import Execution, Study
from ghlsim.study.run.preflight import check_cell

# The replicates that take a second or so, and so are little to lose in a crash.
_USUAL = 1250
_WITH_NULL_DRAWS = 250
_WITH_USER_CODE = 100
_WITH_BOOTSTRAP = 25


def _replicates_in_a_second(cell: Cell) -> int:
    tests = cell.tests.values()
    if any(isinstance(test, Bootstrapped) for test in tests):
        return _WITH_BOOTSTRAP
    if cell.has_user_code:
        return _WITH_USER_CODE
    if any(test.draws_option is not None for test in tests):
        return _WITH_NULL_DRAWS
    return _USUAL


def _bytes_per_replicate(cell: Cell, coefficients: int) -> int:
    """Estimate the memory of one replicate's data, fit and tests."""
    floats_per_row = 2 * cell.scenario.covariate_columns + 4 * coefficients + 25
    in_matrices = 6 * coefficients**2 + 3 * sum(groups**2 for groups in cell.groups)
    return 8 * (cell.scenario.n * floats_per_row + in_matrices)


def chunk_size(cell: Cell, coefficients: int, execution: Execution) -> int:
    wanted = execution.chunk_size or _replicates_in_a_second(cell)
    fitting_in_memory = execution.memory_mb * 2**20 // _bytes_per_replicate(cell, coefficients)
    return max(1, min(wanted, fitting_in_memory))


def plan_chunks(study: Study) -> dict[str, int]:
    """Check every cell, and return its chunk size by its key."""
    sizes = {}
    for cell in study.cells:
        coefficients = check_cell(cell, study.alpha)
        sizes[cell.key] = chunk_size(cell, coefficients, study.execution)
    return sizes
