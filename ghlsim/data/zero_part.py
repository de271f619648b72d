"""A zero-inflated, hurdle or truncated model of a file."""

from ghlsim.advice import Message, Option
from ghlsim.data.formula import Formula, parse_formula
from ghlsim.data.model_spec import ModelSpec
from ghlsim.data.rows import Rows
from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families.base import Family
from ghlsim.glm.model import FittedModel
from ghlsim.glm.observations import Observations
from ghlsim.glm.zero_models.probabilities import CountDistribution
from ghlsim.glm.zero_models.users_model import (
    NO_CLUSTERS,
    as_fitted_model,
    count_model_of,
    objection_to_family,
)
from ghlsim.glm.zero_models.zero_fit import fit_zero_model


def require_suitable(spec: ModelSpec, family: Family, estimation: Estimation) -> None:
    """Refuse the options that do not go with the model of the zeros, or with its absence."""
    if spec.zero_formula is not None and spec.zeros not in ("inflated", "hurdle"):
        choices = Message(Option("zeros", "inflated"), " or ", Option("zeros", "hurdle"))
        raise GhlsimError(Option("zero_formula"), " needs ", choices, ".")
    if spec.zeros is None:
        return
    if spec.formula is None:
        raise GhlsimError(Option("zeros"), " needs a formula, and cannot take predictions.")
    if spec.tests_mean_only:
        raise GhlsimError(NO_CLUSTERS)
    objection = objection_to_family(family, estimation)
    if objection:
        raise GhlsimError(Option("zeros"), f" {objection}")
    if spec.extras.keys() & {"freq_weights", "var_weights"}:
        raise GhlsimError(
            Option("zeros"),
            " takes no weights. Give each count its own row, and any time at risk as ",
            Option("exposure"),
            ".",
        )


def zero_formula(
    rows: Rows, spec: ModelSpec, formula: Formula, used_elsewhere: list[str]
) -> Formula | None:
    """Parse the zero part's terms. By default a hurdle has the model's, and inflation has none."""
    if spec.zeros not in ("inflated", "hurdle"):
        return None
    if spec.zero_formula is None and spec.zeros == "hurdle":
        return formula
    response, _, _ = str(spec.formula).partition("~")
    _, _, terms = (spec.zero_formula or "1").rpartition("~")
    try:
        parsed = parse_formula(
            f"{response} ~ {terms}", rows.names, used_elsewhere, rows.reading.notes
        )
    except GhlsimError as error:
        raise GhlsimError(Option("zero_formula"), ": ", error.message) from None
    if parsed.offsets:
        raise GhlsimError(Option("zero_formula"), " takes no offset. Give it as a term.")
    return parsed


def fitted_zero_model(
    spec: ModelSpec, family: Family, rows: Observations, zero_rows: Observations | None
) -> FittedModel:
    is_zero = rows.y == 0
    if spec.zeros == "truncated" and is_zero.any():
        raise GhlsimError(
            f"a truncated model has no zeros, but there is one in {rows.named(is_zero)}. Use ",
            Option("zeros", "hurdle"),
            ", or leave them out with ",
            Option("where"),
            ".",
        )
    model = count_model_of(CountDistribution(spec.zeros), family, rows, zero_rows)
    return as_fitted_model(fit_zero_model(model), rows)
