"""The transport problem as the reduction sees it: affine terms acting on flat vectors."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import AffineField, Field
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.problem.expressions.affine import DistinctThetas
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE, Expression
from rbrte_mpi.reduction.protocol import Inverse, Operator, OutputTerms
from rbrte_mpi.solvers.settling import SETTLED
from rbrte_mpi.training.energy import TransportEnergy, energy_form
from rbrte_mpi.training.equations import AdjointEquation, AffineOperator, DirectEquation
from rbrte_mpi.training.full_model import TransportModel
from rbrte_mpi.training.zones import Zoning
from rbrte_mpi.transport.medium import CrossSection, Load
from rbrte_mpi.transport.outputs import Functional, Output, Readout
from rbrte_mpi.transport.streaming import streaming_norm

_EXTREME = 1e135


class AffineTransport:
    """Follows `reduction.protocol.FullModel`. Term 0 streams; then come scattering and absorption.

    `interpolation` reports the terms and the error of each field that had to be interpolated.
    Construction is collective.
    """

    def __init__(self, model: TransportModel) -> None:
        self._model = model
        self._space = space = model.space
        self.team = space.team
        self.size = int(np.prod(space.shape))
        self.interpolation: dict[str, dict[str, float]] = {}

        self._sections = {
            kind: self._expand(model.fields[kind]) for kind in ("scattering", "absorption")
        }
        terms = [(kind, term) for kind, affine in self._sections.items() for term in affine.terms]
        self._operator = AffineOperator(
            space, [(kind, CrossSection(space.mesh, term.moments)) for kind, term in terms]
        )
        self.operator_thetas: Sequence[Expression] = [ONE, *(term.theta for _, term in terms)]
        self.operator_kinds = ["streaming", *(kind for kind, _ in terms)]
        sections = (section.norm_bound() for _, section in self._operator.collisions)
        self.operator_norms: Floats = np.array([streaming_norm(space.mesh), *sections])
        self.solver_error = model.solver.error_limit
        self.output_error = SETTLED if self.solver_error else 0.0
        self.load_thetas, self._loads = self._load_terms()
        self.angular_loads = sum(bool(load.inflows) for load in self._loads)
        self._require_moderate()
        self.inexactness = ""
        for key in list(self.interpolation)[:1]:
            self.inexactness = (
                f"{key} is interpolated, as it does not separate into functions of the parameters "
                "and of position, and that error is only sampled"
            )

        outputs = [
            (k, *term) for k, x in enumerate(model.outputs) for term in self._output_terms(x)
        ]
        owners, thetas, functionals = zip(*outputs, strict=True)
        self._readout = Readout(space, functionals)
        names = tuple(output.name for output in model.outputs)
        is_exact = np.array([f"output '{name}'" not in self.interpolation for name in names])
        self.output_terms = OutputTerms(
            names, np.array(owners), thetas, self._readout.norms, is_exact
        )

    def _require_moderate(self) -> None:
        """A factorisation squares its entries, down to their round-off."""
        box, factors = self._model.problem.box, []
        probes = box.probes(32)
        for load in self._loads:
            data = [x for x in (load.source, *load.inflows.values()) if x is not None]
            factors.append(self.team.max(max(np.abs(x).max(initial=0) for x in data)))
        loads = np.nanmax(np.abs(tabulate(self.load_thetas, box.names, probes)), axis=0, initial=0)
        terms = np.nanmax(
            np.abs(tabulate(self.operator_thetas, box.names, probes)), axis=0, initial=0
        )
        with np.errstate(all="ignore"):
            strongest, thickest = (
                (loads * factors).max(initial=0),
                (terms * self.operator_norms).max(),
            )
            sizes = np.array(
                [*factors, strongest, strongest / thickest, *self.operator_norms, thickest]
            )
        for size in sizes[(sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME))][:1]:
            raise InputError(
                f"{self._model.problem.origin}: a source, flux or cross section of about "
                f"{size:.0e} would overflow or underflow in training; use other units"
            )

    def _expand(self, field: Field) -> AffineField:
        problem, training = self._model.problem, self._model.problem.file.training
        with blaming(problem.origin):
            affine = field.affine(
                self.team, training.interpolation_tolerance, training.max_interpolation_terms
            )
        if affine.interpolation is not None:
            self.interpolation[field.key] = affine.interpolation
            count, error = affine.interpolation["terms"], affine.interpolation["error"]
            if error > training.interpolation_tolerance:
                warn(
                    f"{field.key}: interpolation with {count} terms has a relative error of "
                    f"{error:.1e}, above training.interpolation_tolerance. Raise "
                    "training.max_interpolation_terms, narrow the ranges, or give a moving shape "
                    "a smooth edge."
                )
        return affine

    def _load_terms(self) -> tuple[Sequence[Expression], list[Load]]:
        """Sources and inflows that share a θ become one term."""
        distinct = DistinctThetas()
        pieces: dict[int, dict[int | None, Floats]] = {}
        for side, field in [(None, self._model.fields["source"]), *self._model.inflows.items()]:
            for term in self._expand(field).terms:
                index, factor = distinct.find(term.theta)
                by_side = pieces.setdefault(index, {})
                by_side[side] = by_side.get(side, 0) + factor * term.moments
        rows = self._space.rows
        return distinct.thetas, [
            Load(piece.get(None), {side: t[rows] for side, t in piece.items() if side is not None})
            for piece in pieces.values()
        ]

    def _output_terms(self, output: Output) -> list[tuple[Expression, Functional]]:
        problem = self._model.problem
        if output.field is None or output.field.is_constant:
            with blaming(problem.origin):
                return [(ONE, output.at(problem.box.centre))]
        if output.kind == "mean":
            raise InputError(
                f"{problem.origin}: output '{output.name}': a reduced model cannot take the mean "
                'over a region that moves with the parameters. Use boxes, or kind = "integral".'
            )
        terms = [
            (term.theta, output.integral(term.moments)) for term in self._expand(output.field).terms
        ]
        return terms or [(ONE, Functional())]

    @cached_property
    def _zoning(self) -> Zoning:
        terms = enumerate(zip(self.operator_thetas[1:], self._operator.collisions, strict=True), 1)
        varying = {q: collision for q, (theta, collision) in terms if theta.names}
        return Zoning(self._space, len(self.operator_thetas), varying)

    @cached_property
    def direct(self) -> DirectEquation:
        return DirectEquation(self._model, self._operator, self._zoning, self._loads)

    @cached_property
    def adjoint(self) -> AdjointEquation:
        return AdjointEquation(
            self._model, self._operator, self._zoning, self.output_terms, self._readout
        )

    def outputs(self, vector: Floats) -> tuple[Floats, Floats]:
        return self._readout.values(vector)

    def true_outputs(self, point: Floats) -> tuple[Floats, Floats]:
        reading = self._model.solve_for_outputs(point)
        return reading.solved.flux.ravel(), reading.values

    def weigh(self, vector: Floats, power: float) -> Floats:
        return self._space.unweighted(vector, power)

    def profile(self, vector: Floats) -> Floats:
        flux = vector.reshape(self._space.shape)
        sizes = np.sqrt(self.team.sum(np.einsum("dck,dck->c", flux, flux)))
        return self._space.mesh.largest_around(sizes)

    def random_vector(self) -> Floats:
        space = self._space
        vector = np.empty(space.shape)
        for row, direction in enumerate(range(space.rows.start, space.rows.stop)):
            vector[row] = np.random.default_rng(direction).random(space.shape[1:]) - 0.4
        return vector.ravel()

    def inverse(self, thetas: Floats) -> Inverse:
        return self._model.solver.inverse(self._operator.medium(thetas))

    def energy_form(self) -> TransportEnergy | None:
        return energy_form(self._model, self._sections)

    def envelope(self, spreads: Floats) -> tuple[Operator, Operator]:
        """Both are the root of Σ Δ_q |A_q|, with each coefficient at its largest in the cell."""
        space, sizes = (
            self._space,
            {kind: np.zeros(self._space.mesh.cells) for kind in self._sections},
        )
        for (kind, section), spread in zip(self._operator.collisions, spreads[1:], strict=True):
            sizes[kind] += spread * np.abs(section.extremes()).max(axis=0)
        on_mean, on_rest = np.sqrt(sizes["absorption"]), np.sqrt(sum(sizes.values()))

        def root(vector: Floats) -> Floats:
            flux = vector.reshape(space.shape)
            mean = space.root_weights[:, None, None] * space.direction_sum(flux)
            return (on_rest[:, None] * (flux - mean) + on_mean[:, None] * mean).ravel()

        return root, root
