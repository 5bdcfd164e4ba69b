"""Choose the anchors of the bound by energy, and compute their constants.

The operator is A = D + Σ w_p L_p R_p, as in `protocol.EnergyForm`. An anchor is one set of weights
w̄, with the operator Ā. From C₀ = ‖Ā⁻¹‖ and C_p = ‖Ā⁻¹ L_p‖, docs/error-bound.md proves that

    ‖A⁻¹‖ ≤ ¼ (K + √(K² + 4 C₀))²,    K² = Σ_p (w_p − w̄_p)² C_p² / w_p.

That holds at any weights, but grows loose far from the anchor. Only C₀ takes Lanczos at first, as
it gives bounds on the C_p for free. Then, at the probe point where the bound is loosest, the C_p
that matters most is computed, or else that point becomes an anchor. The more constants there are,
the more the next must gain.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, InputError
from rbrte_mpi.reduction.offline.anchor import Anchor
from rbrte_mpi.reduction.offline.inverse_norms import (
    SOLVE_TOLERANCE,
    InverseNorm,
    InverseNorms,
    norm_key,
)
from rbrte_mpi.reduction.online.certificate import EnergyBound, part_weights
from rbrte_mpi.reduction.protocol import CertifiableModel, EnergyForm, Inverse, Operator

# These trade the certificate's cost against its sharpness; the bound is true in any case.
_MOST_ANCHORS = 32
_FIRST_OVERSHOOT = 2.5  # What is allowed before any constant is computed.
# More varying parts than this share one constant, so that the cost does not grow with them.
_MOST_SEPARATE_PARTS = 4
# A weight that falls to this share of its largest may well reach 0 between two probes.
_NEAR_ZERO = 0.01
# Stands for the largest weight of a part that varies, but is 0 at every probe.
_TINY_WEIGHT = 1e-30


def _form_of(model: CertifiableModel, of_beams: bool) -> EnergyForm:
    forms = model.energy_forms()
    assert forms is not None  # Each copy of a model has the forms that the model has.
    return forms.beams.form if of_beams and forms.beams else forms.diffuse


def _anchor_inverse(anchor: Floats, of_beams: bool, model: CertifiableModel) -> Inverse:
    return _form_of(model, of_beams).inverse(anchor)


def _pooled_parts(factors: Floats, of_beams: bool, model: CertifiableModel) -> Operator:
    return _form_of(model, of_beams).combination(factors)


class _Task(NamedTuple):
    """What to do about the probe at which the bound is worst."""

    probe: int
    nearest: int  # The number of the anchor that is nearest to it.
    pool: (
        int | None
    )  # Of that anchor, to be computed. If there is none, the probe becomes an anchor.


class EnergyAnchors:
    """The search for anchors among probe points, whose θ's are (probes, operator terms).

    A bound's *overshoot* is its ratio to the C₀ of the nearest anchor, which stands in for the true
    norm. With each constant that is computed, `leniency` times more is allowed. `failure` tells the
    last error that kept a constant from being computed, if there was one.

    `begin` and `refine` are collective. One rank takes each decision, so that all agree.
    """

    def __init__(
        self,
        full: CertifiableModel,
        norms: InverseNorms,
        probe_thetas: Floats,
        leniency: float,
        of_beams: bool = False,
    ) -> None:
        self._communicator = full.communicator
        self._norms = norms
        self._leniency = leniency
        self._of_beams = of_beams
        self._form = form = _form_of(full, of_beams)
        self._probe_weights = np.maximum(part_weights(form.weights, probe_thetas), 0)
        # A weight that is constant in the box may still vary for a point outside of it. So it is
        # the θ's expressions that say which parts vary, and not the probes.
        term_varies = np.array([bool(theta.names) for theta in full.operator_thetas])
        self._part_varies = (form.weights[:, term_varies] != 0).any(axis=1)
        self._largest_weights = np.maximum(self._probe_weights.max(axis=0), _TINY_WEIGHT)
        self._is_pooled = bool(np.count_nonzero(self._part_varies) > _MOST_SEPARATE_PARTS)
        self.anchors: list[Anchor] = []
        self._tries = 0  # Of anchors, with those that failed.
        self._constant_count = 0
        self._is_open = np.ones(len(probe_thetas), bool)  # No probe becomes an anchor twice.
        self.failure = ""

    def bound(self) -> EnergyBound:
        """The bound from the anchors so far. Without any, it has only the coercivity."""
        form = self._form
        shape = (len(self.anchors), len(form.weights))
        return EnergyBound(
            form.weights,
            form.coercivity,
            np.reshape([anchor.weights for anchor in self.anchors], shape),
            np.reshape([anchor.constants for anchor in self.anchors], (shape[0], 1 + shape[1])),
            self._is_pooled,
        )

    def begin(self) -> None:
        """Put an anchor in the middle of the weights.

        The bound grows with their ratios, so that is the geometric mean of their extremes.
        """
        if not self._form.has_fixed_streaming:
            return
        lowest, highest, vanishes = self._extremes()
        is_central = vanishes | (lowest == highest)
        self._add_anchor(np.where(is_central, self._probe_weights[0], np.sqrt(lowest * highest)))

    def _extremes(self) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Each weight's least and largest value, and whether it comes near to 0."""
        lowest = self._probe_weights.min(axis=0)
        highest = self._probe_weights.max(axis=0)
        return lowest, highest, (lowest <= _NEAR_ZERO * highest) & (highest > 0)

    def refine(self, most_constants: float = math.inf) -> None:
        """Compute more constants, until the bound is good enough."""
        if not self.anchors:
            return  # If the middle fails, the rest is not worth trying.
        lowest, _, vanishes = self._extremes()
        at_zero = np.where(vanishes, 0, lowest)
        if vanishes.any() and not (self._form.coercivity @ at_zero).all():
            # K is infinite where a weight is 0, unless the anchor's is 0 too.
            self._add_anchor(at_zero)
        elif not self._is_pooled:
            self._pool_if_that_is_enough()

        while self._constant_count < most_constants:
            task = self._communicator.from_root(self._next_task)
            if task is None:
                return
            if task.pool is not None:
                self._compute_pool(self.anchors[task.nearest], task.pool)
            elif self._tries < _MOST_ANCHORS:
                self._add_anchor(self._probe_weights[task.probe])
            else:
                return

    def is_good_enough(self) -> bool:
        """Whether `refine` would find no probe to work on. Collective."""
        return self._communicator.from_root(self._next_task) is None

    def overshoots(self, thetas: Floats) -> Floats:
        """At each row of the operator's θ's. Infinite where there is no bound."""
        weights = np.maximum(part_weights(self._form.weights, thetas), 0)
        return self._overshoots(self.anchors, weights)

    def _distances(self, anchors: list[Anchor], weights: Floats) -> Floats:
        """(anchors, rows of weights)."""
        near_zero = _NEAR_ZERO * self._largest_weights
        return np.array([anchor.distances(weights, near_zero) for anchor in anchors])

    def _overshoots(self, anchors: list[Anchor], weights: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            bounds = 1 / np.abs((weights @ self._form.coercivity.T).min(axis=1))
        for anchor in anchors:
            bounds = np.fmin(bounds, anchor.bounds(weights))
        inverse_norms = np.array([anchor.inverse_norm for anchor in anchors])
        return bounds / inverse_norms[self._distances(anchors, weights).argmin(axis=0)]

    @property
    def _allowed_overshoot(self) -> float:
        return _FIRST_OVERSHOOT * self._leniency**self._constant_count

    def _pool_if_that_is_enough(self) -> None:
        """Pool the parts if the first anchor then needs no more constants, and is no worse."""
        (separate,) = self.anchors
        pooled = self._anchor(separate.weights, separate.inverse_norm, is_pooled=True)

        def is_enough() -> bool:
            worst = self._overshoots([pooled], self._probe_weights).max()
            worst_if_separate = self._overshoots([separate], self._probe_weights).max()
            return bool(worst <= min(self._allowed_overshoot, worst_if_separate))

        if self._communicator.from_root(is_enough):
            self._is_pooled = True
            self.anchors = [pooled]

    def _next_task(self) -> _Task | None:
        """None if no probe overshoots too far."""
        overshoots = np.where(self._is_open, self._overshoots(self.anchors, self._probe_weights), 0)
        probe = int(overshoots.argmax())
        if overshoots[probe] <= self._allowed_overshoot:
            return None
        weights = self._probe_weights[probe]
        distances = self._distances(self.anchors, weights[None])[:, 0]
        nearest = int(distances.argmin())
        if np.isfinite(distances[nearest]):
            pool = self.anchors[nearest].heaviest_pool(weights)
            if not self.anchors[nearest].is_computed[pool]:
                return _Task(probe, nearest, pool)
        return _Task(probe, nearest, pool=None)

    def _computed(self, norm: InverseNorm) -> float | None:
        """None if A is singular there, or nearly so."""
        self._constant_count += 1
        try:
            return self._norms.bound(norm)
        except (ConvergenceError, InputError) as error:
            self.failure = str(error)
            return None

    def _recipe(self, name: str, weights: Floats) -> InverseNorm:
        """For ‖Ā⁻¹‖, under a key with this name."""
        key = norm_key(f"beam {name}" if self._of_beams else name, weights)
        return InverseNorm(key, partial(_anchor_inverse, weights, self._of_beams))

    def _add_anchor(self, weights: Floats) -> None:
        self._tries += 1
        self._is_open[(self._probe_weights == weights).all(axis=1)] = False
        inverse_norm = self._computed(self._recipe("inverse", weights))
        if inverse_norm is not None:
            self.anchors.append(self._anchor(weights, inverse_norm, self._is_pooled))

    def _anchor(self, weights: Floats, inverse_norm: float, is_pooled: bool) -> Anchor:
        """A pooled part's factor is its weight at the anchor, or its largest if that is 0."""
        if is_pooled:
            factors = np.where(weights > 0, weights, self._largest_weights)
            pools = np.where(self._part_varies, factors, 0)[None]
        else:
            pools = np.eye(len(weights))[self._part_varies]
        return Anchor.with_free_constants(self._form, weights, inverse_norm, pools, is_pooled)

    def _compute_pool(self, anchor: Anchor, pool: int) -> None:
        """Lower a pool's constant by Lanczos."""
        factors = anchor.pools[pool]
        members = np.flatnonzero(factors)
        name = "all" if self._is_pooled else str(members[0])
        # In a thick medium a part removes most of the adjoint solution, but not of its error. So
        # the solves must be tighter, by about the root of the part's magnitude times C₀.
        magnitudes = np.maximum(anchor.weights, self._largest_weights) * self._form.part_norms
        thickness = max(1, anchor.inverse_norm * magnitudes[members].max())
        computed = self._computed(
            replace(
                self._recipe(name, anchor.weights),
                tolerance=SOLVE_TOLERANCE / thickness**0.5,
                inner=partial(_pooled_parts, factors, self._of_beams),
            )
        )
        anchor.is_computed[pool] = True
        if computed is not None:
            anchor.pool_norms[pool] = min(anchor.pool_norms[pool], computed)
