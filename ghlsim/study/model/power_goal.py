"""What a setting's `solve` asks for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ghlsim.study.model.cell import Cell

_WIDE = 4  # the ratio of the ends from which points are spaced evenly in the logarithm


@dataclass(frozen=True)
class PowerGoal:
    """Find the n, or a parameter's value, at which a test has this power."""

    name: str
    power: float
    low: float
    high: float
    step: float | None  # the values tried are its multiples; for n, it is at least 1

    @property
    def is_for_n(self) -> bool:
        return self.name == "n"

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _WIDE * self.low

    def share_of(self, value: float) -> float:
        """Say how far a value lies along the range, from 0 to 1."""
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value_at(self, share: float) -> float:
        if self.is_logarithmic:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)

    def point_near(self, share: float) -> float:
        """Choose a value to try. It is rounded, so that searches meet at the same ones."""
        value = self.value_at(share)
        if self.step is not None:
            value = round(value / self.step) * self.step
        return min(max(float(f"{value:.7g}"), self.low), self.high)

    def described(self) -> dict[str, Any]:
        ends = [self.low, self.high]
        return {"for": self.name, "power": self.power, "between": ends, "step": self.step}


@dataclass(frozen=True)
class Question:
    """One scenario, with all but what is solved for held fixed."""

    label: str
    n: int | None  # None if that is solved for
    cell_at: Callable[[float], Cell]
    null_at: Callable[[float], Cell] | None  # the cell whose critical values adjust the power
