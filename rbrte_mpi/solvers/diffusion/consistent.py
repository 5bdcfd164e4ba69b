"""The fully consistent diffusion correction: the P1 equations of the DG scheme itself.

The upwind DG transport equations are projected on the angular functions 1 and v, which leaves a
system for the scalar flux and the current. Its error is that of the transport scheme in every cell,
however thick, so source iteration converges with it. It is the correction of Matsuda, Chen, Cheng
and Li, "Reduced Basis Methods for Parametric Steady-State Radiative Transfer Equation".

The system is not symmetric, and every rank solves the whole of it by sparse LU.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import streaming_matrix
from rbrte_mpi.transport.transfer_matrix import MEAN

_SMALLEST_DISSECTED = 5  # Cells. Fewer fill in completely in any order.


def _nested_dissection(cells: Integers) -> Integers:
    """A grid's cells in an order of little fill: each half, and then the plane between them."""
    is_line = cells.size == max(cells.shape)
    if is_line or cells.size < _SMALLEST_DISSECTED:
        return cells.ravel()
    cells = cells.swapaxes(0, int(np.argmax(cells.shape)))
    middle = len(cells) // 2
    lower_half = _nested_dissection(cells[:middle])
    upper_half = _nested_dissection(cells[middle + 1 :])
    return np.concatenate([lower_half, upper_half, cells[middle].ravel()])


def _p1_functions(space: PhaseSpace) -> Floats:
    """1, and the velocity along each axis, as orthonormal rows: (functions, all directions)."""
    directions = space.all_directions
    functions = [np.ones(len(directions))]
    for velocities in directions.velocities[: space.mesh.dimension]:
        if velocities[space.all_diffuse].any():
            functions.append(velocities)
    scaled = np.array(functions) * space.discrete_to_moment[MEAN]
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)


class ConsistentDiffusion:
    """A `Diffusion` solver. Its unknowns are (P1 functions, cells, basis), with ρ first."""

    name = "lu"

    def __init__(self, space: PhaseSpace) -> None:
        mesh = space.mesh
        self._space = space
        self._functions = _p1_functions(space)
        shape = (len(self._functions), mesh.cell_count, mesh.basis_size)
        unknowns = np.arange(np.prod(shape)).reshape(shape)
        cells = _nested_dissection(np.arange(mesh.cell_count).reshape(mesh.shape))
        self._elimination_order = unknowns[:, cells].transpose(1, 0, 2).ravel()

    def prepare(self, problem: DiffusionProblem) -> None:
        """Assemble and factorise. The adjoint differs only in the sign of its current."""
        medium = problem.medium
        space = medium.space.reversed() if medium.space.is_reversed else medium.space
        mesh = space.mesh
        currents = len(self._functions) - 1
        streaming = streaming_matrix(space, medium.reflections, 1, self._functions)
        collisions = scipy.sparse.block_diag(
            [problem.absorption.sparse] + [problem.transport.sparse] * currents
        )
        # From the scaling of angular fluxes to plain DG coefficients, and to integrated loads.
        root_volumes = np.repeat(np.sqrt(mesh.volumes), mesh.basis_size)
        scaling = scipy.sparse.diags(np.tile(root_volumes, 1 + currents))
        matrix = (scaling @ (streaming + collisions) @ scaling).tocsr()
        order = self._elimination_order
        # The symmetric part is positive definite, so the diagonal is a safe choice of pivots.
        self._factors = scipy.sparse.linalg.splu(
            matrix[order].tocsc()[:, order],
            "NATURAL",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, load: Floats) -> Floats:
        space = self._space
        whole_load = space.communicator.join(load, space.cell_starts)
        vector = np.zeros(self._factors.shape[0])  # The currents' equations have no load.
        vector[: whole_load.size] = whole_load.ravel()
        vector[self._elimination_order] = self._factors.solve(vector[self._elimination_order])
        return vector[: whole_load.size].reshape(whole_load.shape)[space.own_cells]

    def close(self) -> None:
        """There is nothing to free."""
