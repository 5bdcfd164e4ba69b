"""Refuse a system whose particles keep themselves going, as a source has no steady flux in it.

Let F make the fission source of a flux, and L be the transport operator without fission. One
generation of births is F L⁻¹ times the one before, and the multiplication factor k is the largest
eigenvalue of that operator. Arnoldi's process estimates it, with one loose solve for each
generation, and stops as soon as it is plain on which side of 1 it lies.

The linear solvers cannot be left to tell: beyond k = 1 they converge, to a negative flux.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import CriticalError
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.scattering_source import Transfers
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

# From an isotropic source to its scalar flux, both (groups, cells, basis). Collective.
ScalarFluxSolver = Callable[[Floats], Floats]

GENERATION_TOLERANCE = 1e-6  # Of each generation's solve. It gives k to five digits.
_K_TOLERANCE = 10 * GENERATION_TOLERANCE
_NEARLY_CRITICAL = 1 - _K_TOLERANCE  # A larger k cannot be told from 1.
_MOST_GENERATIONS = 60
# If no cell gives birth to more than this share of its last generation, k is below that. The rest
# up to 1 allows for the slopes within the cells.
_PLAINLY_SUBCRITICAL = 0.8
# The estimate may be short by more than its residual while the modes are not yet apart. So an early
# stop needs so many generations, and so many residuals between the estimate and 1.
_LEAST_GENERATIONS = 4
_RESIDUALS_OF_ROOM = 30


def _may_multiply(medium: Medium) -> bool:
    """False if there is no fission, or every group absorbs more than it produces, everywhere."""
    has_fission = any(
        matrix.fission.any() and len(section.support) for section, matrix in medium.collisions
    )
    if not has_fission:
        return False
    groups = medium.space.groups
    largest_gains = np.zeros((groups, medium.space.mesh.cell_count))
    for section, matrix in medium.collisions:
        produced = np.bincount(medium.pairs.sources, matrix.fission, groups)
        net_gain = produced - matrix.net_absorption
        least, largest = section.extremes()
        largest_gains += np.maximum(np.outer(net_gain, least), np.outer(net_gain, largest))
    # With no leakage, a system in which gains and losses are equal is critical.
    return bool(largest_gains.max() > 0 or medium.is_closed)


def _multiplication_factor(medium: Medium, scalar_flux_of: ScalarFluxSolver) -> float:
    """An estimate of k, or 0 if it is plainly below 1. Collective.

    Every rank holds the whole of each vector. Decisions go through a reduction all the same, as
    the ranks' round-off may differ.
    """
    space = medium.space
    communicator = space.communicator
    fission = medium.scattering_source(medium.all_groups, medium.all_groups, Transfers.FISSION)

    def births_of(rho: Floats) -> Floats:
        births = np.zeros((*rho.shape, 1))
        fission.add(np.ascontiguousarray(rho)[..., None], births)
        return births[..., 0]

    flat_flux = np.zeros((space.groups, space.mesh.cell_count, space.mesh.basis_size))
    flat_flux[..., 0] = 1
    first = births_of(flat_flux)
    basis = [first / np.linalg.norm(first)]
    hessenberg = np.zeros((_MOST_GENERATIONS + 1, _MOST_GENERATIONS))
    for generation in range(1, _MOST_GENERATIONS + 1):
        births = births_of(scalar_flux_of(basis[-1]))
        if generation == 1:
            # The operator is positive. So if no place gains on these births, no mode does.
            cell_means = basis[0][..., :1]
            if communicator.min(bool((np.abs(births) <= _PLAINLY_SUBCRITICAL * cell_means).all())):
                return 0.0

        column = hessenberg[:, generation - 1]
        for row, vector in enumerate(basis):
            column[row] = np.vdot(vector, births)
            births -= column[row] * vector
        length = np.linalg.norm(births)
        column[generation] = length

        values, modes = np.linalg.eig(hessenberg[:generation, :generation])
        top = values.real.argmax()
        k = communicator.max(values[top].real)
        residual = communicator.max(length * abs(modes[-1, top]))
        is_clear_of_1 = generation >= _LEAST_GENERATIONS and k + _RESIDUALS_OF_ROOM * residual < 1
        if residual <= _K_TOLERANCE * k or is_clear_of_1:
            break
        basis.append(births / length)
    return k


def _with_matrices(medium: Medium, change: Callable[[TransferMatrix], TransferMatrix]) -> Medium:
    collisions = [(section, change(matrix)) for section, matrix in medium.collisions]
    return replace(medium, collisions=collisions)


def require_subcritical(medium: Medium, solver_for: Callable[[Medium], ScalarFluxSolver]) -> None:
    """Raise a `CriticalError` unless k is below 1. Collective.

    `solver_for` prepares the solves in a medium without fission, to GENERATION_TOLERANCE.
    """

    def k_of(system: Medium) -> float:
        if not _may_multiply(system):
            return 0.0
        without_fission = _with_matrices(system, TransferMatrix.without_fission)
        return _multiplication_factor(system, solver_for(without_fission))

    # k means nothing unless the medium without its fission is subcritical, so that comes first.
    if medium.has_negative_absorption:
        scattering_alone = _with_matrices(
            medium, lambda matrix: matrix.without_fission().with_surplus_as_fission(medium.pairs)
        )
        if k_of(scattering_alone) >= _NEARLY_CRITICAL:
            raise CriticalError(
                "the system is supercritical even without fission, as its scattering yields more "
                "particles than it loses, so a source has no steady solution"
            )
    k = k_of(medium)
    if k >= _NEARLY_CRITICAL:
        raise CriticalError(
            f"the system is critical or supercritical, with k of about {k:.4f}, so a source has no "
            "steady solution. Use less fissile material, or more absorption or leakage."
        )
