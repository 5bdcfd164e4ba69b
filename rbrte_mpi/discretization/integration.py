"""Integrate an expression against the basis on each cell of a Cartesian mesh, in any dimension.

Cells are cut at every edge that lies across an axis. The pieces in which the field is then smooth
get a product of Gauss rules, and the others an adaptive rule.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.adaptive import Boxes, Refinement, cubature
from rbrte_mpi.discretization.axis_rule import GAUSS_POINTS, AxisRule, apply_per_axis
from rbrte_mpi.discretization.cellwise import cellwise_coefficients
from rbrte_mpi.discretization.integration_error import UnresolvedBoxes
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.admissibility import require_usable
from rbrte_mpi.problem.expressions.edges import cut_at, find_edges
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.intervals import grid_boxes
from rbrte_mpi.problem.expressions.roughness import Surveyor
from rbrte_mpi.problem.expressions.splitting import Limits, blocks, summands
from rbrte_mpi.problem.expressions.tree import Expression, is_stepwise

INTEGRATION_ERROR = 1e-5  # At most, relative, where the rule is adaptive.
_MOST_POINTS = 1_000_000  # At a time.
_THIN = 0.4  # A feature is thin if it fills less than this of each cell around.
_CHANNEL_SHARE = 1 / 6  # Of a long channel, as only the directions along it see all of it.


@dataclass(frozen=True)
class Integrals:
    dg_coefficients: Floats  # (cells, moments)
    # The height times the size of the worst feature that is thinner than the cells, and its cell.
    thin_feature: tuple[float, int] = (0.0, 0)
    doubt: float = 0.0  # What the integral may be wrong by, over that of the field's magnitude.


class _Integration:
    """`visit` is shown all points at which the field is evaluated."""

    def __init__(
        self,
        lines: Mapping[str, Floats],
        sizes: Sequence[int],
        visit: Callable[[dict[str, Floats]], None] | None,
    ) -> None:
        self._lines, self._names, self._sizes, self._visit = lines, list(lines), sizes, visit
        self._shape = tuple(len(x) - 1 for x in lines.values())
        self.dg_coefficients = np.zeros((*self._shape, math.prod(sizes)))
        self._lowest, self._highest = np.full(self._shape, np.inf), np.full(self._shape, -np.inf)
        self.unresolved: list[UnresolvedBoxes] = []

    def add(self, expression: Expression, limits: Limits) -> None:
        edges, pieces, is_cut = find_edges(expression, limits), {}, False
        for name, (low, high) in limits.items():
            lines = self._lines[name]
            own = cut_at(np.array([low, high]), lines[(lines > low) & (lines < high)])
            pieces[name] = cut_at(own, edges.positions[name])
            is_cut |= len(pieces[name]) > len(own)
        flat = [self._visit is None and is_stepwise(expression, name) for name in self._names]
        surveyor = Surveyor(expression, self._names)
        first, *others = self._names
        width = math.prod(len(pieces[n]) for n in others) * GAUSS_POINTS ** flat.count(False)
        for part in batches(len(pieces[first]) - 1, max(1, _MOST_POINTS // width)):
            slab = pieces | {first: pieces[first][part.start : part.stop + 1]}
            is_hard = np.zeros([len(x) - 1 for x in slab.values()], bool)
            if edges.curves or not all(flat):
                survey = surveyor.survey(grid_boxes(slab))
                is_hard |= (survey.rough_axes > 0) | (survey.has_edge & bool(edges.curves))
            self._add_grid(expression, slab, flat, is_hard, is_cut or bool(is_hard.any()))
            if is_hard.any():
                ends = list(zip(slab.values(), np.nonzero(is_hard), strict=True))
                boxes = Boxes(*(np.transpose([x[i + k] for x, i in ends]) for k in (0, 1)))
                self._add_boxes(expression, boxes, surveyor, edges.curves)

    def _values(
        self, expression: Expression, place: dict[str, Floats], skip: Any = False
    ) -> Floats:
        if self._visit is not None:
            self._visit(place)
        values = evaluate(expression, place)
        values = np.where(skip, 0, values) if np.any(skip) else values
        require_usable(values, place, may_be_negative=True)
        return np.broadcast_to(values, np.broadcast_shapes(*(x.shape for x in place.values())))

    def _add_grid(
        self,
        expression: Expression,
        pieces: dict[str, Floats],
        flat: list[bool],
        is_hard: Any,
        has_features: bool,
    ) -> None:
        rules = list(map(AxisRule, self._lines.values(), pieces.values(), self._sizes, flat))
        skip: Any = False
        if is_hard.any():
            skip = is_hard[np.ix_(*(np.arange(len(r.points)) // r.order for r in rules))]
        place = dict(zip(self._names, np.ix_(*(rule.points for rule in rules)), strict=True))
        values, cells = self._values(expression, place, skip), tuple(rule.cells for rule in rules)
        self.dg_coefficients[cells] += apply_per_axis(
            [r.to_moments for r in rules], values, self._sizes
        )
        if not has_features:
            return
        for known, extreme in ((self._lowest, np.fmin), (self._highest, np.fmax)):
            found = np.where(skip, np.nan, values)
            for axis, rule in enumerate(rules):
                starts = rule.order * np.flatnonzero(np.diff(rule.cell_of, prepend=-1))
                found = extreme.reduceat(found, starts, axis)
            known[cells] = extreme(known[cells], found)

    def _add_boxes(
        self, expression: Expression, boxes: Boxes, surveyor: Surveyor, curves: list[Expression]
    ) -> None:
        refinement = Refinement(surveyor, curves, self._names)
        parts, axes, flags = zip(*refinement.leaves(boxes), strict=True)
        leaves = Boxes(np.vstack([p.lows for p in parts]), np.vstack([p.highs for p in parts]))
        across, order = np.concatenate(axes), max(GAUSS_POINTS, max(self._sizes) + 1)
        if (is_unresolved := np.concatenate(flags)).any():
            self.unresolved.append(
                UnresolvedBoxes(expression, leaves[is_unresolved], refinement, self._lines, order)
            )
        for axis in np.unique(across).tolist():
            chosen = leaves[across == axis]
            for part in batches(len(chosen), _MOST_POINTS // (3 * order) ** len(self._names)):
                rule = cubature(chosen[part], axis, curves if axis >= 0 else (), self._names, order)
                self._add_points(expression, chosen[part], *rule)

    def _add_points(
        self,
        expression: Expression,
        boxes: Boxes,
        place: dict[str, Floats],
        weights: Floats,
        owner: Integers,
    ) -> None:
        values, indices = self._values(expression, place), []
        products = (values * weights)[:, None]
        for axis, (name, lines) in enumerate(self._lines.items()):
            cell = np.searchsorted(lines, (boxes.lows + boxes.highs)[:, axis] / 2) - 1
            indices.append(cell)
            start, width = lines[cell][owner], np.diff(lines)[cell][owner]
            psi = basis.values(self._sizes[axis], (place[name] - start) / width) / width[:, None]
            products = (products[:, :, None] * psi[:, None, :]).reshape(len(values), -1)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        cells = tuple(index[owner[starts]] for index in indices)
        np.add.at(self.dg_coefficients, cells, np.add.reduceat(products, starts))
        np.minimum.at(self._lowest, cells, np.minimum.reduceat(values, starts))
        np.maximum.at(self._highest, cells, np.maximum.reduceat(values, starts))

    @cached_property
    def volumes(self) -> Floats:
        return reduce(np.multiply, np.ix_(*map(np.diff, self._lines.values())))

    def thin_feature(self) -> tuple[float, int]:
        """A peak counts with its own size. A gap is a channel, as long as the cell.

        Peaks in a row add up, as their errors do, by cubes. A channel through many cells counts
        for more too.
        """
        if not (varies := self._highest > self._lowest).any():
            return 0.0, 0
        from scipy.ndimage import find_objects, label, maximum_filter, minimum_filter

        means, dimension = self.dg_coefficients[..., 0], len(self._names)
        lowest, highest = self._lowest[varies], self._highest[varies]
        around = [extreme(means, 3)[varies] for extreme in (minimum_filter, maximum_filter)]
        height, size = highest - lowest, self.volumes[varies] ** (1 / dimension)
        filled = np.clip((means[varies] - lowest) / height, 0, 1)
        peaks = (around[1] - lowest < _THIN * height) * (highest - around[1]) * size
        gaps = (highest - around[0] < _THIN * height) * (around[0] - lowest) * (dimension > 1)
        effects, across, depths = np.zeros((3, *self._shape))
        effects[varies] = np.maximum(peaks * filled ** (1 / dimension), gaps * size)
        across[varies], depths[varies] = peaks * filled, gaps
        for axis in range(dimension):
            in_row = np.linalg.norm(across, 3, axis=axis, keepdims=True)
            effects = np.maximum(effects, in_row * (across > 0))
        angular_moments = label(depths > 0, np.ones((3,) * dimension))[0]
        for box in find_objects(angular_moments):
            ends = zip(self._lines.values(), box, strict=True)
            length = math.hypot(*(x[part.stop] - x[part.start] for x, part in ends))
            effects[box] = np.maximum(effects[box], depths[box] * length * _CHANNEL_SHARE)
        return float(effects.max()), int(effects.argmax())


def integrate(
    expression: Expression,
    lines: Mapping[str, Floats],
    sizes: Sequence[int],
    visit: Callable[[dict[str, Floats]], None] | None = None,
) -> Integrals:
    """`lines` are the mesh lines of each name in the expression, with `sizes` moments along it."""
    if expression.is_number and visit is None:
        moments = np.zeros((math.prod(len(x) - 1 for x in lines.values()), math.prod(sizes)))
        moments[:, 0] = expression.value
        return Integrals(moments)
    if visit is None:
        cellwise = cellwise_coefficients(expression, lines, sizes)
        if cellwise is not None:
            return Integrals(cellwise)
    unresolved = []
    limits = {name: (float(x[0]), float(x[-1])) for name, x in lines.items()}
    total: Any = None
    thin_feature, doubt = (0.0, 0), 0.0
    for summand in summands(expression):
        integration = _Integration(lines, sizes, visit)
        for form, block in blocks(summand, limits):
            integration.add(form, block)
        total = (
            integration.dg_coefficients if total is None else total + integration.dg_coefficients
        )
        thin_feature = max(thin_feature, integration.thin_feature())
        unresolved += integration.unresolved
    if unresolved and visit is None:
        magnitude = float((np.abs(total[..., 0]) * integration.volumes).sum())
        doubt = sum(boxes.error_bound() for boxes in unresolved)
        if not doubt <= INTEGRATION_ERROR * magnitude:
            doubt = sum(boxes.error_estimate() for boxes in unresolved)
        doubt = doubt / (magnitude + doubt) if doubt else 0.0
    return Integrals(total.reshape(-1, total.shape[-1]), thin_feature, doubt)
