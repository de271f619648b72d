"""Why a fit or a test has no result. The short texts are stored; the advice goes into errors."""

from collections.abc import Mapping

from ghlsim.errors import InfeasibleTestError

OK = "ok"
BAD_DATA = "data out of range"
NO_START = "no valid starting values"
NOT_CONVERGED = "fit did not converge"
BOUNDARY = "fit on the link's boundary"
SEPARATED = "perfect separation"
NO_RESIDUAL_DF = "no residual degrees of freedom"
EXACT_FIT = "all residuals are zero"
CONSTANT_MEAN = "constant fitted mean"
SATURATED = "saturated model"

_ADVICE = {
    BAD_DATA: "Look for infinite or missing values, and responses outside the family's range.",
    NO_START: "Add an intercept, or use a link that keeps the mean in range, such as log.",
    NOT_CONVERGED: "Refit with more iterations, better starting values or rescaled covariates.",
    BOUNDARY: "The likelihood is largest where a mean leaves its range, so the tests' theory "
    "fails. Use a link that cannot leave it, such as log or logit.",
    SEPARATED: "Some rows are separated and predicted exactly, so the maximum likelihood estimate "
    "does not exist. Drop or merge the terms or factor levels whose responses are all alike.",
    NO_RESIDUAL_DF: "The model is saturated, with as many coefficients as observations. "
    "Fit fewer terms.",
    EXACT_FIT: "The model reproduces the data exactly, which leaves no variation to test against.",
    CONSTANT_MEAN: "The tests compare rows with different fitted means. Add a covariate.",
    SATURATED: "It fits each group or covariate pattern exactly, as a single factor does, so the "
    "statistic would be rounding error. Add a continuous covariate, or drop terms.",
}


def with_advice(status: str) -> str:
    """Return the status, followed by what to do about it."""
    return f"{status}. {_ADVICE[status]}"


def refusal(status: str, own_advice: Mapping[str, str] | None = None) -> InfeasibleTestError:
    """Make the error for a status. A test gives `own_advice` for the statuses that it adds."""
    advice = dict(_ADVICE)
    advice.update(own_advice or {})
    return InfeasibleTestError(f"cannot test this fit: {status}. ", advice[status])
