"""Checking the values that a setting's expressions take in each replicate."""

from typing import Any

import numpy as np

from ghlsim.array_types import Bools
from ghlsim.study.model.distributions import Range
from ghlsim.study.model.expressions import as_array
from ghlsim.study.model.nodes import Node


class Validity:
    """It tracks the replicates whose values are all in range. If `strict`, a miss is an error."""

    def __init__(self, replicates: int, strict: bool) -> None:
        self.sound: Bools = np.ones(replicates, bool)
        self.strict = strict

    def check(self, value: Any, allowed: Range, node: Node, subject: str = "it") -> None:
        with np.errstate(invalid="ignore"):
            holds = allowed.holds(as_array(value))
        if self.strict and not holds.all():
            example = as_array(value)[~holds][0]
            raise node.error(f"{subject} must be {allowed.words}, but can be {example:.4g}.")
        self.sound &= holds.all(axis=(1, 2))
