"""The multiplication factor k, by which each generation of fission is larger than the last."""

from collections.abc import Callable

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import CriticalError
from rbrte_mpi.transport.medium import Medium, Transfer, fission_only

TOLERANCE = 1e-6  # Of each generation's solve.
_MOST_GENERATIONS = 60
_SAFE = 0.8
_NEARLY_CRITICAL = 1 - 10 * TOLERANCE


def may_multiply(medium: Medium) -> bool:
    """False if each group absorbs more than it produces, everywhere."""
    fissile = [
        (section, x) for section, x in medium.collisions if x.fission.any() and len(section.support)
    ]
    if not fissile:
        return False
    gains = np.zeros((medium.space.groups, medium.space.mesh.cells))
    for section, x in medium.collisions:
        net = np.bincount(medium.pairs.sources, x.fission, len(gains)) - x.absorption
        gains += np.max([np.outer(net, extreme) for extreme in section.extremes()], axis=0)
    return bool(gains.max() > 0 or medium.is_closed)


def require_subcritical(medium: Medium, scalar_flux: Callable[[Floats], Floats]) -> None:
    """`scalar_flux` solves without fission, from and to (groups, cells, moments). Collective."""
    space = medium.space
    fission = Transfer(medium, medium.all_groups, medium.all_groups, fission_only)

    def born(rho: Floats) -> Floats:
        source = np.zeros((*rho.shape, 1))
        fission.add(np.ascontiguousarray(rho)[..., None], source)
        return source[..., 0]

    flat = np.zeros((space.groups, space.mesh.cells, space.mesh.moments))
    flat[..., 0] = 1
    vectors = [born(flat) / np.linalg.norm(born(flat))]
    projected = np.zeros((_MOST_GENERATIONS + 1,) * 2)
    for count in range(1, _MOST_GENERATIONS + 1):  # Arnoldi's process, the same on all ranks.
        image = born(scalar_flux(vectors[-1]))
        # No place gains on a flat flux's births, so no mode does.
        if count == 1 and space.team.min(
            bool((np.abs(image) <= _SAFE * vectors[0][..., :1]).all())
        ):
            return
        for row, vector in enumerate(vectors):
            projected[row, count - 1] = np.vdot(vector, image)
            image -= projected[row, count - 1] * vector
        projected[count, count - 1] = length = np.linalg.norm(image)
        values, modes = np.linalg.eig(projected[:count, :count])
        top = values.real.argmax()
        k, doubt = space.team.max(values[top].real), space.team.max(length * abs(modes[-1, top]))
        if doubt <= 10 * TOLERANCE * k or (count >= 4 and k + 30 * doubt < 1):
            break
        vectors.append(image / length)
    if k >= _NEARLY_CRITICAL:
        raise CriticalError(
            f"the system is critical or supercritical, with k of about {k:.4f}, so a source has no "
            "steady solution. Use less fissile material, or more absorption or leakage."
        )
