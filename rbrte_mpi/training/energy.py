"""The collision operator as a sum of positive semidefinite parts with non-negative weights.

The error bound needs this form. A cross section that is written in it is taken as it stands.
Otherwise each term θ s with θ in [low, high] is rewritten as

    θ s = (θ - low) s⁺ + (high - θ) s⁻ + (low s⁺ - high s⁻),

and the last brackets join the constant term, which must then be non-negative.
"""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import AffineField
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.protocol import Inverse, Operator
from rbrte_mpi.training.full_model import TransportModel
from rbrte_mpi.transport.medium import CrossSection, Medium

# How far past its range a shifted θ is anchored: the further, the better the bound at the ends.
_MARGINS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.0)
_MOST_ROWS = 256  # Of the table of least absorptions.


@dataclass(frozen=True)
class _Part:
    """The moments of a non-negative shape, with the weight offset + slope · θ_term."""

    shape: Floats
    offset: float = 1.0
    slope: float = 0.0
    term: int = 0


def _sign(values: Floats) -> int:
    """1 or -1 where the values have one sign, round-off aside, and otherwise 0."""
    noise = 1e-14 * np.abs(values).max()
    return 1 if values.min() >= -noise else -1 if values.max() <= noise else 0


def _split_by_sign(mesh: Mesh, moments: Floats) -> tuple[Floats, Floats]:
    """s⁺ and s⁻, whose blocks are positive semidefinite and whose difference is s."""
    least, largest = CrossSection(mesh, moments).extremes()
    noise = 1e-14 * np.maximum(-least, largest)
    below = np.where((largest <= noise)[:, None], -moments, 0)
    is_mixed = (least < -noise) & (largest > noise)
    below[is_mixed, 0] = -least[is_mixed]
    return moments + below, below


def _attempt(
    mesh: Mesh,
    shapes: list[tuple[Floats, Floats]],
    thetas: Floats,
    is_constant: list[bool],
    shifted: list[bool],
    margin: float,
) -> list[_Part] | None:
    parts, constant, size = [], np.zeros_like(shapes[0][0]), 0.0
    for term, ((above, below), theta) in enumerate(zip(shapes, thetas.T, strict=True)):
        if not shifted[term]:
            parts.append(_Part(above + below, 0, -1 if below.any() else 1, term))
            continue
        width = np.ptp(theta)
        low, high = theta.min() - margin * width, theta.max() + margin * width
        constant += low * above - high * below
        size = max(size, np.abs(theta).max() * (above + below).max())
        if not is_constant[term]:
            parts += [_Part(above, -low, 1, term), _Part(below, high, -1, term)]
    if CrossSection(mesh, constant).extremes()[0].min() < -1e-14 * size:
        return None
    return [*parts, _Part(np.where(constant[:, :1] > 0, constant, 0))]


def _nonnegative_parts(mesh: Mesh, box: ParameterBox, affine: AffineField) -> list[_Part] | None:
    shapes = [_split_by_sign(mesh, term.moments) for term in affine.terms]
    if not shapes:
        return []
    expressions = [term.theta for term in affine.terms]
    thetas = tabulate(expressions, box.names, box.probes(4096))
    is_mixed = [
        bool((above.any() and _sign(theta) != 1) or (below.any() and _sign(theta) != -1))
        for (above, below), theta in zip(shapes, thetas.T, strict=True)
    ]
    is_constant = [theta == ONE for theta in expressions]
    choices = [is_mixed] if not any(is_mixed) else []
    choices += [np.logical_or(is_mixed, is_constant).tolist(), [True] * len(shapes)]
    for shifted in choices:
        for margin in _MARGINS:
            if (parts := _attempt(mesh, shapes, thetas, is_constant, shifted, margin)) is not None:
                return [part for part in parts if part.shape.any()]
    return None


def _least_values(sections: list[CrossSection]) -> Floats:
    """Rows of lower bounds on the sections, such that one of the rows holds in every cell."""
    if not sections:
        return np.zeros((1, 0))
    rows = np.unique(np.maximum([section.extremes()[0] for section in sections], 0).T, axis=0)
    rows = np.minimum.reduceat(rows, np.arange(0, len(rows), 1 + len(rows) // _MOST_ROWS))
    rows = np.unique(rows, axis=0)
    return np.array([row for row in rows if (rows <= row).all(axis=1).sum() == 1])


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
            self._sections.append(CrossSection(model.space.mesh, part.shape))
        self.part_norms: Floats = np.array([section.norm_bound() for section in self._sections])
        least = _least_values(self._sections[len(parts["scattering"]) :])
        self.coercivity: Floats = np.hstack(
            [np.zeros((len(least), len(parts["scattering"]))), least]
        )

    def _medium(self, factors: Floats) -> Medium:
        collisions = list(zip(self._kinds, self._sections, strict=True))
        return Medium.combining(self._model.space.mesh, collisions, factors)

    def combination(self, factors: Floats) -> Operator:
        medium = self._medium(factors)
        return lambda vector: medium.collide(self._model.space, vector).ravel()

    def inverse(self, weights: Floats) -> Inverse:
        return self._model.solver.inverse(self._medium(weights))


def energy_form(model: TransportModel, sections: dict[str, AffineField]) -> TransportEnergy | None:
    """The form for these affine cross sections, if one can be found."""
    parts, first_terms, terms = {}, {}, 1
    for kind, affine in sections.items():
        found = _nonnegative_parts(model.space.mesh, model.problem.box, affine)
        if found is None:
            return None
        parts[kind], first_terms[kind] = found, terms
        terms += len(affine.terms)
    return TransportEnergy(model, parts, first_terms, terms)
