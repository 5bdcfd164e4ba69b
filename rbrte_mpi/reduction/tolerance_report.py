"""How far a model meets the tolerance of an output."""

import math
from dataclasses import dataclass

# A value whose error bound, or estimate, is above this share of it has no digit to trust.
UNRESOLVED = 0.1


@dataclass(frozen=True)
class ToleranceReport:
    """How one output stands, over the training set and a draw of fresh points."""

    tolerance: float  # Relative; 0 if none was asked for.
    reached: float  # The largest error bound, or estimate, over the value; NaN if a point has none.
    worst: list[float]  # The point at which `reached` was found.
    points: int  # How many were looked at.
    missed: int  # At how many the tolerance does not hold.
    at_floor: int  # At how many of those more snapshots would not help.
    unresolved: int  # At how many the output is unresolved, as `UNRESOLVED` defines it.

    @property
    def met(self) -> bool:
        if not self.tolerance:
            return True
        return self.missed == 0 and not math.isnan(self.reached)
