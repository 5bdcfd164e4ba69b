"""Choose the anchors of the bound by energy, and compute their constants.

The operator is A = D + Σ w_p L_p R_p, as in `protocol.EnergyForm`. An anchor is one set of weights
w̄, with the operator Ā. From C₀ = ‖Ā⁻¹‖ and C_p = ‖Ā⁻¹ L_p‖, docs/error-bound.md proves that

    ‖A⁻¹‖ ≤ ¼ (K + √(K² + 4 C₀))²,    K² = Σ_p (w_p − w̄_p)² C_p² / w_p.

That holds at any weights, but grows loose far from the anchor. Only C₀ takes Lanczos at first, as
it gives bounds on the C_p for free. Then, at the probe point where the bound is loosest, the C_p
that matters most is computed, or else that point becomes an anchor. The more constants there are,
the more the next must gain.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, InputError
from rbrte_mpi.reduction.offline.inverse_norms import (
    SOLVE_TOLERANCE,
    InverseNorm,
    InverseNorms,
    norm_key,
)
from rbrte_mpi.reduction.online.certificate import EnergyAnchor, EnergyBound, part_weights
from rbrte_mpi.reduction.protocol import CertifiableModel, EnergyForm, Inverse, Operator

# These trade the certificate's cost against its sharpness; the bound is true in any case.
_MOST_ANCHORS = 32
_TOO_LOOSE = 2.5  # At first, a bound this many times its anchor's own C₀ calls for more work.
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


@dataclass
class _Anchor:
    """An anchor during the search. A *pool* is some parts that share a constant."""

    weights: Floats  # (parts,)
    inverse_norm: float  # C₀
    pools: Floats  # (pools, parts): the factors a_p of each pool's parts, and 0 for the others.
    pool_norms: Floats  # (pools,): at least C = ‖Ā⁻¹ (Σ a_p L_p L_pᵀ)^½‖.
    is_computed: NDArray[np.bool_]  # (pools,): whether Lanczos has been tried on that.

    @property
    def constants(self) -> Floats:
        """C₀, and then each part's C_p = C / √a_p, which is 0 for a constant part."""
        factors = self.pools.sum(axis=0)
        part_norms = self.pool_norms @ (self.pools > 0)
        return np.append(self.inverse_norm, part_norms / np.sqrt(np.where(factors, factors, 1)))

    def bounds(self, weights: Floats, is_pooled: bool) -> Floats:
        return EnergyAnchor.from_rows(self.weights, self.constants).factors(weights, is_pooled)


class EnergyAnchors:
    """The search for anchors among probe points, whose θ's are (probes, operator terms).

    With each constant that is computed, the bound may be `leniency` times looser. After `bound`,
    `failure` tells the last error that kept a constant from being computed, if there was one.
    """

    def __init__(
        self,
        full: CertifiableModel,
        norms: InverseNorms,
        probe_thetas: Floats,
        leniency: float,
        of_beams: bool = False,
    ) -> None:
        self._leniency = leniency
        self._too_loose = _TOO_LOOSE
        self._communicator = full.communicator
        self._of_beams = of_beams
        self._form = form = _form_of(full, of_beams)
        self._norms = norms
        self._probe_weights = np.maximum(part_weights(form.weights, probe_thetas), 0)
        # A weight that is constant in the box may still vary for a point outside of it. So it is
        # the θ's expressions that say which parts vary, and not the probes.
        term_varies = np.array([bool(theta.names) for theta in full.operator_thetas])
        self._part_varies = (form.weights[:, term_varies] != 0).any(axis=1)
        self._largest_weights = np.maximum(self._probe_weights.max(axis=0), _TINY_WEIGHT)
        self._is_pooled = np.count_nonzero(self._part_varies) > _MOST_SEPARATE_PARTS
        with np.errstate(divide="ignore"):
            self._coercive_bounds = 1 / np.abs(
                (self._probe_weights @ form.coercivity.T).min(axis=1)
            )
        self.failure = ""

    def bound(self) -> EnergyBound:
        """The bound from all anchors. Without any, it has only the coercivity. Collective."""
        form = self._form
        anchors = self._search() if form.has_fixed_streaming else []
        part_count = len(form.weights)
        return EnergyBound(
            form.weights,
            form.coercivity,
            np.reshape([anchor.weights for anchor in anchors], (len(anchors), part_count)),
            np.reshape([anchor.constants for anchor in anchors], (len(anchors), 1 + part_count)),
            self._is_pooled,
        )

    def _first_anchors(self) -> list[Floats]:
        """The middle of the weights; and the lowest too, if any of them comes near to 0.

        The bound grows with the ratios of the weights, so the middle is their geometric mean. K is
        infinite where a weight is 0, unless the anchor's is 0 too. From a weight of 0, the bound
        holds at all others.
        """
        weights = self._probe_weights
        lowest = weights.min(axis=0)
        highest = weights.max(axis=0)
        vanishes = (lowest <= _NEAR_ZERO * highest) & (highest > 0)
        middle = np.where(vanishes | (lowest == highest), weights[0], np.sqrt(lowest * highest))
        if not vanishes.any():
            return [middle]
        return [middle, np.where(vanishes, 0, lowest)]

    def _looseness(self, anchors: list[_Anchor]) -> Floats:
        """(anchors, probes): the bound from an anchor or the coercivity, over the anchor's C₀."""
        table = np.empty((len(anchors), len(self._probe_weights)))
        for row, anchor in zip(table, anchors, strict=True):
            bounds = anchor.bounds(self._probe_weights, self._is_pooled)
            row[:] = np.fmin(bounds, self._coercive_bounds) / anchor.inverse_norm
        return table

    def _search(self) -> list[_Anchor]:
        """One rank takes each decision, so that all agree."""
        middle, *pending = self._first_anchors()
        first = self._new_anchor(middle)
        if first is None:
            return []  # If the middle fails, the rest is not worth trying.
        if not self._is_pooled and self._communicator.from_root(lambda: self._pool_serves(first)):
            self._is_pooled = True
            return [self._with_free_constants(middle, first.inverse_norm)]

        anchors = [first]
        is_open = np.ones(len(self._probe_weights), bool)  # No probe becomes an anchor twice.
        tries = 1
        while True:
            task = self._communicator.from_root(lambda: self._next_task(anchors, is_open))
            if task is None:
                return anchors
            probe, anchor, pool = task
            if pool is not None and not pending:
                self._compute_pool(anchors[anchor], pool)
                continue
            if tries == _MOST_ANCHORS:
                return anchors
            tries += 1
            weights = pending.pop() if pending else self._probe_weights[probe]
            is_open[(self._probe_weights == weights).all(axis=1)] = False
            new = self._new_anchor(weights)
            if new is not None:
                anchors.append(new)

    def _pool_serves(self, anchor: _Anchor) -> bool:
        """Whether this anchor's C₀ is enough, if all parts share their free constant."""
        pooled = self._with_free_constants(anchor.weights, anchor.inverse_norm, is_pooled=True)
        bounds = np.fmin(pooled.bounds(self._probe_weights, True), self._coercive_bounds)
        worst = bounds.max() / anchor.inverse_norm
        return bool(worst <= min(self._too_loose, self._looseness([anchor]).max()))

    def _next_task(
        self, anchors: list[_Anchor], is_open: NDArray[np.bool_]
    ) -> tuple[int, int, int | None] | None:
        """The loosest probe, its nearest anchor, and any pool of that which is worth computing.

        That is the one that adds most to K² there. None if no probe is too loose.
        """
        table = self._looseness(anchors)
        looseness = np.where(is_open, table.min(axis=0), 0)
        probe = int(looseness.argmax())
        if looseness[probe] <= self._too_loose:
            return None
        weights = self._probe_weights[probe]
        distances = [self._distance(weights, own.weights) for own in anchors]
        best = int(np.argmin(distances))
        anchor = anchors[best]
        if not np.isfinite(distances[best]):
            return probe, best, None
        changes = ((weights - anchor.weights) * anchor.constants[1:]) ** 2
        by_pool = (anchor.pools > 0) @ (changes / np.where(changes > 0, weights, 1))
        pool = int(by_pool.argmax())
        return probe, best, None if anchor.is_computed[pool] else pool

    def _distance(self, weights: Floats, anchor: Floats) -> float:
        """The largest ratio of two weights, either way. An anchor does not reach down to 0."""
        if ((weights == 0) & (anchor > 0)).any():
            return np.inf
        near_zero = np.where(anchor > 0, 0, _NEAR_ZERO * self._largest_weights)
        ratios = (weights + near_zero) / (anchor + near_zero)
        return float(np.maximum(ratios, 1 / ratios).max(initial=1))

    def _bound(self, norm: InverseNorm) -> float | None:
        """None if A is singular there, or nearly so."""
        self._too_loose *= self._leniency
        try:
            return self._norms.bound(norm)
        except (ConvergenceError, InputError) as error:
            self.failure = str(error)
            return None

    def _recipe(self, name: str, weights: Floats) -> InverseNorm:
        """For ‖Ā⁻¹‖, under a key with this name."""
        key = norm_key(f"beam {name}" if self._of_beams else name, weights)
        return InverseNorm(key, partial(_anchor_inverse, weights, self._of_beams))

    def _new_anchor(self, weights: Floats) -> _Anchor | None:
        inverse_norm = self._bound(self._recipe("inverse", weights))
        return None if inverse_norm is None else self._with_free_constants(weights, inverse_norm)

    def _with_free_constants(
        self, weights: Floats, inverse_norm: float, is_pooled: bool = False
    ) -> _Anchor:
        """An anchor whose pools have the bounds that follow from C₀. See "Free constants".

        Each varying part is a pool of its own, unless they are pooled. Each then counts with its
        weight at the anchor, or with its largest if that is 0.
        """
        if is_pooled or self._is_pooled:
            factors = np.where(weights > 0, weights, self._largest_weights)
            pools = np.where(self._part_varies, factors, 0)[None]
        else:
            pools = np.eye(len(weights))[self._part_varies]
        # ‖Ā⁻¹ L_p‖² is at most C₀² ‖L_p‖². By energy, Σ w̄_p L_p L_pᵀ / κ_p has C² ≤ C₀.
        by_norm = inverse_norm**2 * self._form.part_norms
        by_energy = inverse_norm * self._form.adjoint_factors / np.maximum(weights, _TINY_WEIGHT)
        uses_energy = (weights > 0) & (by_energy < by_norm)
        squares = (pools * np.where(uses_energy, by_energy, 0)).max(axis=1, initial=0)
        squares += pools @ np.where(uses_energy, 0, by_norm)
        return _Anchor(weights, inverse_norm, pools, np.sqrt(squares), np.zeros(len(pools), bool))

    def _compute_pool(self, anchor: _Anchor, pool: int) -> None:
        """Lower a pool's constant by Lanczos."""
        factors = anchor.pools[pool]
        members = np.flatnonzero(factors)
        name = "all" if self._is_pooled else str(members[0])
        # In a thick medium a part removes most of the adjoint solution, but not of its error. So
        # the solves must be tighter, by about the root of the part's magnitude times C₀.
        magnitudes = np.maximum(anchor.weights, self._largest_weights) * self._form.part_norms
        thickness = max(1, anchor.inverse_norm * magnitudes[members].max())
        computed = self._bound(
            replace(
                self._recipe(name, anchor.weights),
                tolerance=SOLVE_TOLERANCE / thickness**0.5,
                inner=partial(_pooled_parts, factors, self._of_beams),
            )
        )
        anchor.is_computed[pool] = True
        if computed is not None:
            anchor.pool_norms[pool] = min(anchor.pool_norms[pool], computed)
