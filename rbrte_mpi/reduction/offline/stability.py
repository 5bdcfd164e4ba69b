"""Choose the anchors of a certificate, and compute their constants with adjoint solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, CriticalError, InputError
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.offline.lanczos import largest_eigenvalue
from rbrte_mpi.reduction.online.certificate import (
    BoxBound,
    Certificate,
    EnergyBound,
    anchored_factors,
    part_weights,
)
from rbrte_mpi.reduction.protocol import EnergyForm, FullModel, Inverse, Operator

MAX_ANCHORS = 16  # Twice as many where each has only two constants.
_POOR = 3.0  # A bound this many times its anchor's own C₀ calls for another anchor.
_NEAR_ZERO = 0.01  # A weight this far below its largest may reach 0 between two probes.
_MOST_SEPARATE_PARTS = 4  # More share one constant, so that the cost does not grow with them.
_GOOD_GAMMA = 0.8
_SOLVE_TOLERANCE = 1e-5
_MARGIN = 1.02  # On each eigenvalue: a thousand times the error that the loose solves leave.


def _probe_fractions(dimension: int) -> Floats:
    """Points of the unit cube that crowd to its ends, where a wide range changes fastest."""
    fractions = np.random.default_rng(1).random((1024, dimension))
    return np.where(fractions < 0.75, 1e-5 ** (fractions / 0.75), 1 - 1e-3 ** (4 * fractions - 3))


def _label(what: object, *arrays: Floats) -> str:
    return f"{what} at {' '.join(f'{x:.12g}' for x in np.concatenate(arrays))}"


def _unchanged(vector: Floats) -> Floats:
    return vector


@dataclass(frozen=True)
class _Norm:
    """‖outer^½ A⁻¹ inner^½‖. The parts are made on whichever copy of the model takes the job."""

    key: str
    inverse: Callable[[FullModel], Inverse]
    tolerance: float = _SOLVE_TOLERANCE
    sides: Callable[[FullModel], tuple[Operator, Operator | None]] = lambda _: (_unchanged, None)


def _form(model: FullModel) -> EnergyForm:
    form = model.energy_form()
    assert form is not None
    return form


def _envelope(
    spreads: Floats, left: bool, right: bool, model: FullModel
) -> tuple[Operator, Operator | None]:
    envelope = model.envelope(spreads)
    assert envelope is not None
    return envelope[0] if left else _unchanged, envelope[1] if right else None


class StabilityAnalysis:
    """`known` holds each finished eigenvalue and its residual, so that a stopped run loses little.

    `before_step` is called before each Lanczos step, and may raise to stop. `after_eigenvalue` is
    called when `known` has grown. All methods are collective.
    """

    def __init__(
        self,
        full: FullModel,
        box: ParameterBox,
        known: dict[str, tuple[float, float]],
        before_step: Callable[[], None],
        after_eigenvalue: Callable[[], None],
    ) -> None:
        self._full, self._box, self._known = full, box, known
        self._before_step, self._after_eigenvalue = before_step, after_eigenvalue
        self._prepared: tuple[Any, Any, Any] = None, None, None
        self._reason = "its terms are not of a kind for which a bound is known"
        self._probes = np.vstack([box.probes(256), box.from_unit(_probe_fractions(len(box)))])

    def _thetas(self, points: Floats) -> Floats:
        return tabulate(self._full.operator_thetas, self._box.names, points)

    def _eigenvalue(self, norm: _Norm, model: FullModel) -> tuple[float, float]:
        if self._prepared[:2] != (norm.inverse, model):
            self._prepared = norm.inverse, model, norm.inverse(model)
        inverse, (inner, outer) = self._prepared[2], norm.sides(model)

        def operator(vector: Floats) -> Floats:
            if model is self._full:
                self._before_step()
            return inverse(inner(inverse(vector, norm.tolerance, True)), norm.tolerance, False)

        return largest_eigenvalue(model.communicator, operator, model.random_vector(), outer)

    def _norms(self, *norms: _Norm) -> list[float]:
        missing = [norm for norm in norms if norm.key not in self._known]
        for batch in batches(len(missing), self._full.teams):
            self._before_step()
            found = self._full.share([partial(self._eigenvalue, norm) for norm in missing[batch]])
            self._known |= {
                norm.key: pair for norm, pair in zip(missing[batch], found, strict=True)
            }
            self._after_eigenvalue()
        return [(_MARGIN * sum(self._known[norm.key])) ** 0.5 for norm in norms]

    def _energy_constants(self, form: EnergyForm, anchor: Floats, varying: Floats) -> Floats:
        """`varying` is each part's largest weight, or 0 if that is constant."""
        own = _Norm(_label("inverse", anchor), lambda model: _form(model).inverse(anchor))
        constants = np.append(self._norms(own), np.zeros(len(anchor)))
        pools = np.eye(len(anchor))[varying > 0]
        if len(pools) > _MOST_SEPARATE_PARTS:
            pools = np.where(anchor > 0, anchor, varying)[None] * (varying > 0)

        def norm_of(pool: Floats) -> _Norm:
            members = np.flatnonzero(pool)
            # In a thick medium a part removes most of the adjoint, but not of its error.
            scale = (np.maximum(anchor, varying) * form.part_norms)[members].max()
            return _Norm(
                _label(members[0] if len(members) == 1 else "all", anchor),
                own.inverse,
                _SOLVE_TOLERANCE / max(1, constants[0] * scale) ** 0.5,
                lambda model: (_form(model).combination(pool), None),
            )

        for pool, norm in zip(pools, self._norms(*map(norm_of, pools)), strict=True):
            constants[1:][pool > 0] = norm / np.sqrt(pool[pool > 0])
        return constants

    def _energy_bound(self, form: EnergyForm) -> EnergyBound:
        values = np.maximum(part_weights(form.weights, self._thetas(self._probes)), 0)
        # A weight that is constant in the box may still vary for a parameter outside of it.
        is_varying = np.array([bool(theta.names) for theta in self._full.operator_thetas])
        varying = (form.weights[:, is_varying] != 0).any(axis=1) * np.maximum(
            values.max(axis=0), 1e-30
        )
        is_pooled = np.count_nonzero(varying) > _MOST_SEPARATE_PARTS
        candidates, lowest = [values[0]], values.min(axis=0)
        # From a weight of 0 the bound holds at all others, while the reverse is not true.
        if (vanishing := (lowest <= _NEAR_ZERO * values.max(axis=0)) & values.any(axis=0)).any():
            candidates.append(np.where(vanishing, 0, lowest))
        with np.errstate(divide="ignore"):
            coercive = 1 / (values @ form.coercivity.T).min(axis=1)

        anchors: list[Floats] = []
        constants, looseness = [], np.full(len(values), np.inf)
        for _ in range(MAX_ANCHORS * (1 + is_pooled) * form.has_fixed_rest):
            if not candidates:
                worst = self._full.communicator.from_root(
                    lambda: int(looseness.argmax()) if looseness.max() > _POOR else None
                )
                if worst is None:
                    break
                candidates.append(values[worst])
            anchor = candidates.pop(0)
            looseness[(values == anchor).all(axis=1)] = 0
            try:
                constants.append(self._energy_constants(form, anchor, varying))
            except (ConvergenceError, InputError) as error:  # A is singular there, or nearly so.
                self._reason = f"its stability constants could not be computed: {error}"
                if not anchors:
                    break
                continue
            anchors.append(anchor)
            factors = np.minimum(
                anchored_factors(values, anchor, constants[-1], is_pooled), coercive
            )
            np.minimum(looseness, factors / constants[-1][0], out=looseness)
        shape = len(anchors), len(form.weights)
        norms = form.one_way_norms if form.one_way_norms.any() else None
        parts = (
            form.one_way_parts
            if norms is not None and np.isfinite(form.one_way_parts).all()
            else None
        )
        table = np.reshape(constants, (shape[0], 1 + shape[1]))
        return EnergyBound(
            form.weights,
            form.coercivity,
            np.reshape(anchors, shape),
            table,
            is_pooled,
            norms,
            parts,
        )

    def _box_constants(self, anchor: Floats, spreads: Floats, is_last: bool) -> list[float] | None:
        """As in `BoxBound`; or only Γ, where the box is to be split. None if it is given up."""
        plain = _Norm(_label("box inverse", anchor), lambda model: model.inverse(anchor))
        (own,) = self._norms(plain)
        tolerance = _SOLVE_TOLERANCE / max(1, own * (spreads * self._full.operator_norms).max())

        def norm(what: str, left: bool, right: bool) -> _Norm:
            return _Norm(
                _label(what, anchor, spreads),
                plain.inverse,
                tolerance,
                partial(_envelope, spreads, left, right),
            )

        (gamma,) = self._norms(norm("gamma", True, True))
        if gamma > _GOOD_GAMMA and not (is_last and gamma < 1):
            return None if is_last else [gamma]
        return [own, *self._norms(norm("left", True, False), norm("right", False, True)), gamma]

    def _extent(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """For a part of the unit cube: θ at its centre, their spreads, and θ at many points."""
        fractions = self._box.to_unit(self._probes[:: 1 + len(self._probes) // 2048])
        fractions = np.vstack(
            [np.full(len(low), 0.5), fractions, self._box.to_unit(self._box.corners())]
        )
        thetas = self._thetas(self._box.from_unit(low + fractions * (high - low), True))
        return thetas[0], 1.001 * np.abs(thetas - thetas[0]).max(axis=0), thetas

    def _halves(self, low: Floats, high: Floats) -> list[tuple[Floats, Floats]]:
        """Across the parameter that accounts for most of the operator's change."""
        middle, axes = (low + high) / 2, np.eye(len(low), dtype=bool)
        lines = [self._extent(np.where(a, low, middle), np.where(a, high, middle)) for a in axes]
        axis = axes[np.argmax([spreads @ self._full.operator_norms for _, spreads, _ in lines])]
        return [(low, np.where(axis, middle, high)), (np.where(axis, middle, low), high)]

    def _box_bound(self, earlier: Certificate, most_tries: int) -> BoxBound | None:
        """Boxes that cover what the earlier certificate does not."""
        pending: list[tuple[Floats, Floats]] = [(np.zeros(len(self._box)), np.ones(len(self._box)))]
        found, tried = [], 0
        while pending:
            low, high = pending.pop(0)
            anchor, spreads, thetas = self._extent(low, high)
            if np.isfinite(earlier.stability(thetas)).all() or not np.isfinite(spreads).all():
                continue
            if self._full.envelope(spreads) is None:
                return None
            tried += 1
            try:
                constants = self._box_constants(
                    anchor, spreads, tried + len(pending) + 2 > most_tries
                )
            except CriticalError as error:
                raise CriticalError(
                    f"at {self._box.describe(self._box.from_unit((low + high) / 2, True))}: {error}"
                ) from error
            except (ConvergenceError, InputError) as error:
                self._reason = f"its stability constants could not be computed: {error}"
                continue
            if constants is None:
                continue
            if len(constants) == 1:
                pending += self._halves(low, high)
            else:
                found.append((anchor, spreads, constants))
        return BoxBound(*map(np.array, zip(*found, strict=True))) if found else None

    def certificate(self, most_boxes: int) -> Certificate | str:
        """The certificate, or the reason why there is none. At most so many boxes are tried."""
        if self._full.no_bound_reason:
            return self._full.no_bound_reason
        form = self._full.energy_form()
        certificate = Certificate(None if form is None else self._energy_bound(form))
        certificate = replace(certificate, boxes=self._box_bound(certificate, most_boxes))
        holds = np.isfinite(certificate.stability(self._thetas(self._probes))).any()
        return certificate if holds else self._reason
