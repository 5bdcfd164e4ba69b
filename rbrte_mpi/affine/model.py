"""The transport problem as the reduction sees it: affine terms acting on flat vectors."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache, cached_property, partial
from typing import TypeVar

import numpy as np

from rbrte_mpi.affine.energy import TransportEnergy, energy_form
from rbrte_mpi.affine.envelope import Envelope
from rbrte_mpi.affine.equations import AdjointEquation, PrimalEquation
from rbrte_mpi.affine.terms import AffineOperator, load_terms
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field, FieldTerm
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.full_order.model import TransportModel, open_copy
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression
from rbrte_mpi.reduction.protocol import FullModel, Inverse, Operator, OutputTerms, SolvedState
from rbrte_mpi.solvers.refinement import OUTPUT_ACCURACY
from rbrte_mpi.transport.outputs import OutputSet
from rbrte_mpi.transport.tally import Tally

_EXTREME = 1e135


T = TypeVar("T")


class AffineTransport:
    """Follows `reduction.protocol.FullModel`. Construction is collective.

    `interpolation` reports the terms and the error of each field that had to be interpolated.
    With a `team_pool` of several teams, `copy` is the same problem on this rank's team.
    """

    def __init__(
        self,
        model: TransportModel,
        team_pool: TeamPool | None = None,
        copy: "AffineTransport | None" = None,
    ) -> None:
        self._model, self._space, self.communicator = model, model.space, model.space.communicator
        self._team_pool, self._copy, self.teams = (
            team_pool,
            copy,
            team_pool.count if team_pool else 1,
        )
        self.size = math.prod(model.space.shape)
        self.interpolation: dict[str, dict[str, float]] = {}
        expand = cache(self._expand)
        with blaming(model.problem.origin):
            self._operator = AffineOperator(model.discrete_problem, expand)
            thetas, self._loads = load_terms(model.discrete_problem, expand)
        self.operator_thetas: Sequence[Expression] = [term.theta for term in self._operator.terms]
        self.operator_kinds = [term.kind for term in self._operator.terms]
        self.operator_norms: Floats = self._operator.norms
        self.measure_thetas: Sequence[Expression] = [
            theta for theta, _ in model.discrete_problem.stretches.classes()
        ]
        self.solver_error = model.solver.error_limit
        self.output_error = OUTPUT_ACCURACY if self.solver_error else 0.0
        self.load_thetas: Sequence[Expression] = thetas
        self.angular_loads = sum(bool(load.inflows) for load in self._loads)
        self._require_moderate()
        self.inexactness = ""
        for key in list(self.interpolation)[:1]:
            self.inexactness = (
                f"{key} is interpolated, as it does not separate into functions of the parameters "
                "and of position, and that error is only sampled"
            )
        with blaming(model.problem.origin):
            self._outputs = found = OutputSet(
                model.space, [output.terms(expand) for output in model.outputs]
            )
        self.term_error = max((x["error"] for x in self.interpolation.values()), default=0.0)
        names = tuple(output.name for output in model.outputs)
        is_exact = np.array([f"output '{name}'" not in self.interpolation for name in names])
        offsets = found.offsets if any(x != ZERO for x in found.offsets) else ()
        self.output_terms = OutputTerms(
            names, found.owners, found.thetas, found.readout.norms, is_exact, offsets
        )
        for advice in model.problem.advice[:1] if self.interpolation else ():
            warn(f"{advice}, and the model needs no interpolation and has a bound")

    def _require_moderate(self) -> None:
        """A factorisation squares its entries, down to their round-off."""
        box, factors = self._model.problem.box, []
        probes = box.probes(32)
        for load in self._loads:
            data = [x for x in (load.source, *load.inflows.values()) if x is not None]
            factors.append(self.communicator.max(max(np.abs(x).max(initial=0) for x in data)))
        loads = np.nanmax(np.abs(tabulate(self.load_thetas, box.names, probes)), axis=0, initial=0)
        terms = np.nanmax(
            np.abs(tabulate(self.operator_thetas, box.names, probes)), axis=0, initial=0
        )
        with np.errstate(all="ignore"):
            strongest = (loads * factors).max(initial=0)
            thickest = (terms * self.operator_norms).max()
            sizes = np.array(
                [*factors, strongest, strongest / thickest, *self.operator_norms, thickest]
            )
        for size in sizes[(sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME))][:1]:
            raise InputError(
                f"{self._model.problem.origin}: a source, flux or cross section of about "
                f"{size:.0e} would overflow or underflow in training; use other units"
            )

    def _expand(self, field: Field) -> list[FieldTerm]:
        training = self._model.problem.file.training
        affine = field.affine(
            self.communicator, training.interpolation_tolerance, training.max_interpolation_terms
        )
        if affine.interpolation is not None:
            self.interpolation[field.key] = affine.interpolation
            count, error = affine.interpolation["terms"], affine.interpolation["error"]
            if error > training.interpolation_tolerance:
                is_full = count >= training.max_interpolation_terms
                first = "Raise training.max_interpolation_terms, narrow" if is_full else "Narrow"
                warn(
                    f"{field.key}: interpolation with {count} terms has a relative error of "
                    f"{error:.1e}, above training.interpolation_tolerance. {first} the ranges, or "
                    "give a moving shape a smooth edge."
                )
        return affine.terms

    @cached_property
    def primal(self) -> PrimalEquation:
        return PrimalEquation(self._model, self._operator, self._loads)

    @cached_property
    def adjoint(self) -> AdjointEquation:
        return AdjointEquation(self._model, self._operator, self._outputs)

    def share(self, jobs: Sequence[Callable[[FullModel], T]]) -> list[T]:
        pays_alone = (
            len(jobs) == 1
            and self.communicator.size <= ProblemSize.of(self._model.problem).efficient_ranks
        )
        if self._team_pool is None or self._copy is None or pays_alone:
            return [job(self) for job in jobs]
        return self._team_pool.map([partial(job, self._copy) for job in jobs])

    def outputs(self, vector: Floats) -> tuple[Floats, Floats]:
        readout = self._outputs.readout
        return readout.values(Tally.of(self._space, readout.planes, vector))

    def true_outputs(self, point: Floats) -> tuple[SolvedState, Floats]:
        reading = self._model.solve_for_outputs(point)
        return SolvedState(
            self._model.solver.state_layout().joined(reading.solved.state)
        ), reading.values

    def weigh(self, vector: Floats, power: float) -> Floats:
        return self._space.unweighted(vector, power)

    def profile(self, vector: Floats) -> Floats:
        flux = self._space.by_group(vector)
        sizes = np.sqrt(self.communicator.sum(np.einsum("dgck,dgck->c", flux, flux)))
        return self._space.mesh.largest_around(sizes)

    def random_vector(self) -> Floats:
        space = self._space
        vector = np.empty(space.shape)
        for row, direction in enumerate(range(space.rows.start, space.rows.stop)):
            vector[row] = np.random.default_rng(direction).random(space.shape[1:]) - 0.4
        return vector.ravel()

    def inverse(self, thetas: Floats) -> Inverse:
        return self._model.solver.inverse(self._operator.medium(self._space, thetas))

    @cached_property
    def _energy_form(self) -> TransportEnergy | None:
        return energy_form(self._operator, self._model.problem.box, self._model.solver)

    def energy_form(self) -> TransportEnergy | None:
        return self._energy_form

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope(self._operator)

    def envelope(self, spreads: Floats) -> tuple[Operator, Operator] | None:
        if self._operator.streaming_varies:
            return None
        return self._envelope.operator(spreads, False), self._envelope.operator(spreads, True)

    @property
    def no_bound_reason(self) -> str:
        """As far as that is known before any solve."""
        form = self.energy_form() if self._operator.streaming_varies else None
        if self._operator.streaming_varies and (
            form is None or not form.coercivity.any(axis=1).all()
        ):
            return self.inexactness or (
                "with sizes as parameters in 2D or 3D, a bound needs one group, and absorption "
                "everywhere"
            )
        return self.inexactness


@contextmanager
def open_affine(model: TransportModel, teams: int) -> Iterator[AffineTransport]:
    """With so many teams for its solves. Collective."""
    with (
        closing(TeamPool(model.space.communicator, teams)) as team_pool,
        open_copy(model, team_pool) as own,
    ):
        copy = None
        if teams > 1:
            with team_pool.team.failing_together(), warnings.catch_warnings(action="ignore"):
                copy = AffineTransport(own)
        yield AffineTransport(model, team_pool, copy)
