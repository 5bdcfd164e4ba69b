"""A coefficient on the mesh: its moments at one parameter, or its affine terms."""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.interpolation import interpolate
from rbrte_mpi.discretization.sampling import Sampling
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.admissibility import require_usable
from rbrte_mpi.problem.expressions.affine import MAX_TERMS, separate
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression, substitute
from rbrte_mpi.problem.problem import Problem


@dataclass(frozen=True)
class FieldTerm:
    theta: Expression
    moments: Floats
    shape: Expression | None  # None for a term of an interpolation.


@dataclass(frozen=True)
class AffineField:
    terms: list[FieldTerm]
    interpolation: dict[str, float] | None = None  # Its `terms` and `error`, unless it is exact.


class Field:
    """An expression with the sampling that integrates it. `key` names it in messages."""

    def __init__(
        self, problem: Problem, key: str, expression: Expression, sampling: Sampling
    ) -> None:
        self.key = key
        self.expression = expression
        self.sampling = sampling
        self.is_constant = expression.names.isdisjoint(problem.box.names)
        self._problem = problem
        self._kept: Floats | None = None

    def _project(
        self, expression: Expression, parameters: dict[str, float], signed: bool
    ) -> Floats:
        variables = {**parameters, **self.sampling.places}
        values = evaluate(expression, variables)
        scale = 0.0
        if not signed and values.min(initial=0) < 0:  # Total minus scattering may round below 0.
            scale = float(np.nanmax(evaluate(self._problem.fields["scattering"], variables)))
        with blaming(f"{self._problem.origin}: {self.key}"):
            require_usable(values, variables, signed, scale)
        return self.sampling.project(values)

    def moments(self, point: Floats) -> Floats:
        """The true field at one parameter point."""
        if self._kept is not None:
            return self._kept
        signed = self.key not in ("scattering", "absorption")
        moments = self._project(self.expression, self._problem.box.named(point), signed)
        self._kept = moments if self.is_constant else None
        return moments

    def affine(self, team: Team) -> AffineField:
        """Exact terms for what separates, and interpolated ones for the rest. Collective."""
        problem, training = self._problem, self._problem.file.training
        split = separate(self.expression, frozenset(problem.box.names))
        if len(split.terms) > MAX_TERMS:
            raise InputError(
                f"{problem.origin}: {self.key}: has {len(split.terms)} affine terms, "
                f"and the limit is {MAX_TERMS}"
            )
        terms = [FieldTerm(t, self._project(shape, {}, True), shape) for t, shape in split.terms]
        if split.rest == ZERO:
            return AffineField(terms)
        limits = training.interpolation_tolerance, training.max_interpolation_terms
        with blaming(f"{problem.origin}: {self.key}"):
            found = team.from_root(
                lambda: interpolate(split.rest, self.sampling, problem.box, *limits)
            )
        if found.points:
            named = map(problem.box.named, found.samples)
            snapshots = np.array([self._project(split.rest, sample, True) for sample in named])
            lagrange = np.linalg.solve(found.matrix, snapshots.reshape(len(snapshots), -1))
            for place, moments in zip(found.points, lagrange.reshape(snapshots.shape), strict=True):
                terms.append(FieldTerm(substitute(split.rest, place), moments, None))
        # Also without a term: a part that was zero on every sample need not be zero everywhere.
        return AffineField(terms, {"terms": len(found.points), "error": found.error})
