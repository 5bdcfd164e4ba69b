"""The particle balance of a solution: source + inflow + fission = absorption + leakage.

The upwind DG scheme conserves particles exactly. So what is left of the balance is the solver's
error and round-off, which makes it a check of every solve that costs nearly nothing.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium


def _reaction_rates(medium: Medium, rho: Floats) -> tuple[float, float]:
    """The net absorption and the births by fission, of a (groups, cells, basis) scalar flux."""
    absorbed = 0.0
    born = 0.0
    for section, matrix in medium.collisions:
        if matrix.net_absorption.any() or matrix.fission.any():
            by_group = section.times(rho)[..., 0] @ medium.space.mesh.volumes  # ∫ σ ρ
            absorbed += float(matrix.net_absorption @ by_group)
            born += float(matrix.fission @ by_group[medium.pairs.sources])
    return absorbed, born


def particle_balance(
    medium: Medium, load: Load, rho: Floats, leakage: float, turned_away: float
) -> dict[str, float]:
    """The `balance` of `solve --json`. Its `error` is relative to the gains. Collective.

    `leakage` is all that leaves for good. That includes the part of a beam which its surface has
    `turned_away`, so that part counts as inflow too. `absorption` is the total less all scattering,
    which is what closes the balance, and may differ from an absorption output.
    """
    gains = load.gains(medium.space)
    source = gains.source.sum()
    inflow = gains.inflow.sum() + turned_away
    absorption, fission = _reaction_rates(medium, rho)
    balance = {"source": source, "inflow": inflow, "absorption": absorption, "leakage": leakage}
    if any(matrix.fission.any() for _, matrix in medium.collisions):
        balance["fission"] = fission
    mismatch = abs(source + inflow + fission - absorption - leakage)
    gross_gains = np.sum(load.gains(medium.space, np.abs)) + abs(turned_away) + abs(fission)
    balance["error"] = mismatch / (gross_gains or 1)
    return {name: float(value) for name, value in balance.items()}
