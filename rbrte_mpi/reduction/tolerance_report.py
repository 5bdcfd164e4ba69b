"""How far a model meets the tolerance of an output."""

import math
from dataclasses import dataclass

UNRESOLVED = 0.1  # A margin above this share of its value leaves no digit to trust.


@dataclass(frozen=True)
class ToleranceReport:
    """How an output stands, over the training set and fresh points."""

    tolerance: float
    reached: float  # The largest margin over value; NaN if there is no margin.
    worst: list[float]  # The point at which `reached` was found.
    points: int
    missed: int  # Points at which the tolerance does not hold.
    at_floor: int  # Those of them at which more snapshots would not help.
    unresolved: int

    @property
    def met(self) -> bool:
        return not self.tolerance or not (self.missed or math.isnan(self.reached))
