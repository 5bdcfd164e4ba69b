"""Start each solve of a table from the solves before it.

The solution is smooth in the parameters. So the guess is an interpolant of the latest iteration
states, by Gaussian radial basis functions as wide as the ranges. It only saves sweeps: the solver
holds its tolerance whatever the guess, and starts again from zero if a guess leads it astray.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.solvers.state import IterationState, StateLayout

# More states give a better guess, but each one is held in memory and added into every guess.
_MOST_STATES = 32
_MOST_BYTES = 2e8
# On the diagonal of the Gaussians' matrix, which is nearly singular as they are so wide.
_RIDGE = 1e-11
# Weights whose magnitudes add up to more are an extrapolation. The nearest state does better then.
_WILD_WEIGHTS = 100


class _Known(NamedTuple):
    place: Floats  # In the unit cube of the ranges.
    state: IterationState


class InitialGuesses:
    """The latest states inside the ranges, and guesses made of them. Not collective."""

    def __init__(self, box: ParameterBox, state_bytes: float) -> None:
        self._box = box
        count = int(min(_MOST_STATES, _MOST_BYTES / state_bytes))
        self._known: deque[_Known] = deque(maxlen=count)

    def _is_inside(self, point: Floats) -> bool:
        return bool(((self._box.lowest <= point) & (point <= self._box.highest)).all())

    def add(self, point: Floats, state: IterationState) -> None:
        """Keep a solution. It is not copied, so it must not be changed afterwards."""
        if self._is_inside(point):
            self._known.append(_Known(self._box.to_unit(point), state))

    def _weights(self, point: Floats) -> Floats:
        """The interpolant's weight on each known state."""
        known_places = np.array([known.place for known in self._known])
        between_known = ((known_places[:, None] - known_places) ** 2).sum(axis=2)
        to_point = ((known_places - self._box.to_unit(point)) ** 2).sum(axis=1)
        squared_diagonal = max(len(self._box), 1)  # Of the unit cube.
        matrix = np.exp(-between_known / squared_diagonal) + _RIDGE * np.eye(len(known_places))
        weights = np.linalg.solve(matrix, np.exp(-to_point / squared_diagonal))
        if np.abs(weights).sum() < _WILD_WEIGHTS:
            return weights
        return np.eye(len(known_places))[to_point.argmin()]

    def guess(self, point: Floats, layout: StateLayout) -> IterationState | None:
        """A new state to start from, or None if nothing is known that would help."""
        if not (self._known and self._is_inside(point)):
            return None
        guess = layout.zero()
        for weight, known in zip(self._weights(point), self._known, strict=True):
            for total, part in zip(guess.parts, known.state.parts, strict=True):
                total += weight * part
        return guess
