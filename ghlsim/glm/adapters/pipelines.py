"""The steps of a scikit-learn `Pipeline`, which turn the user's X into a model's features."""

from collections.abc import Sequence
from typing import Any

from ghlsim.errors import GhlsimError


def inherits_from(estimator: Any, class_name: str) -> bool:
    return any(parent.__name__ == class_name for parent in type(estimator).__mro__)


def _flattened(estimator: Any) -> list[Any]:
    if not inherits_from(estimator, "Pipeline"):
        return [estimator]
    steps = []
    for _, step in estimator.steps:
        if step is not None and not isinstance(step, str):  # "passthrough" does nothing
            steps += _flattened(step)
    return steps


def split_pipeline(estimator: Any) -> tuple[list[Any], Any]:
    """Return the steps that transform, and the last one. A plain estimator is a last step."""
    steps = _flattened(estimator)
    if not steps:
        raise GhlsimError(
            "this Pipeline has no estimator. End it with a regressor or a classifier."
        )
    return [step for step in steps[:-1] if hasattr(step, "transform")], steps[-1]


def transformed(steps: Sequence[Any], X: Any) -> Any:
    for step in steps:
        X = step.transform(X)
    return X


def output_names(steps: Sequence[Any]) -> list[str] | None:
    """Return the names of the features that the steps make, if each step names its own."""
    names = None
    try:
        for step in steps:
            names = step.get_feature_names_out(names)
    except (AttributeError, ValueError):
        return None
    return None if names is None else list(names)


def encodes_the_target(steps: Sequence[Any]) -> bool:
    """Look for a `TargetEncoder`, also inside a step such as a `ColumnTransformer`."""
    parts = list(steps)
    for step in steps:
        if hasattr(step, "get_params"):
            parts += step.get_params(deep=True).values()
    return any(inherits_from(part, "TargetEncoder") for part in parts)
