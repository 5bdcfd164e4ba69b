"""Integrate an expression against the DG basis on each cell of a Cartesian mesh, in any dimension.

1. A field that is constant in each cell needs no quadrature at all (`cellwise`).
2. A very long expression is split into short ones (`expressions.splitting`).
3. The cells are cut into *pieces* at every edge that lies across an axis (`expressions.edges`).
4. The pieces in which the field is then smooth get a product of Gauss rules (`axis_rule`).
5. The others are halved (`refinement`), and get a rule that follows curved edges (`cubature`).
6. Where the halving met its limits, the error is estimated (`integration_error`).

The extreme values that are met on the way show what the mesh cannot resolve (`thin_features`).
Nothing here is collective: every rank integrates over the whole mesh.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.axis_rule import GAUSS_POINTS, AxisRule, apply_per_axis
from rbrte_mpi.discretization.cellwise import cellwise_coefficients
from rbrte_mpi.discretization.cubature import Cubature, cubature
from rbrte_mpi.discretization.integration_error import UnresolvedBoxes
from rbrte_mpi.discretization.refinement import Boxes, Refinement
from rbrte_mpi.discretization.thin_features import NO_THIN_FEATURE, ThinFeature, worst_thin_feature
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.admissibility import require_usable
from rbrte_mpi.problem.expressions.edges import cut_at, find_edges
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.intervals import grid_boxes
from rbrte_mpi.problem.expressions.roughness import Surveyor
from rbrte_mpi.problem.expressions.splitting import Limits, blocks, summands
from rbrte_mpi.problem.expressions.tree import Expression, is_stepwise

# The relative error that the adaptive rule keeps to, where it resolves the field.
INTEGRATION_ERROR = 1e-5
_MOST_POINTS = 1_000_000  # At a time, which keeps each array of values at 8 MB.
_PIECES_PER_LINE = 3  # What a batch of the adaptive rule allows for: two cuts on each line.

# It is shown the coordinates, which broadcast, of all the points at which a field is evaluated.
Visitor = Callable[[dict[str, Floats]], None]


@dataclass(frozen=True)
class Integrals:
    """What integrating a field gives."""

    dg_coefficients: Floats  # (cells, basis)
    thin_feature: ThinFeature = NO_THIN_FEATURE  # The worst one.
    # The error from boxes that stayed unresolved, as a share of the field's magnitude, from 0 to 1.
    integration_error: float = 0.0


def _cell_volumes(lines: Mapping[str, Floats]) -> Floats:
    """With an axis for each of the mesh's."""
    widths = [np.diff(positions) for positions in lines.values()]
    return reduce(np.multiply, np.ix_(*widths))


def _chosen_pieces(pieces: Mapping[str, Floats], is_chosen: Any) -> Boxes:
    """Some pieces of a grid, as boxes. `pieces` has their ends along each axis."""
    lows = []
    highs = []
    for ends, indices in zip(pieces.values(), np.nonzero(is_chosen), strict=True):
        lows.append(ends[indices])
        highs.append(ends[indices + 1])
    return Boxes(np.transpose(lows), np.transpose(highs))


class _Integration:
    """Adds up the integrals of one summand of a field, block by block.

    Attributes:
        dg_coefficients: The sum so far, (*cells by axis, basis).
        unresolved: The boxes whose integrals are in that sum, but may be wrong.
    """

    def __init__(
        self, lines: Mapping[str, Floats], basis_shape: Sequence[int], visit: Visitor | None
    ) -> None:
        self._lines = lines
        self._names = list(lines)
        self._basis_shape = basis_shape
        self._visit = visit
        mesh_shape = tuple(len(positions) - 1 for positions in lines.values())
        self.dg_coefficients = np.zeros((*mesh_shape, math.prod(basis_shape)))
        self.unresolved: list[UnresolvedBoxes] = []
        # The extreme values that were met in each cell.
        self._lowest = np.full(mesh_shape, np.inf)
        self._highest = np.full(mesh_shape, -np.inf)

    def add_block(self, expression: Expression, limits: Limits) -> None:
        """Add the integrals over the part of the mesh that lies within `limits`."""
        edges = find_edges(expression, limits)
        pieces = {}  # Their ends along each axis.
        edges_cut_cells = False
        for name, block_ends in limits.items():
            cell_ends = cut_at(np.array(block_ends), self._lines[name].tolist())
            pieces[name] = cut_at(cell_ends, edges.positions[name])
            edges_cut_cells |= len(pieces[name]) > len(cell_ends)
        # A visitor wants points all over each piece, even where one would do for the integral.
        stepwise = [self._visit is None and is_stepwise(expression, name) for name in self._names]
        surveyor = Surveyor(expression, self._names)
        for batch in self._batches(pieces, stepwise):
            needs_refinement = np.zeros([len(ends) - 1 for ends in batch.values()], bool)
            if edges.curves or not all(stepwise):
                survey = surveyor.survey(grid_boxes(batch))
                needs_refinement |= survey.rough_axes > 0
                if edges.curves:
                    needs_refinement |= survey.has_edge
            is_adaptive = bool(needs_refinement.any())
            may_have_features = edges_cut_cells or is_adaptive
            self._add_smooth_pieces(
                expression, batch, stepwise, needs_refinement, may_have_features
            )
            if is_adaptive:
                refinement = Refinement(surveyor, edges.curves, self._names)
                self._add_boxes(expression, _chosen_pieces(batch, needs_refinement), refinement)

    def thin_feature(self) -> ThinFeature:
        """The worst one in the blocks that were added."""
        means = self.dg_coefficients[..., 0]
        volumes = _cell_volumes(self._lines)
        lines = list(self._lines.values())
        return worst_thin_feature(means, self._lowest, self._highest, volumes, lines)

    def _batches(self, pieces: dict[str, Floats], stepwise: list[bool]) -> list[dict[str, Floats]]:
        """The grid of pieces, in slices along the first axis that have few enough points each."""
        first, *others = self._names
        points_per_piece = GAUSS_POINTS ** stepwise.count(False)
        points_per_layer = math.prod(len(pieces[name]) for name in others) * points_per_piece
        layers_per_batch = max(1, _MOST_POINTS // points_per_layer)
        return [
            pieces | {first: pieces[first][layers.start : layers.stop + 1]}
            for layers in batches(len(pieces[first]) - 1, layers_per_batch)
        ]

    def _values(
        self, expression: Expression, coordinates: dict[str, Floats], is_skipped: Any = False
    ) -> Floats:
        """The field at the points, where it must be finite, but zero at the skipped ones."""
        if self._visit is not None:
            self._visit(coordinates)
        values = evaluate(expression, coordinates)
        if np.any(is_skipped):
            values = np.where(is_skipped, 0, values)
        require_usable(values, coordinates, may_be_negative=True)
        shape = np.broadcast_shapes(*[positions.shape for positions in coordinates.values()])
        return np.broadcast_to(values, shape)

    def _add_smooth_pieces(
        self,
        expression: Expression,
        pieces: dict[str, Floats],
        stepwise: list[bool],
        needs_refinement: Any,
        may_have_features: bool,
    ) -> None:
        """Apply the product of Gauss rules to a grid of pieces, but for those that need more."""
        rules = [
            AxisRule(self._lines[name], pieces[name], self._basis_shape[axis], stepwise[axis])
            for axis, name in enumerate(self._names)
        ]
        is_skipped: Any = False
        if needs_refinement.any():
            piece_of_point = [
                np.arange(len(rule.points)) // rule.points_per_piece for rule in rules
            ]
            is_skipped = needs_refinement[np.ix_(*piece_of_point)]
        grid = np.ix_(*[rule.points for rule in rules])
        values = self._values(expression, dict(zip(self._names, grid, strict=True)), is_skipped)
        cells = tuple(rule.cells for rule in rules)
        matrices = [rule.to_coefficients for rule in rules]
        self.dg_coefficients[cells] += apply_per_axis(matrices, values, self._basis_shape)
        if may_have_features:
            self._note_extremes(rules, np.where(is_skipped, np.nan, values))

    def _note_extremes(self, rules: list[AxisRule], values: Floats) -> None:
        """Record each cell's extremes among the values on the rules' grid. NaN is left out."""
        lowest = values
        highest = values
        for axis, rule in enumerate(rules):
            first_pieces = np.flatnonzero(np.diff(rule.cell_of_piece, prepend=-1))  # Of each cell.
            first_points = rule.points_per_piece * first_pieces
            lowest = np.fmin.reduceat(lowest, first_points, axis)
            highest = np.fmax.reduceat(highest, first_points, axis)
        cells = tuple(rule.cells for rule in rules)
        self._lowest[cells] = np.fmin(self._lowest[cells], lowest)
        self._highest[cells] = np.fmax(self._highest[cells], highest)

    def _add_boxes(self, expression: Expression, boxes: Boxes, refinement: Refinement) -> None:
        """Apply the adaptive rule to boxes in which the field is rough, or has a curved edge."""
        leaves = refinement.leaves(boxes)
        order = max(GAUSS_POINTS, max(self._basis_shape) + 1)
        boxes_per_batch = _MOST_POINTS // (_PIECES_PER_LINE * order) ** len(self._names)
        for axis in np.unique(leaves.crossing_axis).tolist():
            alike = leaves.boxes[leaves.crossing_axis == axis]
            for batch in batches(len(alike), boxes_per_batch):
                rule = cubature(alike[batch], axis, refinement.curves, self._names, order)
                self._add_cubature(expression, alike[batch], rule)
        if leaves.is_unresolved.any():
            unresolved = leaves.boxes[leaves.is_unresolved]
            self.unresolved.append(
                UnresolvedBoxes(expression, unresolved, refinement, self._lines, order)
            )

    def _add_cubature(self, expression: Expression, boxes: Boxes, rule: Cubature) -> None:
        """Add Σ weight · value · ψ / (the cell's volume) over each box's points to its cell."""
        values = self._values(expression, rule.coordinates)
        first_points = np.flatnonzero(np.diff(rule.box_of_point, prepend=-1))  # Of each box.
        contributions = (values * rule.weights)[:, None]  # (points, basis of the axes so far)
        cell_indices = []
        for axis, (name, lines) in enumerate(self._lines.items()):
            cell_of_point = boxes.cells_along(axis, lines)[rule.box_of_point]
            cell_indices.append(cell_of_point[first_points])
            widths = np.diff(lines)[cell_of_point]
            local_points = (rule.coordinates[name] - lines[cell_of_point]) / widths
            psi = basis.values(self._basis_shape[axis], local_points) / widths[:, None]
            contributions = (contributions[:, :, None] * psi[:, None, :]).reshape(len(values), -1)
        cells = tuple(cell_indices)
        np.add.at(self.dg_coefficients, cells, np.add.reduceat(contributions, first_points))
        np.minimum.at(self._lowest, cells, np.minimum.reduceat(values, first_points))
        np.maximum.at(self._highest, cells, np.maximum.reduceat(values, first_points))


def _relative_error(unresolved: list[UnresolvedBoxes], means: Floats, volumes: Floats) -> float:
    """The error from the unresolved boxes, over Σ |a cell's integral| with that error added.

    Adding it keeps the result finite where the rule missed the whole field.
    """
    magnitude = float((np.abs(means) * volumes).sum())
    error = sum(boxes.error_bound() for boxes in unresolved)
    is_negligible = error <= INTEGRATION_ERROR * magnitude
    if not is_negligible:
        error = sum(boxes.error_estimate() for boxes in unresolved)
    if error == 0:
        return 0.0
    return error / (magnitude + error)


def _direct_coefficients(
    expression: Expression, lines: Mapping[str, Floats], basis_shape: Sequence[int]
) -> Floats | None:
    """The (cells, basis) coefficients of a field that needs no quadrature, or else None."""
    if not expression.is_number:
        return cellwise_coefficients(expression, lines, basis_shape)
    cell_count = math.prod(len(positions) - 1 for positions in lines.values())
    coefficients = np.zeros((cell_count, math.prod(basis_shape)))
    coefficients[:, 0] = expression.value
    return coefficients


def integrate(
    expression: Expression,
    lines: Mapping[str, Floats],
    basis_shape: Sequence[int],
    visit: Visitor | None = None,
) -> Integrals:
    """The DG coefficients of an expression: its mean against each basis function, on each cell.

    `lines` are the mesh lines of each name that the expression may have, and `basis_shape` is the
    number of polynomials along each. A value that is not finite raises an InputError with its
    place. A call with `visit` is made for its points, so the error is not estimated then.
    """
    if visit is None:
        direct = _direct_coefficients(expression, lines, basis_shape)
        if direct is not None:
            return Integrals(direct)
    domain = {
        name: (float(positions[0]), float(positions[-1])) for name, positions in lines.items()
    }
    total: Any = None
    thin_feature = NO_THIN_FEATURE
    unresolved = []
    for summand in summands(expression):
        integration = _Integration(lines, basis_shape, visit)
        for form, limits in blocks(summand, domain):
            integration.add_block(form, limits)
        thin_feature = max(thin_feature, integration.thin_feature())
        unresolved += integration.unresolved
        if total is None:
            total = integration.dg_coefficients
        else:
            total += integration.dg_coefficients
    error = 0.0
    if unresolved and visit is None:
        error = _relative_error(unresolved, total[..., 0], _cell_volumes(lines))
    return Integrals(total.reshape(-1, total.shape[-1]), thin_feature, error)
