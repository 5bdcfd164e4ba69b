"""Warn of results that show that the mesh or the iteration has failed. All is collective."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import FullSolution, TransportModel
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.transport.medium import Load

_NOTICEABLY_NEGATIVE = 1e-3  # Of the largest cell mean.
_FAINT = 1e-6  # Of the strongest group. A fainter one may hold the iteration's noise.
_DOUBTFUL = 1e-6


def _has_sink(model: TransportModel, load: Load) -> bool:
    data = [load.source, *load.inflows.values()]
    return bool(
        model.space.communicator.max(
            any(d[..., 0].min(initial=0) < 0 for d in data if d is not None)
        )
    )


def _other_cause(model: TransportModel) -> str:
    is_anisotropic = len(model.space.orders) > 1
    return " Or a phase function is negative at some angles; give it more moments." * is_anisotropic


def _warn_if_negative(model: TransportModel, point: Floats, rho: Floats, at: str = "") -> bool:
    """`rho` is (groups, cells, moments). Along each axis, its mean across the others is used."""
    mesh = model.space.mesh
    size, lowest = mesh.degree + 1, rho[..., 0]
    values = basis.values(size, np.linspace(0, 1, max(2 * size - 2, 1) + (size > 2))).T
    for axis in range(mesh.dimension):
        along = rho[..., np.arange(size) * size ** (mesh.dimension - 1 - axis)]
        lowest = reduce(np.minimum, (along @ column for column in values.T), lowest)
    largest = np.abs(rho[..., 0]).max(axis=1)
    excess = -lowest.min(axis=1) - _NOTICEABLY_NEGATIVE * np.maximum(
        largest, _FAINT * largest.max()
    )
    if not model.space.communicator.max(excess.max() > 0):
        return False
    group = int(excess.argmax())
    lowest, largest = lowest[group], largest[group]
    at = f" in group {group + 1}" * (len(rho) > 1) + at
    medium, load = model.data(point)
    if _has_sink(model, load):
        return False
    warn(
        f"the scalar flux is negative near {medium.space.mesh.describe(int(lowest.argmin()))}{at} "
        f"({lowest.min():.2g}, against a largest cell mean of {largest:.2g}). The cells there are "
        f"too thick; use a finer mesh.{_other_cause(model)}"
    )
    return True


def diagnose_snapshots(model: TransportModel, solved: Iterable[tuple[Floats, Floats]]) -> None:
    """Each is a point with its joined unknowns. Only the first that is negative is named."""
    for point, unknowns in solved:
        angular_moments = model.solver.state_layout().own(unknowns).angular_moments
        beams = angular_moments[..., len(model.space.orders) :] @ (
            1 / model.discrete_problem.cosines(point)
        )
        at = f" with {model.problem.box.describe(point)}"
        if _warn_if_negative(model, point, angular_moments[..., 0] + beams, at):
            return


def diagnose_solution(model: TransportModel, point: Floats, reading: FullSolution) -> None:
    if not model.problem.fixed_sources:
        warn("there is no source, inflow or beam, so the flux is zero")
    _warn_if_negative(model, point, reading.rho)
    has_sink = _has_sink(model, reading.load)
    gains = any(x.net_absorption.min() < 0 for _, x in reading.medium.collisions)
    mismatch = reading.balance["error"]
    if mismatch > max(_DOUBTFUL, 100 * model.problem.file.solver.tolerance):
        warn(
            f"the particle balance is off by {mismatch:.0e}, and the results may be as far off. "
            "Round-off does that where almost nothing is absorbed or leaks."
        )
    for output, value, doubt in zip(
        model.problem.requests, reading.values[1:], reading.doubts[1:], strict=True
    ):
        is_signed = (output.kind == "current" and output.sense == "net") or (
            output.kind == "absorption" and gains
        )
        is_signed |= any(theta != ONE or x.min() < 0 for theta, x in output.weights.items())
        if doubt > _DOUBTFUL * abs(value):
            warn(
                f"the output '{output.name}' has not settled: it is {value:.3g}, give or take "
                f"{doubt:.1g}. Its parts cancel, or the iteration cannot reach so small a value."
            )
        elif value < 0 and not (has_sink or is_signed):
            warn(
                f"the output '{output.name}' is negative ({value:.3g}). The cells on the way to it "
                f"are too thick; use a finer mesh.{_other_cause(model)}"
            )
