"""Diffusion synthetic acceleration (DSA) of a block of groups, as a preconditioner.

A sweep with the residual r leaves an error that is smooth and nearly isotropic. That error e
therefore nearly solves the diffusion equation whose source is what r scatters,

    -∇·(D ∇e) + σ_r e = σ_s r,    D = 1 / (3 σ_tr),

and r + e is the preconditioned residual.

Each group of a block gets its own diffusion solve, in turn, as in Gauss–Seidel. What then scatters
back against that order converges slowly, and nearly keeps one spectrum: that of the slowest mode of
an infinite medium. So one more, grey problem is solved for it, and spread by that spectrum.

All arrays here are for this rank's share of the cells.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem
from rbrte_mpi.solvers.diffusion.store import GREY, Diffusion
from rbrte_mpi.solvers.state import IterationState, Packing, set_isotropic_traces
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.scattering_source import Transfers
from rbrte_mpi.transport.transfer_matrix import FIRST_CURRENT

# Power iterations for the slowest mode. A rough spectrum serves, as it only preconditions.
_SPECTRUM_STEPS = 10
# The share of a bare domain's leakage that even a closed one is given, so that a group which
# nothing removes still has a finite spectrum.
_LEAST_LEAKAGE = 1e-8


def _non_negative(mesh: Mesh, section: CrossSection) -> CrossSection:
    """A diffusion operator must stay positive, also where a group gains more than it loses."""
    if section.means.min() >= 0:
        return section
    return CrossSection.flat(mesh, section.means.clip(min=0))


class Acceleration:
    """Call it with a packed residual. Construction and calls are collective.

    Groups are counted from the start of the block here, and called `index`.
    """

    def __init__(
        self,
        medium: Medium,
        groups: slice,
        packing: Packing,
        solver_for: Callable[[int, DiffusionProblem], Diffusion],
        corrects_current: bool,
    ) -> None:
        """`solver_for` sets up the solver of a group's problem, or of the GREY one."""
        space = medium.space
        cells = space.own_cells
        numbers = range(groups.start, groups.stop)
        self._medium = medium
        self._space = space
        self._packing = packing
        self._volumes = space.mesh.volumes[cells, None]
        self._has_several_groups = len(numbers) > 1
        indices = range(len(numbers))
        self._order = list(reversed(indices) if space.is_reversed else indices)
        # Only anisotropic scattering sees the current, and degree 0 has no gradient to give it.
        self._corrects_current = (
            corrects_current and space.geometry.order > 0 and space.mesh.degree > 0
        )

        removals = [medium.removal(group) for group in numbers]
        problems = [
            DiffusionProblem(
                medium,
                _non_negative(space.mesh, medium.transport(group)),
                _non_negative(space.mesh, removal),
            )
            for group, removal in zip(numbers, removals, strict=True)
        ]
        self._solvers = list(map(solver_for, numbers, problems))
        self.name = self._solvers[0].name
        self._totals = [medium.total(group).restricted(cells) for group in numbers]
        self._removals = [removal.restricted(cells) for removal in removals]
        # D, (groups, cells).
        self._diffusion_coefficients = np.array([x.coefficients[cells] for x in problems])
        if self._has_several_groups:
            local_medium = medium.on_own_cells
            self._sources_into = [
                local_medium.scattering_source(slice(g, g + 1), groups, Transfers.NET_OF_MEANS)
                for g in numbers
            ]
            group_removals = np.array([x.absorption.means[cells] for x in problems])
            spectrum = self._slowest_mode(group_removals)
            self._spectrum = spectrum[..., :1]  # (groups, cells, 1)
            self._grey_solver = solver_for(GREY, self._grey_problem(spectrum, group_removals))

    def _from_other_groups(self, index: int, rho: Floats) -> Floats:
        """What a group gains, (cells, basis), from the others of a (groups, cells, basis) flux."""
        net_gains = np.zeros((1, *rho.shape[1:], 1))
        self._sources_into[index].add(rho[..., None], net_gains)
        # The group's own net gain is minus its removal.
        return net_gains[0, ..., 0] + self._removals[index].times(rho[index])

    def _slowest_mode(self, removals: Floats) -> Floats:
        """The spectrum that Gauss–Seidel damps least, in an infinite medium of each cell's data.

        It is a flux (groups, cells, basis) that is flat in each cell, and sums to 1 over the
        groups; or to 0 in a void. Leakage counts as a removal D / L², as far as the sides are open.
        """
        mesh = self._space.mesh
        openness = max(1 - self._medium.albedo(side) for side in mesh.sides)
        length = max(np.ptp(lines) for lines in mesh.lines)
        leakage = max(openness, _LEAST_LEAKAGE) * self._diffusion_coefficients / length**2
        spectrum = np.zeros((*removals.shape, mesh.basis_size))
        spectrum[..., 0] = 1 / len(removals)
        for _ in range(_SPECTRUM_STEPS):
            for index in self._order:
                gains = np.abs(self._from_other_groups(index, spectrum)[:, 0])
                spectrum[index, :, 0] = gains / (removals[index] + leakage[index])
            spectrum /= spectrum[..., :1].sum(axis=0) + np.finfo(float).tiny
        return spectrum

    def _grey_problem(self, spectrum: Floats, removals: Floats) -> DiffusionProblem:
        """The sum of the groups' diffusion equations, for a flux of this spectrum."""
        mesh = self._space.mesh
        shares = spectrum[..., 0]
        has_mode = shares.sum(axis=0) > 0.5  # A void has none.
        weights = np.where(has_mode, shares, 1 / len(shares))
        gains = sum(self._from_other_groups(index, spectrum)[:, 0] for index in self._order)
        local_coefficients = (weights * self._diffusion_coefficients).sum(axis=0)
        local_absorption = (weights * removals).sum(axis=0) - gains
        coefficients, absorption = self._packing.join_cells(
            np.array([local_coefficients, local_absorption])
        )
        # A closed system is subcritical only if it absorbs on balance. If the rough spectrum says
        # otherwise, cutting that off would leave a singular problem, which amplifies round-off.
        if self._medium.is_closed and absorption.max() <= 0:
            absorption = -absorption
        return DiffusionProblem(
            self._medium,
            CrossSection.flat(mesh, 1 / (3 * coefficients)),
            CrossSection.flat(mesh, absorption.clip(min=0)),
        )

    def _entering_currents(self, residual: IterationState) -> dict[Side, Floats]:
        """What the residual's reflections bring in, by side: (groups, faces, basis)."""
        space = self._space
        currents: dict[Side, Floats] = {}
        for side, traces in residual.lagged.items():
            rates = space.rates(side, outgoing=False) * space.is_diffuse
            currents[side] = space.communicator.sum(np.tensordot(rates, traces, 1))
        for side, intensity in residual.diffuse.items():
            _, factors = self._medium.reflections[side].diffuse_part(space, side)
            weights = factors * space.all_diffuse * space.all_directions.weights
            current_per_intensity = weights @ space.all_speeds(side, outgoing=False)
            currents[side] = currents.get(side, 0.0) + current_per_intensity * intensity
        return currents

    def _loads(self, residual: IterationState) -> Floats:
        """What the residual scatters within each group, and brings in at the sides.

        The result is integrated against the basis: (groups, cells, basis).
        """
        space = self._space
        mesh = space.mesh
        by_group = zip(self._totals, self._removals, residual.scalar_flux, strict=True)
        loads = np.array(
            [total.times(rho) - removal.times(rho) for total, removal, rho in by_group]
        )
        loads *= self._volumes
        for side, current in self._entering_currents(residual).items():
            local_cells = mesh.side_cells(side) - space.own_cells.start
            is_own = (local_cells >= 0) & (local_cells < len(self._volumes))
            through_faces = current * mesh.face_areas(side.axis)[:, None]
            loads[:, local_cells[is_own]] += through_faces[:, is_own] @ mesh.trace_matrix(side).T
        return loads

    def _solve_groups(self, loads: Floats, residual_rho: Floats, error: Floats) -> None:
        """Fill in `error` by one Gauss–Seidel pass over the groups, and then the grey solve."""
        known = residual_rho.copy()  # The residual, plus the error of the groups that are done.
        for index in self._order:
            loads[index] += self._volumes * self._from_other_groups(index, known)
            error[index] = self._solvers[index].solve(loads[index])
            known[index] += error[index]

        # Each group was solved without the error of those after it.
        later = error.copy()
        left_out = np.zeros_like(loads[0])
        for index in self._order:
            later[index] = 0
            left_out += self._from_other_groups(index, later)
        error += self._spectrum * self._grey_solver.solve(self._volumes * left_out)

    @cached_property
    def _derivatives(self) -> list[tuple[Floats, Floats]]:
        """For each axis: the derivative on the unit cell, and each cell's factor on it, (cells, 1).

        The factor is 1 / width. The adjoint's directions are reversed, and so is its sign.
        """
        space = self._space
        mesh = space.mesh
        size = mesh.degree + 1
        sign = -1 if space.is_reversed else 1
        places = np.unravel_index(np.arange(mesh.cell_count)[space.own_cells], mesh.shape)
        derivatives = []
        for axis in range(mesh.dimension):
            derivative = basis.lifted(basis.differentiation(size), size, mesh.dimension, axis)
            derivatives.append((derivative, sign / mesh.widths[axis][places[axis], None]))
        return derivatives

    def _set_current(self, correction: IterationState) -> None:
        """Give the correction its angular moments of order 1, √3 J, by Fick's law J = -D ∇ρ.

        The residual's own current is left out of the diffusion problem, where it would cost more
        sweeps than it saves.
        """
        for axis, (derivative, factors) in enumerate(self._derivatives):
            scale = -(3**0.5) * self._diffusion_coefficients[..., None] * factors
            slopes = correction.scalar_flux @ derivative.T
            correction.angular_moments[..., FIRST_CURRENT + axis] = scale * slopes

    def __call__(self, packed_residual: Floats) -> Floats:
        """The residual, plus the estimate of the error that it leaves."""
        residual = self._packing.unpack(packed_residual)
        correction = self._packing.zero()
        loads = self._loads(residual)
        if self._has_several_groups:
            self._solve_groups(loads, residual.scalar_flux, correction.scalar_flux)
        else:
            correction.scalar_flux[0] = self._solvers[0].solve(loads[0])
        if self._corrects_current:
            self._set_current(correction)
        if correction.lagged or correction.diffuse:
            rho = self._packing.join_cells(correction.scalar_flux)
            set_isotropic_traces(self._medium, rho, correction)
        return packed_residual + self._packing.pack(correction)
