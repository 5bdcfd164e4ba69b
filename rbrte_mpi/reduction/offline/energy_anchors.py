"""Choose the anchors of the bound by energy, and compute their constants.

The operator is A₀ = D + Σ w_p L_p R_p, as in `protocol.EnergyForm`. An anchor is one set of weights
w̄, with the operator Ā. From C₀ = ‖Ā⁻¹‖ and C_p = ‖Ā⁻¹ L_p‖, docs/error-bound.md proves that

    ‖A₀⁻¹‖ ≤ ¼ (K + √(K² + 4 C₀))²,    K² = Σ_p (w_p − w̄_p)² C_p² / w_p.

That holds at any weights, but grows loose far from the anchor. So anchors are added greedily, each
at the probe point where the bound is loosest.
"""

from functools import partial

import numpy as np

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

# These two trade the certificate's cost against its sharpness; the bound is true in any case.
_MOST_ANCHORS = 16  # Twice as many where the parts are pooled, as each then has only two constants.
_TOO_LOOSE = 3.0  # A bound this many times its anchor's own C₀ calls for another anchor.
# More varying parts than this share one constant, so that the cost does not grow with them.
_MOST_SEPARATE_PARTS = 4
# A weight that falls to this share of its largest may well reach 0 between two probes.
_NEAR_ZERO = 0.01
# Stands for the largest weight of a part that varies, but is 0 at every probe.
_TINY_WEIGHT = 1e-30


def _form_of(model: CertifiableModel) -> EnergyForm:
    form = model.energy_form()
    assert form is not None  # Each copy of a model has a form if the model has.
    return form


def _anchor_inverse(anchor: Floats, model: CertifiableModel) -> Inverse:
    return _form_of(model).inverse(anchor)


def _pooled_parts(factors: Floats, model: CertifiableModel) -> Operator:
    return _form_of(model).combination(factors)


class EnergyAnchors:
    """The search for anchors among probe points, whose θ's are (probes, operator terms).

    The first probe is the centre of the ranges. After `bound`, `failure` tells the last error that
    kept an anchor's constants from being computed, if there was one.
    """

    def __init__(
        self, full: CertifiableModel, form: EnergyForm, norms: InverseNorms, probe_thetas: Floats
    ) -> None:
        self._communicator = full.communicator
        self._form = form
        self._norms = norms
        self._probe_weights = np.maximum(part_weights(form.weights, probe_thetas), 0)
        # A weight that is constant in the box may still vary for a point outside of it. So it is
        # the θ's expressions that say which parts vary, and not the probes.
        term_varies = np.array([bool(theta.names) for theta in full.operator_thetas])
        self._part_varies = (form.weights[:, term_varies] != 0).any(axis=1)
        self._largest_weights = np.maximum(self._probe_weights.max(axis=0), _TINY_WEIGHT)
        self._is_pooled = np.count_nonzero(self._part_varies) > _MOST_SEPARATE_PARTS
        self.failure = ""

    def bound(self) -> EnergyBound:
        """The bound from all anchors. Without any, it has only the coercivity. Collective."""
        form = self._form
        anchors, constants = self._search() if form.has_fixed_streaming else ([], [])
        one_way_norms = None
        one_way_parts = None
        if form.one_way_norms.any():
            one_way_norms = form.one_way_norms
            if np.isfinite(form.one_way_parts).all():
                one_way_parts = form.one_way_parts
        part_count = len(form.weights)
        return EnergyBound(
            form.weights,
            form.coercivity,
            np.reshape(anchors, (len(anchors), part_count)),
            np.reshape(constants, (len(anchors), 1 + part_count)),
            self._is_pooled,
            one_way_norms,
            one_way_parts,
        )

    def _first_anchors(self) -> list[Floats]:
        """The centre; and the lowest weights too, if any of them comes near to 0.

        K is infinite where a weight is 0, unless the anchor's is 0 too. From a weight of 0, the
        bound holds at all others.
        """
        weights = self._probe_weights
        anchors = [weights[0]]
        lowest = weights.min(axis=0)
        vanishes = (lowest <= _NEAR_ZERO * weights.max(axis=0)) & weights.any(axis=0)
        if vanishes.any():
            anchors.append(np.where(vanishes, 0, lowest))
        return anchors

    def _loosest_probe(self, looseness: Floats) -> int | None:
        """None if no probe needs an anchor. One rank decides, so that all agree."""
        return self._communicator.from_root(
            lambda: int(looseness.argmax()) if looseness.max() > _TOO_LOOSE else None
        )

    def _search(self) -> tuple[list[Floats], list[Floats]]:
        """The anchors' weights, and the constants of each.

        A probe's looseness is its bound over the C₀ of the anchor that gave it, for the best
        anchor.
        """
        weights = self._probe_weights
        with np.errstate(divide="ignore"):
            coercive_bounds = 1 / (weights @ self._form.coercivity.T).min(axis=1)
        looseness = np.full(len(weights), np.inf)
        pending = self._first_anchors()
        anchors: list[Floats] = []
        all_constants: list[Floats] = []

        for _ in range(2 * _MOST_ANCHORS if self._is_pooled else _MOST_ANCHORS):
            if pending:
                anchor = pending.pop(0)
            else:
                probe = self._loosest_probe(looseness)
                if probe is None:
                    break
                anchor = weights[probe]
            looseness[(weights == anchor).all(axis=1)] = 0  # Not to be tried again, come what may.
            try:
                constants = self._constants(anchor)
            except (ConvergenceError, InputError) as error:  # A is singular there, or nearly so.
                self.failure = str(error)
                if not anchors:
                    break  # If the centre fails, the rest is not worth trying.
                continue
            anchors.append(anchor)
            all_constants.append(constants)
            new_anchor = EnergyAnchor.from_rows(anchor, constants)
            anchored_bounds = new_anchor.factors(weights, self._is_pooled)
            bounds = np.minimum(anchored_bounds, coercive_bounds)
            looseness = np.minimum(looseness, bounds / new_anchor.inverse_norm)
        return anchors, all_constants

    def _pools(self, anchor: Floats) -> Floats:
        """(pools, parts): the factors a_p of the parts that share a constant, and 0 for the others.

        Each varying part is a pool of its own, unless there are too many. They then form one pool,
        in which each counts with its weight at the anchor, or with its largest if that is 0.
        """
        if not self._is_pooled:
            return np.eye(len(anchor))[self._part_varies]
        factors = np.where(anchor > 0, anchor, self._largest_weights)
        return np.where(self._part_varies, factors, 0)[None]

    def _constants(self, anchor: Floats) -> Floats:
        """C₀, and then each part's C_p, which is 0 for a constant part.

        A pool has the norm C = ‖Ā⁻¹ (Σ a_p L_p L_pᵀ)^½‖, and its parts have C_p = C / √a_p.
        """
        inverse = partial(_anchor_inverse, anchor)
        inverse_norm = self._norms.bound(InverseNorm(norm_key("inverse", anchor), inverse))

        part_magnitudes = np.maximum(anchor, self._largest_weights) * self._form.part_norms
        pools = self._pools(anchor)
        recipes = []
        for pool in pools:
            members = np.flatnonzero(pool)
            name = str(members[0]) if len(members) == 1 else "all"
            # In a thick medium a part removes most of the adjoint solution, but not of its error.
            # So the solves must be tighter, by about the root of the part's magnitude times C₀.
            thickness = max(1, inverse_norm * part_magnitudes[members].max())
            recipe = InverseNorm(
                key=norm_key(name, anchor),
                inverse=inverse,
                tolerance=SOLVE_TOLERANCE / thickness**0.5,
                inner=partial(_pooled_parts, pool),
            )
            recipes.append(recipe)

        part_constants = np.zeros(len(anchor))
        for pool, pool_norm in zip(pools, self._norms.bounds(recipes), strict=True):
            is_member = pool > 0
            part_constants[is_member] = pool_norm / np.sqrt(pool[is_member])
        return np.append(inverse_norm, part_constants)
