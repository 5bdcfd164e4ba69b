"""The collisions' parts of the energy form, and the coercivity that they give.

A part is P = s(x) C, a non-negative shape times a positive semidefinite transfer matrix, as
assumption 2 of docs/error-bound.md asks. Nothing is assumed of the signs in the data: C is checked
by its eigenvalues, and s is made non-negative by `nonnegative_parts`. What a transfer matrix
scatters out of beams is not symmetric, and is left to `energy_beams`.

With several groups, `energy_groups` says in what sense C is semidefinite.
Nothing here is collective.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbrte_mpi.affine.energy_groups import GroupLosses, group_losses
from rbrte_mpi.affine.nonnegative_parts import Weight, nonnegative_parts
from rbrte_mpi.affine.terms import AffineOperator, TermCollision
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import FieldTerm
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.transfer_matrix import DIFFUSE, FIRST_BEAM, TransferMatrix

# Every prediction multiplies by the table of coercivity, so it may not grow with the mesh. More
# rows would make the bound a little sharper where cross sections vary in space.
_MOST_COERCIVITY_ROWS = 256

# An eigenvalue this small against the largest counts as 0. Scattering conserves particles, so one
# of its eigenvalues is 0 but for round-off.
_EIGENVALUE_ROUND_OFF = 1e-13


class _Losses(NamedTuple):
    """The extreme eigenvalues of a semidefinite transfer matrix."""

    least: Floats  # (1 + beams,): on the diffuse directions, and on each beam.
    largest: float
    of_groups: GroupLosses | None = None  # With several groups. The two above are then its own.


@dataclass(frozen=True)
class CollisionPart:
    """A positive semidefinite part w(μ) s(x) C of the operator."""

    weight: Weight  # Its `term` is an operator term.
    section: CrossSection  # s
    transfer_matrix: TransferMatrix  # C, without the scattering out of beams.
    losses: _Losses  # Those of C.

    def acts_on(self, beams: bool) -> bool:
        """Whether it takes anything from the beams, or else from the diffuse directions."""
        matrix = self.transfer_matrix
        if beams:
            return bool(matrix.total[:, FIRST_BEAM:].any())
        return bool(matrix.total[:, DIFFUSE].any() or matrix.transfer.any())

    def norm_bound(self) -> float:
        """At least ‖s C‖.

        C is of the order of 1 where s is the cross section itself. But a library's material has
        its cross sections in C, and a slab's beam has one over its cosine there. The factor is
        never taken below 1. That is safe, and at worst costs a constant of Lanczos.
        """
        return self.section.norm_bound() * max(1.0, self.losses.largest)


class NumberedCollision(NamedTuple):
    term: int  # The operator term that it belongs to.
    collision: TermCollision


def collisions_by_transfer_matrix(
    operator: AffineOperator,
) -> dict[TransferMatrix, list[NumberedCollision]]:
    """The collisions of all terms. Those with one transfer matrix add up to one cross section."""
    collisions = defaultdict(list)
    for index, term in enumerate(operator.terms):
        for collision in term.collisions:
            collisions[collision.transfer_matrix].append(NumberedCollision(index, collision))
    return collisions


def collision_parts(operator: AffineOperator, box: ParameterBox) -> list[CollisionPart] | None:
    """All collisions as semidefinite parts with non-negative weights, or None if that fails.

    It fails with fission, with a transfer matrix that gives more than it takes of some angular
    distribution, and with a cross section for which `nonnegative_parts` finds no form.
    """
    mesh = operator.space.mesh
    members_of = {}
    for whole, members in collisions_by_transfer_matrix(operator).items():
        if whole.fission.any():
            return None
        without_beams = replace(whole, from_beams=np.zeros_like(whole.from_beams))
        if not without_beams.is_zero:
            members_of[without_beams] = members
    all_losses = _all_losses(operator, list(members_of))

    parts = []
    for (matrix, members), losses in zip(members_of.items(), all_losses, strict=True):
        field_terms = [
            FieldTerm(operator.terms[term].theta, collision.dg_coefficients)
            for term, collision in members
        ]
        shapes = nonnegative_parts(mesh, box, field_terms)
        if losses is None or shapes is None:
            return None

        for dg_coefficients, weight in shapes:
            operator_weight = weight._replace(term=members[weight.term].term)
            section = CrossSection.of(mesh, dg_coefficients)
            parts.append(CollisionPart(operator_weight, section, matrix, losses))
    return parts


def _all_losses(operator: AffineOperator, matrices: list[TransferMatrix]) -> list[_Losses | None]:
    if operator.space.groups == 1 or not matrices:
        return [_losses(operator, matrix) for matrix in matrices]
    found = group_losses(operator, matrices)
    if found is None:
        return [None] * len(matrices)
    return [_Losses(np.array([own.least]), own.norm, own) for own in found]


def _losses(operator: AffineOperator, transfer_matrix: TransferMatrix) -> _Losses | None:
    """One group's extreme eigenvalues, or None if it is not semidefinite."""
    space = operator.space
    harmonics = len(space.orders)
    on_moments = transfer_matrix.on_angular_moments(space, operator.pairs)
    eigenvalues = np.linalg.eigvalsh(on_moments[:harmonics, :harmonics])
    diffuse_total = transfer_matrix.total[0, 0]
    beam_totals = transfer_matrix.total[0, 1:]

    least_diffuse = eigenvalues[0]
    diffuse_directions = space.first_beam
    if harmonics < diffuse_directions:
        # A flux that is orthogonal to all harmonics gets nothing back, and loses the total.
        least_diffuse = min(least_diffuse, diffuse_total)
    least = np.append(least_diffuse, beam_totals)

    largest = max(np.abs(eigenvalues).max(), np.abs(transfer_matrix.total).max())
    noise = _EIGENVALUE_ROUND_OFF * largest
    if least.min() < -noise:
        return None
    return _Losses(least=np.where(least > noise, least, 0), largest=largest)


def coercivity_table(parts: list[CollisionPart], of_beams: bool) -> Floats:
    """A (rows, parts) table such that σ*(μ) = min(table @ w) has Σ w_p (P_p v, v) ≥ σ* ‖v‖².

    See docs/error-bound.md, "Coercivity". The parts couple neither cells, nor beams to other
    directions. So the full table has a row for each cell, for the diffuse flux or else for each
    beam, with the least eigenvalue of each part there. It is then cut down to a few rows.
    """
    if not parts:
        return np.zeros((1, 0))
    kinds = slice(FIRST_BEAM, None) if of_beams else slice(FIRST_BEAM)
    columns = [
        np.outer(part.losses.least[kinds], part.section.extremes()[0]).ravel() for part in parts
    ]
    return _few_lower_rows(np.maximum(np.transpose(columns), 0))


def _few_lower_rows(table: Floats) -> Floats:
    """A few rows, such that each row of `table` is at least one of them in every column."""
    rows = np.unique(table, axis=0)
    # These are sorted, so neighbours are alike, and little is lost by taking their least entries.
    run_length = 1 + len(rows) // _MOST_COERCIVITY_ROWS
    rows = np.minimum.reduceat(rows, np.arange(0, len(rows), run_length))
    rows = np.unique(rows, axis=0)

    # With non-negative weights, a row that lies above another never gives the minimum.
    lowest = []
    for row in rows:
        rows_not_above = np.count_nonzero((rows <= row).all(axis=1))
        if rows_not_above == 1:  # Only itself.
            lowest.append(row)
    return np.array(lowest)
