"""How the volumes and the faces of the reference mesh's cells grow with the parameters.

Where break points are parameters, each interval between them is longer than on the reference mesh
by a factor, its *stretch*. A cell's volume grows by the product of its stretches along all axes,
and a face's area by the product along the other axes. The cells with the same product form a
*class*. An integral over the mesh is a sum over the classes, each with that product as its θ.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply
from rbrte_mpi.problem.stretching import MovingAxis


class StretchClass(NamedTuple):
    """The cells whose volumes, or faces, grow by one factor."""

    theta: Expression
    mask: Any  # (cells,): whether each cell belongs to it.


class Stretches:
    """The classes of a mesh's cells. A mesh without sizes has one class, whose θ is 1."""

    def __init__(self, axes: Sequence[MovingAxis], cell_counts: list[list[int]]) -> None:
        """`cell_counts` has, for each axis, the number of cells in each interval."""
        self._axes = axes
        self._cell_counts = cell_counts
        self._known_classes: dict[int | None, list[StretchClass]] = {}

    def classes(self, without: int | None = None) -> list[StretchClass]:
        """The classes of the volumes or, `without` an axis, those of the faces across it."""
        if without not in self._known_classes:
            self._known_classes[without] = self._find_classes(without)
        return self._known_classes[without]

    def _find_classes(self, without: int | None) -> list[StretchClass]:
        """Label the blocks between break points by their θ, and hand the labels to their cells."""
        stretches_by_axis = [axis.stretches for axis in self._axes]
        if without is not None:
            stretches_by_axis[without] = [ONE] * len(stretches_by_axis[without])
        # A graded mesh has many intervals, but few distinct stretches.
        distinct_by_axis = [list(dict.fromkeys(stretches)) for stretches in stretches_by_axis]
        label_of: dict[Expression, int] = {}
        block_labels = []
        for stretches in itertools.product(*distinct_by_axis):
            theta = multiply(*stretches)
            block_labels.append(label_of.setdefault(theta, len(label_of)))
        labels = np.reshape(block_labels, [len(distinct) for distinct in distinct_by_axis])
        for axis, counts in enumerate(self._cell_counts):
            of_intervals = [distinct_by_axis[axis].index(x) for x in stretches_by_axis[axis]]
            labels = labels.take(np.repeat(of_intervals, counts), axis)
        return [StretchClass(theta, labels.ravel() == label) for theta, label in label_of.items()]

    def split(self, values: Floats) -> Iterator[tuple[Expression, Floats]]:
        """The parts of (cells, ...) densities that are not zero, each with its volume's factor."""
        return _split_by_class(values, self.classes(), cells=slice(None), cell_axis=0)

    def split_faces(
        self, values: Floats, axis: int, cells: Integers
    ) -> Iterator[tuple[Expression, Floats]]:
        """The same for (..., faces, basis) values on the faces of these cells across an axis."""
        return _split_by_class(values, self.classes(axis), cells=cells, cell_axis=-2)


def _split_by_class(
    values: Floats, classes: list[StretchClass], cells: slice | Integers, cell_axis: int
) -> Iterator[tuple[Expression, Floats]]:
    """Each class's θ, and `values` with zeros outside that class, unless nothing else is left.

    `values` has an entry for each of the `cells` along its `cell_axis`.
    """
    for theta, mask in classes:
        if len(classes) == 1:
            part = values
        else:
            cells_last = values.swapaxes(cell_axis, -1)
            part = (cells_last * mask[cells]).swapaxes(cell_axis, -1)
        if part.any():
            yield theta, np.ascontiguousarray(part)
