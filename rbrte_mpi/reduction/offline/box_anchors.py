"""Cover the ranges with boxes in each of which ‖A(μ)⁻¹‖ is bounded, whatever the local terms.

A box has an anchor Ā at its centre, and all through it |θ_q − θ̄_q| ≤ Δ_q, the spreads. The model's
envelope gives L and R with A(μ) − Ā = L K R and ‖K‖ ≤ δ ≤ 1. By Woodbury's identity,

    ‖A(μ)⁻¹‖ ≤ ‖Ā⁻¹‖ + ‖Ā⁻¹ L‖ ‖R Ā⁻¹‖ δ / (1 − Γ δ),    Γ = ‖R Ā⁻¹ L‖,

wherever Γ δ < 1; see docs/error-bound.md. The search begins with the whole ranges, and halves each
box whose Γ is too large, breadth first.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, CriticalError, InputError
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.offline.inverse_norms import (
    SOLVE_TOLERANCE,
    InverseNorm,
    InverseNorms,
    norm_key,
)
from rbrte_mpi.reduction.online.certificate import BoxBound
from rbrte_mpi.reduction.protocol import CertifiableModel, Inverse, Operator

_LAST_GAMMA_LIMITS = (0.9, 0.99)  # In place of the usual ones, for a box that cannot be halved.
# So many steps of Lanczos come first, as they show most of the boxes that are too wide.
_SCOUTING_STEPS = 2
_MOST_PROBES = 2048  # In each box, besides its centre and corners.
# The spreads come from probes, between which a θ may go a little further. This is for sharpness
# only: a prediction computes its own δ, which may exceed 1.
_SPREAD_FACTOR = 1.001


class _Box(NamedTuple):
    """A part of the unit cube, which `ParameterBox.from_unit` maps to the ranges."""

    low: Floats
    high: Floats

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2


class _Extent(NamedTuple):
    """The operator's θ's in a box."""

    anchor: Floats  # (terms,): at the centre.
    spreads: Floats  # (terms,)
    probe_thetas: Floats  # (probes, terms)


class _Constants(NamedTuple):
    """In the order of a row of `BoxBound.constants`."""

    inverse: float  # ‖Ā⁻¹‖
    left: float  # ‖Ā⁻¹ L‖
    right: float  # ‖R Ā⁻¹‖
    gamma: float  # ‖R Ā⁻¹ L‖


def _anchor_inverse(anchor: Floats, model: CertifiableModel) -> Inverse:
    return model.inverse(anchor)


def _left_envelope(spreads: Floats, model: CertifiableModel) -> Operator:
    envelope = model.envelope(spreads)
    assert envelope is not None  # Each copy of a model has an envelope if the model has.
    left, _ = envelope
    return left


def _right_envelope(spreads: Floats, model: CertifiableModel) -> Operator:
    envelope = model.envelope(spreads)
    assert envelope is not None
    _, right = envelope
    return right


class BoxAnchors:
    """The search for boxes. The `probes`, points of the ranges, are scaled into each box.

    After `bound`, `failure` tells the last error that kept a box's constants from being computed,
    if there was one.
    """

    def __init__(
        self,
        full: CertifiableModel,
        ranges: ParameterBox,
        norms: InverseNorms,
        probes: Floats,
        gamma_limits: tuple[float, float],
    ) -> None:
        """The limits are as in `stability.Effort`."""
        self._gamma_limits = gamma_limits
        self._full = full
        self._ranges = ranges
        self._norms = norms
        stride = 1 + len(probes) // _MOST_PROBES
        centre = np.full(len(ranges), 0.5)
        self._probe_fractions = np.vstack(
            [centre, ranges.to_unit(probes[::stride]), ranges.to_unit(ranges.corners())]
        )
        self._last_inverse_norm: float | None = None
        self.failure = ""

    def single_box(self, inverse_norm: float) -> BoxBound | None:
        """The whole ranges as one box, if they are narrow enough. Collective.

        `inverse_norm` is roughly ‖A⁻¹‖ somewhere in them.
        """
        self._last_inverse_norm = inverse_norm
        dimension = len(self._ranges)
        extent = self._extent(_Box(np.zeros(dimension), np.ones(dimension)))
        if not np.isfinite(extent.spreads).all():
            return None
        with suppress(ConvergenceError, InputError):
            constants = self._constants(extent, may_halve=True)
            if constants is not None:
                return BoxBound(extent.anchor[None], extent.spreads[None], np.array([constants]))
        return None

    def bound(
        self, most_tries: int, is_covered: Callable[[Floats], bool] = lambda thetas: False
    ) -> BoxBound | None:
        """Boxes, unless `is_covered` holds for a box's θ's. None if there are none.

        It is collective. Constants are computed for `most_tries` boxes at most, counting those that
        are then halved. Parts of the ranges may be left without a bound.
        """
        dimension = len(self._ranges)
        pending = deque([_Box(np.zeros(dimension), np.ones(dimension))])
        extents: list[_Extent] = []
        all_constants: list[_Constants] = []
        tries = 0
        while pending:
            box = pending.popleft()
            extent = self._extent(box)
            if is_covered(extent.probe_thetas) or not np.isfinite(extent.spreads).all():
                continue
            if self._full.envelope(extent.spreads) is None:
                return None

            tries += 1
            may_halve = tries + len(pending) + 2 <= most_tries  # Each half takes a try.
            try:
                constants = self._constants(extent, may_halve)
            except CriticalError as error:
                centre = self._ranges.from_unit(box.middle, logarithmic=True)
                raise CriticalError(f"at {self._ranges.describe(centre)}: {error}") from error
            except (ConvergenceError, InputError) as error:  # A is singular there, or nearly so.
                self.failure = str(error)
                continue
            if constants is not None:
                extents.append(extent)
                all_constants.append(constants)
            elif may_halve:
                pending.extend(self._halves(box))

        if not extents:
            return None
        anchors = np.array([extent.anchor for extent in extents])
        spreads = np.array([extent.spreads for extent in extents])
        return BoxBound(anchors, spreads, np.array(all_constants))

    def _extent(self, box: _Box) -> _Extent:
        fractions = box.low + self._probe_fractions * (box.high - box.low)
        points = self._ranges.from_unit(fractions, logarithmic=True)
        thetas = tabulate(self._full.operator_thetas, self._ranges.names, points)
        anchor = thetas[0]
        return _Extent(anchor, _SPREAD_FACTOR * np.abs(thetas - anchor).max(axis=0), thetas)

    def _constants(self, extent: _Extent, may_halve: bool) -> _Constants | None:
        """None if the box is too wide."""
        anchor = extent.anchor
        spreads = extent.spreads
        inverse = partial(_anchor_inverse, anchor)
        left = partial(_left_envelope, spreads)
        right = partial(_right_envelope, spreads)
        limits = self._gamma_limits if may_halve else _LAST_GAMMA_LIMITS
        largest_change = (spreads * self._full.operator_norms).max()

        def recipe(name: str, inverse_norm: float) -> InverseNorm:
            # L and R may remove most of a solution, but not of its error. So the solves must be
            # tighter.
            tolerance = SOLVE_TOLERANCE / max(1, inverse_norm * largest_change)
            return InverseNorm(norm_key(name, anchor, spreads), inverse, tolerance)

        if self._last_inverse_norm is not None:  # It is near enough to set a tolerance by.
            scouting = replace(
                recipe("scout", self._last_inverse_norm), inner=left, outer=right, limits=limits
            )
            if self._norms.lower_bound(replace(scouting, most_steps=_SCOUTING_STEPS)) > limits[0]:
                return None

        inverse_norm = self._norms.bound(InverseNorm(norm_key("box inverse", anchor), inverse))
        self._last_inverse_norm = inverse_norm
        left_norm = self._norms.bound(replace(recipe("left", inverse_norm), inner=left))
        gamma = self._norms.bound(
            replace(
                recipe("gamma", inverse_norm),
                inner=left,
                outer=right,
                left_norm=left_norm,
                limits=limits,
            )
        )
        if gamma > limits[1]:
            return None
        right_norm = self._norms.bound(replace(recipe("right", inverse_norm), outer=right))
        return _Constants(inverse_norm, left_norm, right_norm, gamma)

    def _halves(self, box: _Box) -> list[_Box]:
        """Cut across the parameter that, on its own, changes the operator most."""
        axes = np.eye(len(self._ranges), dtype=bool)
        middle = box.middle
        changes = []
        for is_axis in axes:
            line = _Box(np.where(is_axis, box.low, middle), np.where(is_axis, box.high, middle))
            changes.append(self._extent(line).spreads @ self._full.operator_norms)
        is_cut = axes[np.argmax(changes)]
        lower_half = _Box(box.low, np.where(is_cut, middle, box.high))
        upper_half = _Box(np.where(is_cut, middle, box.low), box.high)
        return [lower_half, upper_half]
