"""The transport problem as the reduction sees it: affine terms that act on flat vectors.

Every field of the problem is expanded as a sum of terms θ(parameters) · shape(position): exactly
where its expression separates, and else by empirical interpolation. The operator, the load and the
outputs are linear in the fields, and so become sums of terms too.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np

from rbrte_mpi.affine.direction_blocks import DirectionBlock, DirectionBlocks
from rbrte_mpi.affine.energy import energy_forms
from rbrte_mpi.affine.envelope import Envelope
from rbrte_mpi.affine.equations import AdjointEquation, EquationParts, PrimalEquation
from rbrte_mpi.affine.terms import AffineOperator, load_terms
from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field, FieldTerm
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.full_order.model import TransportModel, open_copy
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.node_store import NodeStore
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression
from rbrte_mpi.reduction.protocol import (
    EnergyForms,
    Inverse,
    Operator,
    OutputTerms,
    SolvedState,
    Zone,
)
from rbrte_mpi.solvers.refinement import OUTPUT_ACCURACY
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.outputs import OutputSet

T = TypeVar("T")

# Magnitudes must lie between this and its inverse. A factorisation squares its entries, down to
# their round-off, and (1e-135 · 1e-16)² is just within the range of a double.
_EXTREME = 1e135
_MAGNITUDE_PROBES = 32  # Few will do, as only the order of magnitude matters.
# Lanczos starts from uniform numbers less this. Their mean of 0.1 gives the start a part along the
# smooth, positive mode that is usually the weakest of A, and their spread a part along all others.
_START_SHIFT = 0.4


class AffineTransport:
    """A transport problem that follows all the protocols of `reduction.protocol`.

    They describe its members. Construction is collective. With a `team_pool` of several teams,
    `copy` is the same problem on this rank's team; `open_affine` sets both up. Beyond the protocols
    it has:

    interpolation    for each field that had to be interpolated, its "terms" and its "error"
    operator_kinds   for each operator term, what it stands for
    operator, loads  the terms themselves
    """

    def __init__(
        self,
        model: TransportModel,
        team_pool: TeamPool | None = None,
        copy: "AffineTransport | None" = None,
    ) -> None:
        """Expand the fields: first those of the equation, and then those of the outputs."""
        self._model = model
        self._space = model.space
        self._team_pool = team_pool
        self._copy = copy
        self.communicator = model.space.communicator
        self.teams = 1 if team_pool is None else team_pool.count
        # Whether a team has all the ranks that one solve can use well.
        team_size = self.communicator.size // self.teams
        self._teams_are_full = team_size >= ProblemSize.of(model.problem).efficient_ranks
        self.teams_for_vectors = self.teams if self._teams_are_full else 1
        self.keep = NodeStore(self.communicator).keep
        self.solver_error = model.solver.error_limit
        self.output_error = OUTPUT_ACCURACY if self.solver_error else 0.0
        self.measure_thetas: Sequence[Expression] = [
            theta for theta, _ in model.discrete_problem.stretches.classes()
        ]

        self.interpolation: dict[str, dict[str, float]] = {}
        expand = cache(self._expand)  # A field may enter the operator and an output alike.
        with blaming(model.problem.origin):
            self.operator = AffineOperator(model.discrete_problem, expand)
            load_thetas, self.loads = load_terms(model.discrete_problem, expand)
        self.operator_thetas: Sequence[Expression] = [term.theta for term in self.operator.terms]
        self.operator_kinds = [term.kind for term in self.operator.terms]
        self.operator_norms: Floats = self.operator.norms
        self.load_thetas: Sequence[Expression] = load_thetas
        self._require_moderate_magnitudes()
        # These cost the whole model its bound. An interpolated output loses only its own.
        self._interpolated_in_equation = list(self.interpolation)

        with blaming(model.problem.origin):
            terms_by_output = [output.terms(expand) for output in model.outputs]
            self._outputs = OutputSet(model.space, terms_by_output)
        self.output_terms = self._output_terms()
        self.term_error = max(
            (report["error"] for report in self.interpolation.values()), default=0.0
        )
        if self.interpolation and model.problem.advice:
            warn(f"{model.problem.advice[0]}, and the model needs no interpolation and has a bound")

    def _expand(self, field: Field) -> list[FieldTerm]:
        """The field's affine terms. If it is interpolated, that is noted in `interpolation`."""
        training = self._model.problem.file.training
        expansion = field.affine(
            self.communicator, training.interpolation_tolerance, training.max_interpolation_terms
        )
        if expansion.interpolation is None:
            return expansion.terms

        self.interpolation[field.key] = expansion.interpolation
        count = expansion.interpolation["terms"]
        error = expansion.interpolation["error"]
        if error > training.interpolation_tolerance:
            if count >= training.max_interpolation_terms:
                remedy = "Raise training.max_interpolation_terms, narrow the ranges"
            else:
                remedy = "Narrow the ranges"
            warn(
                f"{field.key}: interpolation with {count} terms has a relative error of "
                f"{error:.1e}, above training.interpolation_tolerance. {remedy}, or "
                "give a moving shape a smooth edge."
            )
        return expansion.terms

    def _output_terms(self) -> OutputTerms:
        outputs = self._outputs
        names = tuple(output.name for output in self._model.outputs)
        is_exact = np.array([f"output '{name}'" not in self.interpolation for name in names])
        has_offsets = any(offset != ZERO for offset in outputs.offsets)
        return OutputTerms(
            names=names,
            owners=outputs.owners,
            thetas=outputs.thetas,
            norms=outputs.readout.norms,
            is_exact=is_exact,
            offsets=outputs.offsets if has_offsets else (),
        )

    def _largest_entry(self, load: Load) -> float:
        parts = [part for part in (load.source, *load.inflows.values()) if part is not None]
        return self.communicator.max(max(np.abs(part).max(initial=0) for part in parts))

    def _largest_values(self, thetas: Sequence[Expression]) -> Floats:
        """About the largest |θ| in the ranges, for each θ."""
        box = self._model.problem.box
        values = tabulate(thetas, box.names, box.probes(_MAGNITUDE_PROBES))
        return np.nanmax(np.abs(values), axis=0, initial=0)

    def _require_moderate_magnitudes(self) -> None:
        """Refuse loads, operators or solutions whose squares would leave the range of a double."""
        load_entries = [self._largest_entry(load) for load in self.loads]
        load_thetas = self._largest_values(self.load_thetas)
        operator_thetas = self._largest_values(self.operator_thetas)
        with np.errstate(all="ignore"):
            largest_load = (load_thetas * load_entries).max(initial=0)
            largest_term = (operator_thetas * self.operator_norms).max()
            flux = largest_load / largest_term
        for magnitude in (*load_entries, largest_load, flux, *self.operator_norms, largest_term):
            if magnitude > _EXTREME or 0 < magnitude < 1 / _EXTREME:
                raise InputError(
                    f"{self._model.problem.origin}: a source, flux or cross section of about "
                    f"{magnitude:.0e} would overflow or underflow in training; use other units"
                )

    # For the snapshots and the greedy loops.

    @cached_property
    def _equation_parts(self) -> EquationParts:
        zoning = Zoning(self.operator, self._model.discrete_problem.stretches)
        blocks = DirectionBlocks(self._space, zoning)
        return EquationParts(
            self._model, self.operator, self.loads, self._outputs, zoning, blocks, self.keep
        )

    @cached_property
    def primal(self) -> PrimalEquation:
        return PrimalEquation(self._equation_parts)

    @cached_property
    def adjoint(self) -> AdjointEquation:
        return AdjointEquation(self._equation_parts)

    @property
    def zones(self) -> Sequence[Zone]:
        return self._equation_parts.zoning.zones

    def row_blocks(self, most_rows: float) -> Sequence[DirectionBlock]:
        return self._equation_parts.blocks.of_at_most(most_rows)

    def share(
        self,
        jobs: Sequence[Callable[["AffineTransport"], T]],
        receive: Callable[[T], T] | None = None,
    ) -> list[T]:
        """Run the jobs on the teams' copies; but a lone job on all ranks, if it gains from them."""
        is_for_all_ranks = len(jobs) == 1 and not self._teams_are_full
        if self._team_pool is None or self._copy is None or is_for_all_ranks:
            return [receive(job(self)) if receive else job(self) for job in jobs]
        return self._team_pool.map([partial(job, self._copy) for job in jobs], receive)

    # For the checks of the estimates.

    def true_outputs(self, point: Floats) -> tuple[SolvedState, Floats]:
        solution = self._model.solve_for_outputs(point)
        state = self._model.solver.state_layout().flatten(solution.solved.state)
        return SolvedState(state), solution.values

    # For the certificate.

    @property
    def no_bound_reason(self) -> str:
        """Why there can be no bound, as far as that is known before any solve; else empty."""
        if self._interpolated_in_equation:
            return (
                f"{self._interpolated_in_equation[0]} is interpolated, as it does not separate "
                "into functions of the parameters and of position, and that error is only sampled"
            )
        if self.operator.streaming_varies:
            # Anchors and boxes both need streaming to be fixed. That leaves the bound 1 / σ_a.
            forms = self.energy_forms()
            if forms is None or not forms.diffuse.coercivity.any(axis=1).all():
                return (
                    "with sizes as parameters in 2D or 3D, a bound needs absorption everywhere, no "
                    "fission, and with groups no beam and materials that are enough alike"
                )
        return ""

    def random_vector(self) -> Floats:
        """Each direction has a seed of its own, so it does not matter which rank holds it."""
        space = self._space
        vector = np.empty(space.shape)
        for row, direction in enumerate(range(space.rows.start, space.rows.stop)):
            np.random.default_rng(direction).random(out=vector[row])
            vector[row] -= _START_SHIFT
        return vector.ravel()

    def inverse(self, thetas: Floats) -> Inverse:
        return self._model.solver.inverse(self.operator.medium(self._space, thetas))

    @cached_property
    def _energy_forms(self) -> EnergyForms | None:
        return energy_forms(self.operator, self._model.problem.box, self._model.solver)

    def energy_forms(self) -> EnergyForms | None:
        return self._energy_forms

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope(self.operator)

    def envelope(self, spreads: Floats) -> tuple[Operator, Operator] | None:
        """None where streaming varies, as it couples neighbouring cells and so is not local."""
        if self.operator.streaming_varies:
            return None
        left = self._envelope.operator(spreads, is_right=False)
        right = self._envelope.operator(spreads, is_right=True)
        return left, right


@contextmanager
def open_affine(model: TransportModel, teams: int) -> Iterator[AffineTransport]:
    """The affine model, with its solves shared among so many teams of its ranks. Collective."""
    with (
        closing(TeamPool(model.space.communicator, teams)) as team_pool,
        open_copy(model, team_pool) as team_model,
    ):
        copy = None
        if teams > 1:
            # The model on all ranks gives the same warnings, and once is enough.
            with team_pool.team.failing_together(), warnings.catch_warnings(action="ignore"):
                copy = AffineTransport(team_model)
        yield AffineTransport(model, team_pool, copy)
