"""How the volumes and the faces of the reference mesh's cells grow with the parameters."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply
from rbrte_mpi.problem.stretching import MovingAxis


class Stretches:
    def __init__(self, axes: Sequence[MovingAxis], cell_counts: list[list[int]]) -> None:
        self._axes, self._counts = axes, cell_counts
        self.classes = cache(self._classes)

    def _classes(self, without: int | None = None) -> list[tuple[Expression, Any]]:
        """Each factor of the volumes, or of the faces across an axis, with a mask of its cells."""
        factors = [
            [ONE] * len(x.stretches) if a == without else x.stretches
            for a, x in enumerate(self._axes)
        ]
        known: dict[Expression, int] = {}
        labels = [known.setdefault(multiply(*x), len(known)) for x in itertools.product(*factors)]
        grid = np.reshape(labels, [len(x) for x in factors])
        for axis, counts in enumerate(self._counts):
            grid = np.repeat(grid, counts, axis)
        return [(theta, grid.ravel() == label) for theta, label in known.items()]

    def split(self, values: Floats) -> Iterator[tuple[Expression, Floats]]:
        """The parts of (cells, ...) densities that are not zero, each with its volume's factor."""
        return _parts(self.classes(), values, slice(None), 0)

    def split_faces(
        self, values: Floats, axis: int, cells: Integers
    ) -> Iterator[tuple[Expression, Floats]]:
        """The same for (..., faces, moments) on the faces of these cells."""
        return _parts(self.classes(axis), values, cells, -2)


def _parts(
    classes: list[tuple[Expression, Any]], values: Floats, cells: Any, axis: int
) -> Iterator[tuple[Expression, Floats]]:
    for theta, mask in classes:
        part = (
            values
            if len(classes) == 1
            else (values.swapaxes(axis, -1) * mask[cells]).swapaxes(axis, -1)
        )
        if part.any():
            yield theta, np.ascontiguousarray(part)
