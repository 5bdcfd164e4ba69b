"""Estimate the error of the adaptive rule in the boxes that it could not resolve.

The refinement stops at a limit on the number of boxes, and a thin ring or a singularity reaches
it. That alone says little: the test for roughness is cautious, and the Gauss rule is often still
right to many digits. Nor is it enough to compare two rules, as both can miss a narrow peak.

So the halving is carried on, but only for a sample of the boxes at each level. The error of a box
is the sum, over all further levels, of what halving changes in its integral. A box that is drawn
with probability p stands for 1 / p boxes, and so do its halves. The work at each level is then
fixed, and a peak is found however narrow it is, since interval arithmetic leads the way to it.
"""

from collections.abc import Mapping

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats, Integers
from rbrte_mpi.discretization.cubature import cubature
from rbrte_mpi.discretization.refinement import Boxes, Refinement
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import Expression

# Halves that are integrated at each level, about. More would make the estimate less noisy, and
# slower. Noise makes it too large on average, as the errors of few boxes cancel less than those
# of many.
_SAMPLED_HALVES = 2048
_FURTHER_LEVELS = 40  # A factor of 1e12 in width, which is about all that doubles have left.
_NARROWEST = 64 * EPSILON  # Of a box's coordinates. In a narrower one the Gauss points merge.


def _draw(importance: Floats, count: int, random: np.random.Generator) -> tuple[Integers, Floats]:
    """The indices of at most about `count` boxes, and the probability that each had.

    Half of the draws go by `importance`, so that one high peak among many low boxes is kept. The
    others are even, as the importance is only a bound and can be far too high for a few boxes.
    """
    if len(importance) <= count:
        return np.arange(len(importance)), np.ones(len(importance))
    shares = np.full(len(importance), 1 / len(importance))
    if importance.sum() > 0:
        shares = (shares + importance / importance.sum()) / 2
    probabilities = np.minimum(count * shares, 1)
    drawn = np.flatnonzero(random.random(len(importance)) < probabilities)
    return drawn, probabilities[drawn]


class UnresolvedBoxes:
    """Boxes in which an expression was integrated although it is not known to be smooth there."""

    def __init__(
        self,
        expression: Expression,
        boxes: Boxes,
        refinement: Refinement,
        lines: Mapping[str, Floats],
        order: int,
    ) -> None:
        """`lines` are the mesh lines, and `order` is the number of Gauss points that were used."""
        self._expression = expression
        self._boxes = boxes
        self._refinement = refinement
        self._lines = lines
        self._order = order

    def error_bound(self) -> float:
        """The range of the values times the volume. It is cheap, and often far too large."""
        return float(self._refinement.inspect(self._boxes).error_bounds.sum())

    def error_estimate(self) -> float:
        """An estimate of Σ |error of the integral over a cell|, summed over the cells.

        It is the sum over the levels of what halving changes in each cell's integral.
        """
        random = np.random.default_rng(0)  # Every rank and every run must come to the same result.
        sample_size = _SAMPLED_HALVES // 2 ** len(self._lines)
        boxes = self._boxes
        multiplicities = np.ones(len(boxes))  # How many boxes each one stands for.
        error = 0.0
        for _ in range(_FURTHER_LEVELS):
            inspection = self._refinement.inspect(boxes)
            axes = inspection.unresolved_axes & self._divisible_axes(boxes)
            candidates = np.flatnonzero(axes)
            if not len(candidates):
                break
            bounds = np.nan_to_num(inspection.error_bounds[candidates], posinf=0.0)
            drawn, probabilities = _draw(multiplicities[candidates] * bounds, sample_size, random)
            chosen = candidates[drawn]
            parents = boxes[chosen]
            multiplicities = multiplicities[chosen] / probabilities
            halves, parent_of = parents.halved(axes[chosen])
            finer = np.bincount(parent_of, self._integrals(halves), len(parents))
            changes = multiplicities * (finer - self._integrals(parents))
            error += float(np.abs(np.bincount(self._cells(parents), changes)).sum())
            boxes = halves
            multiplicities = multiplicities[parent_of]
        return error

    def _divisible_axes(self, boxes: Boxes) -> Integers:
        """For each box, a bit for each axis along which round-off leaves room to halve it."""
        magnitudes = np.maximum(np.abs(boxes.lows), np.abs(boxes.highs))
        is_wide = boxes.widths > _NARROWEST * magnitudes
        return is_wide @ (1 << np.arange(len(self._lines)))

    def _cells(self, boxes: Boxes) -> Integers:
        """The flat index of the cell that holds each box."""
        shape = [len(positions) - 1 for positions in self._lines.values()]
        indices = [
            boxes.cells_along(axis, positions)
            for axis, positions in enumerate(self._lines.values())
        ]
        return np.ravel_multi_index(indices, shape, mode="clip")

    def _integrals(self, boxes: Boxes) -> Floats:
        """The integral over each box, by the rule that the field's own integration uses."""
        integrals = np.zeros(len(boxes))
        names = list(self._lines)
        crossing_axis = self._refinement.inspect(boxes).crossing_axis
        for axis in np.unique(crossing_axis).tolist():
            alike = np.flatnonzero(crossing_axis == axis)
            rule = cubature(boxes[alike], axis, self._refinement.curves, names, self._order)
            values = evaluate(self._expression, rule.coordinates)
            # So close to a singularity, a Gauss point can fall right on it.
            values = np.where(np.isfinite(values), values, 0.0)
            integrals[alike] = np.bincount(rule.box_of_point, rule.weights * values, len(alike))
        return integrals
