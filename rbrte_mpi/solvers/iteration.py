"""What the iterations work on, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator

# A solve that stalls above this relative error has failed, whatever the cause. Round-off leaves a
# sweep about ε σ_t L, so this admits media of up to some 1e9 mean free paths.
WORST_FLOOR = 1e-6


class Termination(Enum):
    """Why an iteration ended."""

    CONVERGED = auto()
    ROUND_OFF = auto()  # It missed its tolerance, but is as good as floating point allows.
    SWEEP_LIMIT = auto()
    DIVERGED = auto()  # Or overflowed.


@dataclass(frozen=True)
class Outcome:
    """How an iteration ended."""

    termination: Termination
    error: float  # An estimate of the relative error that remains.
    solution: Floats  # This rank's part of the last iterate.

    @property
    def has_succeeded(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.ROUND_OFF)


class LinearSystem(Protocol):
    """The equation (I - K) x = b, on vectors of which each rank holds a part.

    All methods are collective.
    """

    communicator: Communicator
    sweeps: int  # How often K has been applied.

    @property
    def balance_weights(self) -> Floats:
        """w, such that w · residual is the relative error in the particle balance; or zeros."""

    def residual(self, x: Floats) -> Floats:
        """b - (I - K) x."""

    def apply(self, x: Floats) -> Floats:
        """(I - K) x."""

    def precondition(self, residual: Floats) -> Floats:
        """An estimate of the error (I - K)⁻¹ residual. It must be linear."""


# An iteration: from the system, a first guess, the relative tolerance, and the most sweeps.
Iteration = Callable[[LinearSystem, Floats, float, int], Outcome]


class CorrectionSystem:
    """A `LinearSystem` with another right-hand side, to be solved from zero."""

    def __init__(self, system: LinearSystem, right: Floats) -> None:
        self._system = system
        self._right = right
        self.communicator = system.communicator
        self._is_at_zero = True
        self.sweeps = 0
        self.balance_weights = np.zeros_like(right)  # A correction has no balance to keep.

    def precondition(self, residual: Floats) -> Floats:
        return self._system.precondition(residual)

    def apply(self, x: Floats) -> Floats:
        self.sweeps += 1
        return self._system.apply(x)

    def residual(self, x: Floats) -> Floats:
        if self._is_at_zero:  # The first residual needs no sweep.
            self._is_at_zero = False
            return self._right
        return self._right - self.apply(x)
