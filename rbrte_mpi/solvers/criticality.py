"""The multiplication factor k, by which each generation of fission is larger than the last."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import CriticalError
from rbrte_mpi.transport.medium import Medium, ScatteringSource, fission_only
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

Solve = Callable[[Floats], Floats]

TOLERANCE = 1e-6  # Of each generation's solve.
_MOST_GENERATIONS = 60
_SAFE = 0.8
_NEARLY_CRITICAL = 1 - 10 * TOLERANCE


def _may_multiply(medium: Medium) -> bool:
    """False if each group absorbs more than it produces, everywhere."""
    fissile = [
        (section, x) for section, x in medium.collisions if x.fission.any() and len(section.support)
    ]
    if not fissile:
        return False
    gains = np.zeros((medium.space.groups, medium.space.mesh.cell_count))
    for section, x in medium.collisions:
        net = np.bincount(medium.pairs.sources, x.fission, len(gains)) - x.net_absorption
        gains += np.max([np.outer(net, extreme) for extreme in section.extremes()], axis=0)
    return bool(gains.max() > 0 or medium.is_closed)


def _multiplication(medium: Medium, scalar_flux: Solve) -> float:
    """An estimate of k, or 0 if it is plainly below 1."""
    space = medium.space
    fission = ScatteringSource(medium, medium.all_groups, medium.all_groups, fission_only)

    def born(rho: Floats) -> Floats:
        source = np.zeros((*rho.shape, 1))
        fission.add(np.ascontiguousarray(rho)[..., None], source)
        return source[..., 0]

    flat = np.zeros((space.groups, space.mesh.cell_count, space.mesh.basis_size))
    flat[..., 0] = 1
    vectors = [born(flat) / np.linalg.norm(born(flat))]
    projected = np.zeros((_MOST_GENERATIONS + 1,) * 2)
    for count in range(1, _MOST_GENERATIONS + 1):  # Arnoldi's process, the same on all ranks.
        image = born(scalar_flux(vectors[-1]))
        # No place gains on a flat flux's births, so no mode does.
        if count == 1 and space.communicator.min(
            bool((np.abs(image) <= _SAFE * vectors[0][..., :1]).all())
        ):
            return 0.0
        for row, vector in enumerate(vectors):
            projected[row, count - 1] = np.vdot(vector, image)
            image -= projected[row, count - 1] * vector
        projected[count, count - 1] = length = np.linalg.norm(image)
        values, modes = np.linalg.eig(projected[:count, :count])
        top = values.real.argmax()
        k, doubt = (
            space.communicator.max(values[top].real),
            space.communicator.max(length * abs(modes[-1, top])),
        )
        if doubt <= 10 * TOLERANCE * k or (count >= 4 and k + 30 * doubt < 1):
            break
        vectors.append(image / length)
    return k


def _changed(medium: Medium, change: Callable[[TransferMatrix], TransferMatrix]) -> Medium:
    return replace(medium, collisions=[(section, change(x)) for section, x in medium.collisions])


def require_subcritical(medium: Medium, solver_for: Callable[[Medium], Solve]) -> None:
    """`solver_for` prepares solves from and to (groups, cells, moments). Collective."""

    def multiplication(own: Medium) -> float:
        if not _may_multiply(own):
            return 0.0
        return _multiplication(own, solver_for(_changed(own, TransferMatrix.without_fission)))

    if any(x.net_absorption.min() < 0 for _, x in medium.collisions):
        alone = _changed(
            medium, lambda x: x.without_fission().with_surplus_as_fission(medium.pairs)
        )
        if multiplication(alone) >= _NEARLY_CRITICAL:
            raise CriticalError(
                "the system is supercritical even without fission, as its scattering yields more "
                "particles than it loses, so a source has no steady solution"
            )
    if (k := multiplication(medium)) >= _NEARLY_CRITICAL:
        raise CriticalError(
            f"the system is critical or supercritical, with k of about {k:.4f}, so a source has no "
            "steady solution. Use less fissile material, or more absorption or leakage."
        )
