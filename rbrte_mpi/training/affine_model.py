"""The transport problem as the reduction sees it: affine terms acting on flat vectors."""

from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import AffineField, Field
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.problem.expressions.affine import DistinctThetas
from rbrte_mpi.problem.expressions.tree import ONE, Expression
from rbrte_mpi.training.energy import TransportEnergy, energy_form
from rbrte_mpi.training.full_model import TransportModel
from rbrte_mpi.transport.medium import CrossSection, Load
from rbrte_mpi.transport.outputs import Functional, Output
from rbrte_mpi.transport.streaming import Streaming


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
        self._collisions = [(kind, CrossSection(space.mesh, term.moments)) for kind, term in terms]
        self.operator_thetas = [ONE, *(term.theta for _, term in terms)]
        self.operator_kinds = ["streaming", *(kind for kind, _ in terms)]
        self.solver_error = model.solver.error_limit
        self.symmetric = [False] + [True] * len(terms)
        self.load_thetas, self._loads = self._load_terms()
        self._is_interpolated = bool(self.interpolation)

        outputs = [
            (output.name, *term) for output in model.outputs for term in self._output_terms(output)
        ]
        self.output_terms = [(name, theta) for name, theta, _ in outputs]
        self._functionals = [functional for *_, functional in outputs]
        self.output_norms = np.array([functional.norm(space) for functional in self._functionals])
        for index, (name, _) in enumerate(self.output_terms):
            if f"output '{name}'" in self.interpolation:
                self.output_norms[index] = np.nan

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

    def _load_terms(self) -> tuple[list[Expression], list[Load]]:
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
    def _streaming(self) -> Streaming:
        return Streaming(self._space.mesh, self._space.reflecting)

    def operator_norms(self) -> Floats:
        sections = (section.norm_bound() for _, section in self._collisions)
        return np.array([self._streaming.norm_bound(), *sections])

    def apply(self, term: int, vector: Floats, transpose: bool = False) -> Floats:
        if term > 0:
            kind, section = self._collisions[term - 1]
            return section.collide(kind, self._space, vector)
        space = self._space.reversed() if transpose else self._space
        return self._streaming.apply(space.directions, vector.reshape(space.shape)).ravel()

    def load(self, term: int) -> Floats:
        return self._loads[term].vector(self._space).ravel()

    def weigh(self, vector: Floats) -> Floats:
        return self._space.unweighted(vector)

    def outputs(self, vector: Floats) -> Floats:
        rho = self._space.scalar_flux(vector)
        return np.array(
            [functional.value(self._space, vector, rho) for functional in self._functionals]
        )

    def condense(self, vector: Floats) -> Floats:
        return self._model.solver.unknowns.from_flux(vector)

    def solve(self, point: Floats, start: Floats | None) -> tuple[Floats, float, int]:
        solved, _, _ = self._model.solve(point, start)
        return solved.flux.ravel(), solved.error, solved.sweeps

    def energy_form(self) -> TransportEnergy | str:
        if self._is_interpolated:
            return (
                f"{next(iter(self.interpolation))} is interpolated, as it does not separate into "
                "functions of the parameters and of position, and that error is only sampled"
            )
        return energy_form(self._model, self._sections)
