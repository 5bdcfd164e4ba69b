"""Choose the anchors of a certificate, and compute their constants with adjoint solves."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, InputError
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.certificate import Certificate, anchored_factors, part_weights
from rbrte_mpi.reduction.lanczos import largest_eigenvalue
from rbrte_mpi.reduction.protocol import EnergyForm, FullModel, Inverse

MAX_ANCHORS = 16
_POOR = 3.0  # A bound this many times its anchor's own C₀ calls for another anchor.
_NEAR_ZERO = 0.01  # A weight this far below its largest may reach 0 between two probes.
_SOLVE_TOLERANCE = 1e-5
_MARGIN = 1.02  # On each eigenvalue: a thousand times the error that the loose solves leave.


def _probes(box: ParameterBox) -> Floats:
    """The centre first. Half of them crowd to the ends, where a wide range changes fastest."""
    fractions = np.random.default_rng(1).random((1024, len(box)))
    near_ends = np.where(
        fractions < 0.75, 1e-5 ** (fractions / 0.75), 1 - 1e-3 ** (4 * fractions - 3)
    )
    return np.vstack([box.probes(256), box.from_unit(near_ends)])


class StabilityAnalysis:
    """`known` holds each finished eigenvalue and its residual, so that a stopped run loses little.

    `before_step` is called before each Lanczos step, and may raise to stop. `after_eigenvalue` is
    called when `known` has grown. All methods are collective.
    """

    def __init__(
        self,
        full: FullModel,
        form: EnergyForm,
        known: dict[str, tuple[float, float]],
        before_step: Callable[[], None],
        after_eigenvalue: Callable[[], None],
    ) -> None:
        self._full, self._form, self._known = full, form, known
        self._before_step, self._after_eigenvalue = before_step, after_eigenvalue
        self._start = cache(form.random_vector)

    def _constant(
        self, anchor: Floats, inverse: Callable[[], Inverse], part: int | None, tolerance: float
    ) -> float:
        """‖A⁻¹ P^½‖ for a part P, or ‖A⁻¹‖ for None."""

        def operator(vector: Floats) -> Floats:
            self._before_step()
            adjoint = inverse()(vector, tolerance, True)
            return inverse()(
                adjoint if part is None else self._form.apply(part, adjoint), tolerance, False
            )

        key = f"{'inverse' if part is None else part} at {' '.join(f'{w:.12g}' for w in anchor)}"
        if key not in self._known:
            self._known[key] = largest_eigenvalue(self._full.team, operator, self._start())
            self._after_eigenvalue()
        return (_MARGIN * sum(self._known[key])) ** 0.5

    def _constants(self, anchor: Floats, varying: Floats) -> Floats:
        inverse = cache(partial(self._form.inverse, anchor))
        constants = np.zeros(1 + len(anchor))
        constants[0] = self._constant(anchor, inverse, None, _SOLVE_TOLERANCE)
        for part in np.flatnonzero(varying):
            # In a thick medium the part removes most of the adjoint, but not of its error.
            scale = max(anchor[part], varying[part]) * self._form.part_norms[part]
            tolerance = _SOLVE_TOLERANCE / max(1, constants[0] * scale) ** 0.5
            constants[1 + part] = self._constant(anchor, inverse, int(part), tolerance)
        return constants

    def certificate(self, box: ParameterBox) -> Certificate | str:
        """The certificate, or the reason why there is none."""
        form, team = self._form, self._full.team
        values = part_weights(
            form.weights, tabulate(self._full.operator_thetas, box.names, _probes(box))
        )
        values = np.maximum(values, 0)
        # A weight that is constant in the box may still vary for a parameter outside of it.
        is_varying = np.array([bool(theta.names) for theta in self._full.operator_thetas])
        varying = (form.weights[:, is_varying] != 0).any(axis=1) * np.maximum(
            values.max(axis=0), 1e-300
        )
        candidates = [values[0]]
        # From a weight of 0 the bound holds at all others, while the reverse is not true.
        lowest = values.min(axis=0)
        if (vanishing := (lowest <= _NEAR_ZERO * values.max(axis=0)) & values.any(axis=0)).any():
            candidates.append(np.where(vanishing, 0, lowest))

        anchors: list[Floats] = []
        constants, reason = [], ""
        looseness = np.full(len(values), np.inf)
        for _ in range(MAX_ANCHORS):
            if not candidates:
                worst = team.from_root(
                    lambda: int(looseness.argmax()) if looseness.max() > _POOR else None
                )
                if worst is None:
                    break
                candidates.append(values[worst])
            anchor = candidates.pop(0)
            looseness[(values == anchor).all(axis=1)] = 0
            try:
                constants.append(self._constants(anchor, varying))
            except (ConvergenceError, InputError) as error:  # A is singular there, or nearly so.
                reason = f"its stability constants could not be computed: {error}"
                if not anchors:
                    break
                continue
            anchors.append(anchor)
            factors = anchored_factors(values, anchor, constants[-1])
            np.minimum(looseness, factors / constants[-1][0], out=looseness)
        if not anchors and not (values @ form.coercivity.T).min() > 0:
            return reason
        parts = len(form.weights)
        return Certificate(
            form.weights,
            form.coercivity,
            np.reshape(anchors, (len(anchors), parts)),
            np.reshape(constants, (len(anchors), 1 + parts)),
            self._full.operator_norms(),
            self._full.solver_error,
        )
