"""Start each solve of a table from the nearby ones before it."""

from collections import deque

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.solvers.state import IterationState

_MOST_KEPT, _MOST_BYTES = 32, 2e8
_RIDGE = 1e-11
_WILD = 100  # Weights that add up to more are an extrapolation.


class InitialGuesses:
    """Interpolates the latest states by Gaussians as wide as the ranges. Not collective."""

    def __init__(self, box: ParameterBox, state_bytes: float) -> None:
        self._box = box
        count = int(min(_MOST_KEPT, _MOST_BYTES / state_bytes))
        self._known: deque[tuple[Floats, IterationState]] = deque(maxlen=count)

    def add(self, point: Floats, state: IterationState) -> None:
        if self._is_inside(point):
            self._known.append((self._box.to_unit(point), state))

    def _is_inside(self, point: Floats) -> bool:
        return bool(((self._box.lowest <= point) & (point <= self._box.highest)).all())

    def _weights(self, point: Floats) -> Floats:
        places = np.array([*(place for place, _ in self._known), self._box.to_unit(point)])
        squares = ((places[:-1, None] - places) ** 2).sum(axis=2)
        kernel = np.exp(-squares / max(len(self._box), 1))
        weights = np.linalg.solve(kernel[:, :-1] + _RIDGE * np.eye(len(kernel)), kernel[:, -1])
        is_tame = np.abs(weights).sum() < _WILD
        return weights if is_tame else np.eye(len(kernel))[squares[:, -1].argmin()]

    def guess(self, point: Floats, zero: IterationState) -> IterationState:
        """It is added to `zero`."""
        if self._known and self._is_inside(point):
            for weight, (_, state) in zip(self._weights(point), self._known, strict=True):
                for total, part in zip(zero.parts, state.parts, strict=True):
                    total += weight * part
        return zero
