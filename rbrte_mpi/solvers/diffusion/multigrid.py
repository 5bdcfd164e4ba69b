"""The distributed solve of the MIP diffusion problem.

One cycle is a forward Gauss–Seidel pass, a GAMG V-cycle on the continuous subspace, and a backward
pass. GAMG does well on that subspace, and poorly on the discontinuous matrix itself, which is never
assembled. At degree 0 there is only that matrix.
"""

import math
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.solvers.diffusion.coarse import Gamg, RepeatedLu
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem, MipForm, Nodes, nodal_matrix
from rbrte_mpi.solvers.diffusion.smoothing_kernel import smoothing
from rbrte_mpi.transport.phase_space import PhaseSpace

_REUSE_WITHIN = 3.0  # GAMG's aggregates serve while no diffusion coefficient changes by more.
_CG_TOLERANCE, _MOST_CG_STEPS = 1e-6, 200


class MultigridDiffusion:
    """One cycle per solve or, if `converged`, CG with that cycle. All methods are collective."""

    def __init__(
        self, space: PhaseSpace, nodes: Nodes | None, coarse: Gamg | RepeatedLu, converged: bool
    ) -> None:
        self._space, self._nodes, self._coarse, self._converged = space, nodes, coarse, converged
        self.name, mesh = coarse.name, space.mesh
        self._strides = np.array(
            [
                math.prod(mesh.shape[a + 1 :]) * (a >= 0)
                for a in range(mesh.dimension - 3, mesh.dimension)
            ]
        )
        self._margin = int(self._strides.max())
        self._built_for: Floats = np.full(mesh.cell_count, np.inf)

    def prepare(self, problem: DiffusionProblem) -> None:
        space, form, mesh = self._space, MipForm(problem), problem.medium.space.mesh
        conductances = problem.coefficients / mesh.volumes
        with np.errstate(divide="ignore"):
            change = np.maximum(
                conductances / self._built_for, self._built_for / conductances
            ).max()
        is_similar = space.communicator.max(change) <= _REUSE_WITHIN
        self._built_for = self._built_for if is_similar else conductances
        rows = (
            form.rows_of_degree_0(space.own_cells)
            if self._nodes is None
            else self._nodes.rows(form)
        )
        self._coarse.prepare(rows, is_similar)
        if self._nodes is None:
            self._rows = rows
            return
        masses = form.masses
        self._form = (
            form.blocks(space.own_cells).ravel(),
            masses.means,
            masses.block_of,
            masses.blocks,
        )
        self._nodal = nodal_matrix(mesh)

    def _padded(self) -> tuple[Floats, Floats]:
        """Zeros for the kernels, and the (cells, moments) within their margins."""
        padded = np.zeros(
            (self._space.mesh.cell_count + 2 * self._margin, self._space.mesh.basis_size)
        )
        return padded.ravel(), padded[self._margin : -self._margin]

    def _relax(self, way: int, load: Floats, padded: Floats, *restriction: Any) -> None:
        relax = smoothing(self._space.mesh.dimension, self._space.mesh.degree + 1)[0]
        relax(
            way, self._space.own_cells.start, self._strides, *self._form, load, padded, *restriction
        )

    def _cycle(self, load: Floats) -> Floats:
        space, communicator, nodes, own = (
            self._space,
            self._space.communicator,
            self._nodes,
            self._space.own_cells,
        )
        if nodes is None:
            return self._coarse.solve(load.ravel()).reshape(load.shape)
        (padded, solution), coarse = self._padded(), np.zeros(nodes.count)
        restriction = self._nodal, nodes.firsts, nodes.offsets, coarse
        self._relax(1, load, padded, *restriction)
        communicator.fill_halo(solution, space.cell_starts, self._margin)
        self._relax(0, load, padded, *restriction)
        own_nodes = slice(*nodes.starts[communicator.rank : communicator.rank + 2])
        correction = communicator.join(
            self._coarse.solve(communicator.sum(coarse)[own_nodes]), nodes.starts
        )
        around = slice(max(own.start - self._margin, 0), own.stop + self._margin)
        prolong = smoothing(space.mesh.dimension, space.mesh.degree + 1)[1]
        prolong(self._nodal, nodes.firsts[around], nodes.offsets, correction, solution[around])
        self._relax(-1, load, padded, *restriction)
        return solution[own]

    def _times(self, values: Floats) -> Floats:
        """The matrix times this rank's (cells, moments)."""
        space, mesh = self._space, self._space.mesh
        if self._nodes is None:
            return self._rows @ space.communicator.join(values, space.cell_starts)
        (padded, whole), result = self._padded(), np.zeros((mesh.cell_count, mesh.basis_size))
        whole[space.own_cells] = -values
        space.communicator.fill_halo(whole, space.cell_starts, self._margin)
        places = (
            np.eye(mesh.basis_size),
            mesh.basis_size * np.arange(mesh.cell_count),
            np.arange(mesh.basis_size),
        )
        self._relax(0, 0 * values, padded, *places, result.ravel())
        return result[space.own_cells]

    def solve(self, load: Floats) -> Floats:
        """On this rank's (cells, moments)."""
        if not self._converged:
            return self._cycle(load)
        communicator, scale = self._space.communicator, self._space.communicator.norm(load) or 1
        solution, residual = 0 * load, load / scale
        direction = step = self._cycle(residual)
        first = product = communicator.dot(residual, step)
        for _ in range(_MOST_CG_STEPS):
            if not product > _CG_TOLERANCE**2 * first:
                break
            image = self._times(direction)
            length = product / communicator.dot(direction, image)
            solution, residual = solution + length * direction, residual - length * image
            step, before = self._cycle(residual), product
            product = communicator.dot(residual, step)
            direction = step + product / before * direction
        return scale * solution

    def close(self) -> None:
        self._coarse.close()
