"""The distributed solve of the MIP diffusion problem, by a two-level cycle.

1. A forward Gauss–Seidel pass on the DG unknowns damps the error that jumps between cells.
2. The residual is restricted to the continuous functions of the same degree. One V-cycle of GAMG
   (or an LU, without PETSc) solves for them, and the correction is added.
3. A backward pass follows. It makes the cycle a symmetric operator, as conjugate gradients need.

GAMG does well on the continuous functions, and poorly on the discontinuous matrix itself, which is
never assembled. At degree 0 there is only that matrix, and it goes to the coarse solver whole.

Each rank relaxes its own cells, and takes the values in other ranks' cells as fixed during a pass.
"""

import math

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.solvers.diffusion.coarse import Gamg, RepeatedLu
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem, MipForm, Nodes, nodal_matrix
from rbrte_mpi.solvers.diffusion.smoothing_kernel import (
    BACKWARD,
    FORWARD,
    RESTRICT_RESIDUAL,
    Embedding,
    MipRows,
    smoothing,
)
from rbrte_mpi.transport.phase_space import PhaseSpace

# GAMG's interpolation is kept while no cell's diffusion coefficient over its volume has changed by
# more than this factor. A larger one would save more set-ups, and risk weaker cycles.
_REUSE_WITHIN = 3.0
# Conjugate gradients stop when the preconditioned residual has fallen by this factor. The result
# only corrects a transport iteration, which checks its own error. So it need not be exact, and
# running out of steps is no failure.
_CG_TOLERANCE = 1e-6
_MOST_CG_STEPS = 200


def _cell_steps(mesh: Mesh) -> Integers:
    """From a cell's number to its high neighbour's, along the kernels' three axes."""
    missing_axes = [0] * (3 - mesh.dimension)
    steps = [math.prod(mesh.shape[axis + 1 :]) for axis in range(mesh.dimension)]
    return np.array(missing_axes + steps)


class MultigridDiffusion:
    """Solves the MIP problem approximately, by one cycle. All methods are collective.

    If `converged`, it runs conjugate gradients with the cycle as their preconditioner instead.
    `nodes` is None at degree 0. Loads and solutions are (this rank's cells, basis).
    """

    def __init__(
        self, space: PhaseSpace, nodes: Nodes | None, coarse: Gamg | RepeatedLu, converged: bool
    ) -> None:
        self.name = coarse.name
        self._space = space
        self._nodes = nodes
        self._coarse = coarse
        self._converged = converged
        self._cell_steps = _cell_steps(space.mesh)
        # In cells. It is also how far beyond its own cells a rank needs the others' values.
        self._margin = int(self._cell_steps.max())
        # The conductances at the last full set-up of the coarse solver. Nothing is near these.
        self._set_up_for: Floats = np.full(space.mesh.cell_count, np.inf)

    def prepare(self, problem: DiffusionProblem) -> None:
        """Build the matrices of a problem, whose mesh may be a stretched one."""
        own_cells = self._space.own_cells
        mesh = problem.medium.space.mesh
        form = MipForm(problem)

        conductances = problem.coefficients / mesh.volumes
        with np.errstate(divide="ignore"):
            changes = np.maximum(conductances / self._set_up_for, self._set_up_for / conductances)
        is_similar = self._space.communicator.max(changes.max()) <= _REUSE_WITHIN
        if not is_similar:
            self._set_up_for = conductances

        if self._nodes is None:
            self._assembled_rows = form.rows_of_degree_0(own_cells)
            self._coarse.prepare(self._assembled_rows, is_similar)
            return
        self._coarse.prepare(self._nodes.rows(form), is_similar)
        self._rows = MipRows(
            first_cell=own_cells.start,
            cell_steps=self._cell_steps,
            blocks=form.blocks(own_cells).ravel(),
            mass_means=form.masses.means,
            mass_block_of=form.masses.block_of,
            mass_blocks=form.masses.blocks,
        )
        self._embedding = Embedding(nodal_matrix(mesh), self._nodes.firsts, self._nodes.offsets)

    def solve(self, load: Floats) -> Floats:
        if self._converged:
            return self._conjugate_gradients(load)
        return self._cycle(load)

    def close(self) -> None:
        self._coarse.close()

    def _zeros_with_margins(self) -> tuple[Floats, Floats]:
        """A flat solution for the kernels, and the (all cells, basis) view within its margins."""
        mesh = self._space.mesh
        padded = np.zeros((mesh.cell_count + 2 * self._margin, mesh.basis_size))
        return padded.ravel(), padded[self._margin : -self._margin]

    def _relax(
        self, task: int, load: Floats, padded: Floats, embedding: Embedding, nodal_residual: Floats
    ) -> None:
        mesh = self._space.mesh
        relax = smoothing(mesh.dimension, mesh.degree + 1).relax
        relax(task, self._rows, load, padded, embedding, nodal_residual)

    def _cycle(self, load: Floats) -> Floats:
        """The three steps of the module's docstring, from a solution of zero."""
        nodes = self._nodes
        if nodes is None:
            return self._coarse.solve(load.ravel()).reshape(load.shape)
        space = self._space
        communicator = space.communicator
        own_cells = space.own_cells
        embedding = self._embedding
        padded, solution = self._zeros_with_margins()
        nodal_residual = np.zeros(nodes.count)

        self._relax(FORWARD, load, padded, embedding, nodal_residual)
        communicator.fill_halo(solution, space.cell_starts, self._margin)

        self._relax(RESTRICT_RESIDUAL, load, padded, embedding, nodal_residual)
        own_nodes = slice(nodes.starts[communicator.rank], nodes.starts[communicator.rank + 1])
        own_correction = self._coarse.solve(communicator.sum(nodal_residual)[own_nodes])
        correction = communicator.join(own_correction, nodes.starts)

        # Each rank corrects its halo too, which saves a second exchange.
        with_halo = slice(max(own_cells.start - self._margin, 0), own_cells.stop + self._margin)
        nearby = Embedding(embedding.nodal_matrix, nodes.firsts[with_halo], nodes.offsets)
        prolong = smoothing(space.mesh.dimension, space.mesh.degree + 1).prolong
        prolong(nearby, correction, solution[with_halo])

        self._relax(BACKWARD, load, padded, embedding, nodal_residual)
        return solution[own_cells]

    def _matrix_times(self, values: Floats) -> Floats:
        """A · values. The kernel gives it as the residual of -values for a load of zero."""
        space = self._space
        mesh = space.mesh
        if self._nodes is None:
            return self._assembled_rows @ space.communicator.join(values, space.cell_starts)
        padded, negated = self._zeros_with_margins()
        negated[space.own_cells] = -values
        space.communicator.fill_halo(negated, space.cell_starts, self._margin)
        identity = Embedding(
            nodal_matrix=np.eye(mesh.basis_size),
            first_nodes=mesh.basis_size * np.arange(mesh.cell_count),
            node_offsets=np.arange(mesh.basis_size),
        )
        product = np.zeros((mesh.cell_count, mesh.basis_size))
        self._relax(RESTRICT_RESIDUAL, np.zeros_like(values), padded, identity, product.ravel())
        return product[space.own_cells]

    def _conjugate_gradients(self, load: Floats) -> Floats:
        """Preconditioned CG. The load is scaled to norm 1, so that no product underflows."""
        communicator = self._space.communicator
        scale = communicator.norm(load) or 1
        solution = np.zeros_like(load)
        residual = load / scale
        direction = self._cycle(residual)
        product = communicator.dot(residual, direction)
        target = _CG_TOLERANCE**2 * product
        for _ in range(_MOST_CG_STEPS):
            if not product > target:  # In this form, NaN ends the loop too.
                break
            image = self._matrix_times(direction)
            step_length = product / communicator.dot(direction, image)
            solution = solution + step_length * direction
            residual = residual - step_length * image
            preconditioned = self._cycle(residual)
            previous_product = product
            product = communicator.dot(residual, preconditioned)
            direction = preconditioned + product / previous_product * direction
        return scale * solution
