"""The collision operator as a sum of positive semidefinite parts with non-negative weights.

The error bound needs this form. A cross section that is written in it is taken as it stands.
Otherwise each term θ s with θ in [low, high] is rewritten as

    θ s = (θ - low) s⁺ + (high - θ) s⁻ + (low s⁺ - high s⁻),

and the last brackets join the constant term, which must then be non-negative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import AffineField, Field
from rbrte_mpi.problem.expressions.evaluation import evaluate, tabulate
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.training.full_model import TransportModel
from rbrte_mpi.transport.medium import CrossSection, Load, Medium, cross_section_sizes

# How far past its range a shifted θ is anchored: the further, the better the bound at the ends.
_MARGINS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.0)
_BLOCKS = 16  # Per axis, in each of which the least absorption is taken.


@dataclass(frozen=True)
class _Part:
    """A non-negative shape at the sampling points, with the weight offset + slope · θ_term."""

    shape: Floats
    offset: float = 1.0
    slope: float = 0.0
    term: int = 0


def _sign(values: Floats) -> int:
    """1 or -1 where the values have one sign, round-off aside, and otherwise 0."""
    noise = 1e-14 * np.abs(values).max()
    return 1 if values.min() >= -noise else -1 if values.max() <= noise else 0


def _attempt(
    shapes: list[Floats],
    thetas: Floats,
    is_constant: list[bool],
    shifted: list[bool],
    margin: float,
) -> list[_Part] | None:
    parts, constant, size = [], np.zeros_like(shapes[0]), 0.0
    for term, (shape, theta) in enumerate(zip(shapes, thetas.T, strict=True)):
        if not shifted[term]:
            sign = _sign(shape)
            parts.append(_Part(np.maximum(sign * shape, 0), 0, sign, term))
            continue
        width = np.ptp(theta)
        low, high = theta.min() - margin * width, theta.max() + margin * width
        above, below = np.maximum(shape, 0), np.maximum(-shape, 0)
        constant += low * above - high * below
        size = max(size, np.abs(theta).max() * np.abs(shape).max())
        if not is_constant[term]:
            parts += [_Part(above, -low, 1, term), _Part(below, high, -1, term)]
    if constant.min() < -1e-14 * size:
        return None
    return [*parts, _Part(np.maximum(constant, 0))]


def _nonnegative_parts(problem: Problem, field: Field, affine: AffineField) -> list[_Part] | None:
    sampling = field.sampling
    shapes = [
        np.broadcast_to(evaluate(term.shape, sampling.places), sampling.shape)
        for term in affine.terms
        if term.shape is not None
    ]
    if not shapes:
        return []
    expressions = [term.theta for term in affine.terms]
    thetas = tabulate(expressions, problem.box.names, problem.box.probes(4096))
    is_mixed = [_sign(s) * _sign(t) != 1 for s, t in zip(shapes, thetas.T, strict=True)]
    is_constant = [theta == ONE for theta in expressions]
    choices = [is_mixed] if not any(is_mixed) else []
    choices += [np.logical_or(is_mixed, is_constant).tolist(), [True] * len(shapes)]
    for shifted in choices:
        for margin in _MARGINS:
            if (parts := _attempt(shapes, thetas, is_constant, shifted, margin)) is not None:
                return [part for part in parts if part.shape.any()]
    return None


def _least_values(problem: Problem, field: Field, parts: list[_Part]) -> Floats:
    """Rows of lower bounds on the parts' shapes, such that one of the rows holds at every point."""
    if not parts:
        return np.zeros((1, 0))
    places, shape = field.sampling.places, field.sampling.shape
    owners = 0 if problem.regions_move else evaluate(problem.owner, places)
    labels = np.broadcast_to(owners, shape).astype(int)
    for index, length in zip(np.indices(shape, sparse=True), shape, strict=True):
        labels = labels * _BLOCKS + index * _BLOCKS // length
    rows = np.full((len(parts), labels.max() + 1), np.inf)
    for least, part in zip(rows, parts, strict=True):
        np.minimum.at(least, labels.ravel(), part.shape.ravel())
    distinct = np.unique(rows.T[np.isfinite(rows[0])], axis=0)
    return np.array([row for row in distinct if (distinct <= row).all(axis=1).sum() == 1])


class TransportEnergy:
    """Follows `reduction.protocol.EnergyForm`. Scattering parts come before absorption parts."""

    def __init__(
        self,
        model: TransportModel,
        parts: dict[str, list[_Part]],
        first_terms: dict[str, int],
        terms: int,
    ) -> None:
        self._model = model
        self._kinds = [kind for kind in parts for _ in parts[kind]]
        self._sections = []
        self.weights: Floats = np.zeros((len(self._kinds), terms))
        for row, kind, part in zip(
            self.weights, self._kinds, (p for k in parts for p in parts[k]), strict=True
        ):
            row[0] = part.offset  # The streaming term's θ is 1.
            row[first_terms[kind] + part.term] += part.slope
            moments = model.fields[kind].sampling.project(part.shape)
            self._sections.append(CrossSection(model.space.mesh, moments))
        self.part_norms: Floats = np.array([section.norm_bound() for section in self._sections])
        least = _least_values(model.problem, model.fields["absorption"], parts["absorption"])
        self.coercivity: Floats = np.hstack(
            [np.zeros((len(least), len(parts["scattering"]))), least]
        )

    def apply(self, part: int, vector: Floats) -> Floats:
        return self._sections[part].collide(self._kinds[part], self._model.space, vector)

    def random_vector(self) -> Floats:
        space = self._model.space
        vector = np.empty(space.shape)
        for row, direction in enumerate(range(space.rows.start, space.rows.stop)):
            vector[row] = np.random.default_rng(direction).random(space.shape[1:]) - 0.4
        return vector.ravel()

    def inverse(self, weights: Floats) -> Callable[[Floats, float, bool], Floats]:
        model, space = self._model, self._model.space
        shape = space.mesh.cells, math.prod(cross_section_sizes(space.mesh))
        moments = {"scattering": np.zeros(shape), "absorption": np.zeros(shape)}
        for kind, weight, section in zip(self._kinds, weights, self._sections, strict=True):
            moments[kind] += weight * section.moments
        model.solver.prepare(Medium(*(CrossSection(space.mesh, m) for m in moments.values())))

        def solve(vector: Floats, tolerance: float, adjoint: bool) -> Floats:
            load = Load(angular=vector.reshape(space.shape))
            return model.solver.solve(load, tolerance=tolerance, adjoint=adjoint).flux.ravel()

        return solve


def energy_form(model: TransportModel, sections: dict[str, AffineField]) -> TransportEnergy | str:
    """The form for these affine cross sections, or the reason why there is none."""
    parts, first_terms, terms = {}, {}, 1
    for kind, affine in sections.items():
        found = _nonnegative_parts(model.problem, model.fields[kind], affine)
        if found is None:
            return (
                f"the {kind} cross section has no form as a sum of non-negative terms, each a "
                "function of the parameters times a function of position, that could be found"
            )
        parts[kind], first_terms[kind] = found, terms
        terms += len(affine.terms)
    return TransportEnergy(model, parts, first_terms, terms)
