"""Sparse LU of the whole transport system. Every rank factorises it, so it suits small problems.

Let D take an angular flux to its angular moments, and ρ be the flux's mean in every direction. Then

    A f = streaming f + totals (f - ρ) - Dᵀ transfers D f.

Scattering ties every direction to every other. So where the angular moments are few, they become
extra unknowns φ with the equations φ - D f = 0, and the matrix stays sparse.

The matrix that is factorised must hold total · ρ on both sides, which cancels in a thick medium.
Iterative refinement with the residual of the form above, in extended precision, takes the solution
to its last digit all the same. That lets a reduced basis grow so far before it meets noise.

Unknowns are ordered by direction (or angular moment), group, cell and DG coefficient.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import blas
from scipy.sparse import csr_matrix, identity, kron

from rbrte_mpi.arrays import EPSILON, Floats, Integers
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.solvers.iteration import WORST_FLOOR
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import streaming_matrix
from rbrte_mpi.transport.transfer_matrix import DIFFUSE, FIRST_BEAM, MEAN
from rbrte_mpi.transport.trapping import Trap

_MOST_REFINEMENTS = 40  # Each at least halves the error, so these take it from 1 to 1e-12.
# Added to a singular matrix's diagonal, as a share of each row's largest entry.
_SHIFT = 1e-13
# Other loads may fare worse than the one whose error was seen. Refinement is left out only where
# that error is this many times below the tolerance.
_ROOM_TO_SKIP_REFINEMENT = 1e3
# With at most so many directions times groups in a slab, the band is narrow. SuperLU's padding to
# supernodes then doubles the time.
_NARROW_BAND = 32


@dataclass(frozen=True)
class _KroneckerTerm:
    """A small sparse matrix, on directions or angular moments with their groups, times a field."""

    rows: Integers
    columns: Integers
    values: Floats
    section: CrossSection


def _assemble(terms: Iterable[_KroneckerTerm], size: int) -> csr_matrix:
    """The sum of the terms, as a square matrix of this size.

    Each term touches only the cells of its field, so many thin layers cost no more than one thick.
    """
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for term in terms:
        support = term.section.support
        blocks = term.section.dense_blocks(support)
        basis_size = blocks.shape[1]
        spatial_size = len(term.section.means) * basis_size
        cell, row, column = np.nonzero(blocks)
        first = support[cell] * basis_size
        rows.append(np.add.outer(term.rows * spatial_size, first + row).ravel())
        columns.append(np.add.outer(term.columns * spatial_size, first + column).ravel())
        values.append(np.outer(term.values, blocks[cell, row, column]).ravel())
    places = (np.concatenate(rows), np.concatenate(columns))
    return csr_matrix((np.concatenate(values), places), (size, size))


def _totals_on(medium: Medium, rows: Integers, column: int) -> list[_KroneckerTerm]:
    """Each group's total of one column, on the diagonal of some directions or angular moments."""
    groups = medium.space.groups
    terms = []
    for group in range(groups):
        diagonal = rows * groups + group
        total = medium.total(group, column)
        terms.append(_KroneckerTerm(diagonal, diagonal, np.ones(len(rows)), total))
    return terms


def _transfer_terms(medium: Medium) -> Iterable[_KroneckerTerm]:
    """Each collision's transfers, between angular moments."""
    groups = medium.space.groups
    for section, matrix in medium.collisions:
        blocks = matrix.pair_blocks()
        pair, target_moment, source_moment = np.nonzero(blocks)
        yield _KroneckerTerm(
            target_moment * groups + medium.pairs.targets[pair],
            source_moment * groups + medium.pairs.sources[pair],
            blocks[pair, target_moment, source_moment],
            section,
        )


def _factorised(matrix: scipy.sparse.csc_matrix, options: dict[str, int]) -> Any:
    """SuperLU's factors, of a slightly shifted matrix if this one is singular.

    A group that nothing takes from, between mirrors, makes it so. The shift leaves that group empty
    if nothing feeds it. If something does, refinement fails.
    """
    with suppress(RuntimeError):
        return scipy.sparse.linalg.splu(matrix, **options)
    row_sizes = abs(matrix).max(axis=1).toarray().ravel().clip(min=1e-100)
    try:
        shifted = matrix + scipy.sparse.diags(_SHIFT * row_sizes)
        return scipy.sparse.linalg.splu(shifted.tocsc(), **options)
    except RuntimeError as error:
        raise ConvergenceError(f"the direct solve failed: {error}") from error


class DirectSolver:
    """Call `prepare` for a medium, and then `solve` for any number of loads."""

    def __init__(self, space: PhaseSpace) -> None:
        self._space = space
        directions = len(space.all_directions)
        site_unknowns = space.groups * space.mesh.cell_count * space.mesh.basis_size
        self._flux_size = directions * site_unknowns
        self._moments_size = space.angular_moment_count * site_unknowns
        self._has_moment_unknowns = 2 * space.angular_moment_count <= directions
        self._to_moments = kron(
            csr_matrix(space.discrete_to_moment), identity(site_unknowns), "csr"
        )
        is_narrow = space.mesh.dimension == 1 and directions * space.groups <= _NARROW_BAND
        self._lu_options = {"relax": 1, "panel_size": 1} if is_narrow else {}
        self._streaming_key: object = None

    def _set_streaming(self, medium: Medium) -> None:
        """Assemble the streaming, unless the mesh and the reflections are those of last time."""
        space = medium.space
        reflections = [
            (side, reflection.shares(space).tobytes(), reflection.specular.tobytes())
            for side, reflection in medium.reflections.items()
        ]
        if self._streaming_key != (space.mesh, reflections):
            self._streaming = streaming_matrix(space, medium.reflections, space.groups)
            self._precise_streaming = self._streaming.astype(np.longdouble)
            self._streaming_key = (space.mesh, reflections)

    def _trap_absorption(self, medium: Medium, traps: Sequence[Trap]) -> csr_matrix:
        """An absorption in the trapped directions alone, which makes the matrix regular.

        It changes no solution, as whatever feeds a trap is refused.
        """
        mesh = medium.space.mesh
        terms = []
        for trap in traps:
            diagonal = np.flatnonzero(trap.directions) * medium.space.groups + trap.group
            one_per_domain = CrossSection.flat(mesh, trap.cells / np.ptp(mesh.lines[0]))
            terms.append(_KroneckerTerm(diagonal, diagonal, np.ones(len(diagonal)), one_per_domain))
        return _assemble(terms, self._flux_size)

    def prepare(self, medium: Medium, traps: Sequence[Trap]) -> None:
        """Assemble and factorise. Not collective."""
        space = self._space
        self._set_streaming(medium)
        total_terms = _totals_on(medium, np.arange(space.first_beam), DIFFUSE)
        for beam in range(space.beams):
            row = np.array([space.first_beam + beam])
            total_terms += _totals_on(medium, row, FIRST_BEAM + beam)
        totals = _assemble(total_terms, self._flux_size)
        transfers = _assemble(_transfer_terms(medium), self._moments_size)
        self._precise_totals = totals.astype(np.longdouble)
        self._precise_transfers = transfers.astype(np.longdouble)

        self._trap_losses = self._trap_absorption(medium, traps) if traps else None
        losses = self._streaming + totals
        if self._trap_losses is not None:
            losses += self._trap_losses
        total_on_mean = _assemble(_totals_on(medium, np.array([MEAN]), DIFFUSE), self._moments_size)
        gains = self._to_moments.T @ (transfers + total_on_mean)
        if self._has_moment_unknowns:
            definitions = [-self._to_moments, identity(self._moments_size)]
            matrix = scipy.sparse.bmat([[losses, -gains], definitions], "csc")
        else:
            matrix = (losses - gains @ self._to_moments).tocsc()
        self._factors = _factorised(matrix, self._lu_options)
        self._unrefined_error = np.inf  # As last seen with these factors.

    def _inverse(self, vector: Floats, adjoint: bool) -> Floats:
        """A⁻¹ or A⁻ᵀ times a flat vector of all directions, by the factors alone."""
        padded = np.zeros(self._factors.shape[0])
        padded[: vector.size] = vector
        return self._factors.solve(padded, "T" if adjoint else "N")[: vector.size]

    def _residual(self, load: Floats, flux: Floats, adjoint: bool) -> Floats:
        """b - A f, or b - Aᵀ f, summed in extended precision."""
        streaming, transfers = self._precise_streaming, self._precise_transfers
        if adjoint:  # The totals are symmetric.
            streaming, transfers = streaming.T, transfers.T
        to_moments = self._space.discrete_to_moment
        precise_flux = flux.astype(np.longdouble)
        by_direction = precise_flux.reshape(to_moments.shape[1], -1)

        deviation = by_direction
        for _ in range(2):  # Twice, or the rounding of the weights would act as absorption.
            deviation = deviation - np.outer(to_moments[MEAN], to_moments[MEAN] @ deviation)
        gains = self._to_moments.T @ (transfers @ (self._to_moments @ precise_flux))
        collisions = self._precise_totals @ deviation.ravel() - gains
        if self._trap_losses is not None:
            collisions += self._trap_losses @ precise_flux
        return (load - streaming @ precise_flux - collisions).astype(float)

    def _refine(self, load: Floats, flux: Floats, adjoint: bool) -> float:
        """Improve `flux` in place while that gains anything. Returns its relative error."""
        communicator = self._space.communicator
        error = np.inf
        for step in range(_MOST_REFINEMENTS):
            correction = self._inverse(self._residual(load, flux, adjoint), adjoint)
            flux += correction
            error_before = error
            error = blas.dnrm2(correction) / (blas.dnrm2(flux) or 1)
            if step == 0:
                # An error of exactly 0 comes from a load of 0, and says nothing of the factors.
                self._unrefined_error = communicator.max(error or np.inf)
            if not 2 * EPSILON < error < error_before / 2:
                break
        return communicator.max(error if np.isfinite(error) else np.inf)

    def solve(self, vector: Floats, adjoint: bool, tolerance: float) -> tuple[Floats, float]:
        """This rank's directions of A⁻¹ b (or A⁻ᵀ b), and its relative error. Collective.

        `vector` is this rank's directions of b. A `tolerance` of 0 asks for every digit.
        """
        space = self._space
        load = space.communicator.join(vector, space.direction_starts).ravel()
        flux = self._inverse(load, adjoint)
        if _ROOM_TO_SKIP_REFINEMENT * self._unrefined_error < tolerance:
            error = self._unrefined_error
        else:
            error = self._refine(load, flux, adjoint)
        if error > WORST_FLOOR:
            raise ConvergenceError(
                f"the direct solve has a relative error of {error:.1e}: the problem is singular "
                "to working precision, as when particles can neither leave nor be absorbed"
            )
        return flux.reshape(-1, *space.shape[1:])[space.rows], error
