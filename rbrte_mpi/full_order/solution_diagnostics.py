"""Diagnostics of a solution: warn of results which show that the mesh or the iteration has failed.

Every function is collective.
"""

from collections.abc import Iterable

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import STATED_OUTPUTS, FullSolution, TransportModel
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import OutputKind
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium

# DG undershoots a little beside any steep front. Only a dip of this share of the group's largest
# cell mean gets a warning.
_NOTICEABLY_NEGATIVE = 1e-3
# Mean free paths. In a thinner cell, attenuation alone cannot make a flux negative.
_THICK_CELL = 1.0
# A group below this share of the strongest may hold the iteration's noise, and is judged as if it
# were that strong.
_FAINT = 1e-6
# A relative error above this gets a warning. It is ten times what refinement aims at.
_DOUBTFUL = 1e-6
# A loose tolerance leaves the balance off by up to so many times as much, as the user has asked.
_BALANCE_ALLOWANCE = 100


def _has_sink(model: TransportModel, load: Load) -> bool:
    """Whether a source or an inflow is negative somewhere, so that a flux may rightly be too."""
    parts = list(load.inflows.values())
    if load.source is not None:
        parts.append(load.source)
    is_negative = any(part[..., 0].min(initial=0) < 0 for part in parts)
    return bool(model.space.communicator.max(is_negative))


def _optical_thicknesses(medium: Medium, group: int) -> Floats:
    """Of each cell, along its longest side."""
    mesh = medium.space.mesh
    longest = np.max(np.meshgrid(*mesh.widths, indexing="ij"), axis=0).ravel()
    return medium.total(group).means * longest


def _cause_of_negative(model: TransportModel, thickness: float, where: str) -> str:
    """Why a flux is negative, by the optical `thickness` of the cells `where` it is or came by."""
    if thickness > _THICK_CELL:
        cause = f"The cells {where} are too thick; use a finer mesh."
    elif model.space.mesh.dimension > 1:
        cause = (
            f"The cells {where} are optically thin, so that comes from the rays of single "
            "directions, or from a source or a shadow with an edge inside a cell."
        )
    else:
        cause = f"The cells {where} are too wide for the source, or for grazing directions."
    if model.space.geometry.order > 0:
        cause += " Or a phase function is negative at some angles; give it more moments."
    return cause


def _lowest_values(mesh: Mesh, rho: Floats) -> Floats:
    """Nearly the least value of a (groups, cells, basis) flux in each cell: (groups, cells).

    Along each axis in turn, the flux's mean across the other axes is sampled at equal steps. A
    cell's corners are left out, as they dip below zero on meshes that are quite good enough.
    """
    size = mesh.degree + 1
    sample_count = {0: 1, 1: 2, 2: 5, 3: 7}[mesh.degree]  # A straight line needs only its ends.
    samples = basis.values(size, np.linspace(0, 1, sample_count))  # (samples, size)
    lowest = rho[..., 0]
    for axis in range(mesh.dimension):
        stride = size ** (mesh.dimension - 1 - axis)
        along_axis = rho[..., np.arange(size) * stride]
        for sample in samples:
            lowest = np.minimum(lowest, along_axis @ sample)
    return lowest


def _warn_if_negative(model: TransportModel, point: Floats, rho: Floats, context: str = "") -> bool:
    """Warn of a (groups, cells, basis) flux that is noticeably negative, and say if it was."""
    if model.problem.is_chosen:
        return False  # Its mesh is coarse on purpose wherever the outputs do not care.
    lowest = _lowest_values(model.space.mesh, rho)
    largest = np.abs(rho[..., 0]).max(axis=1)
    allowed_dips = _NOTICEABLY_NEGATIVE * np.maximum(largest, _FAINT * largest.max())
    excess = -lowest.min(axis=1) - allowed_dips
    if not model.space.communicator.max(excess.max() > 0):
        return False
    medium, load = model.data(point)
    if _has_sink(model, load):
        return False
    group = int(excess.argmax())
    cell = int(lowest[group].argmin())
    place = medium.space.mesh.describe(cell)
    thickness = medium.space.mesh.largest_around(_optical_thicknesses(medium, group))[cell]
    if len(rho) > 1:
        place += f" in group {group + 1}"
    warn(
        f"the scalar flux is negative near {place}{context} ({lowest[group].min():.2g}, against a "
        f"largest cell mean of {largest[group]:.2g}). "
        + _cause_of_negative(model, thickness, "there")
    )
    return True


def diagnose_snapshots(model: TransportModel, solved: Iterable[tuple[Floats, Floats]]) -> None:
    """Warn of the first snapshot with a negative flux. Each is a point with its flat state."""
    harmonics = len(model.space.orders)
    for point, flat_state in solved:
        state = model.solver.state_layout().unflatten(flat_state)
        beams = state.angular_moments[..., harmonics:] @ (1 / model.discrete_problem.cosines(point))
        context = f" with {model.problem.box.describe(point)}"
        if _warn_if_negative(model, point, state.scalar_flux + beams, context):
            return


def _may_be_negative(request: OutputRequest, problem: Problem) -> bool:
    """Whether an output can be negative on a flux that is not."""
    if request.kind == OutputKind.CURRENT and request.sense == "net":
        return True
    absorbs_negatively = any(material.absorption.min() < 0 for material in problem.materials)
    if request.kind == OutputKind.ABSORPTION and absorbs_negatively:
        return True
    return any(theta != ONE or weights.min() < 0 for theta, weights in request.weights.items())


def diagnose_solution(model: TransportModel, point: Floats, solution: FullSolution) -> None:
    """Warn of a zero or negative flux, of a poor balance, and of each output that is doubtful."""
    if not model.problem.fixed_sources:
        warn("there is no source, inflow or beam, so the flux is zero")
    _warn_if_negative(model, point, solution.scalar_flux)

    mismatch = solution.balance["error"]
    if mismatch > max(_DOUBTFUL, _BALANCE_ALLOWANCE * model.problem.file.solver.tolerance):
        warn(
            f"the particle balance is off by {mismatch:.0e}, and the results may be as far off. "
            "Round-off does that where almost nothing is absorbed or leaks."
        )

    has_sink = _has_sink(model, solution.load)
    values = solution.values[STATED_OUTPUTS]
    errors = solution.solver_errors[STATED_OUTPUTS]
    for request, value, error in zip(model.problem.requests, values, errors, strict=True):
        if error > _DOUBTFUL * abs(value):
            warn(
                f"the output '{request.name}' has not settled: it is {value:.3g}, give or take "
                f"{error:.1g}. Its parts cancel, or the iteration cannot reach so small a value."
            )
        elif value < 0 and not has_sink and not _may_be_negative(request, model.problem):
            groups = range(model.space.groups)
            thickest = max(_optical_thicknesses(solution.medium, group).max() for group in groups)
            warn(
                f"the output '{request.name}' is negative ({value:.3g}). "
                + _cause_of_negative(model, thickest, "on the way to it")
            )
