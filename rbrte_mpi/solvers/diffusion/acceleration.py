"""The diffusion correction of a block of groups, as a preconditioner of its fixed point.

Each group gets its own diffusion solve, in turn. What then scatters back against that order is
spread over the groups by the spectrum of the slowest mode, and solved as one more, grey problem.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem
from rbrte_mpi.solvers.diffusion.store import Diffusion
from rbrte_mpi.solvers.state import IterationState, Packing, set_isotropic_traces
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium import Medium, ScatteringSource, means_only

_SPECTRUM_STEPS = 10


def _non_negative(mesh: Mesh, section: CrossSection) -> CrossSection:
    """A diffusion operator must stay positive, also where a group gains more than it loses."""
    return section if section.means.min() >= 0 else CrossSection.flat(mesh, section.means.clip(0))


class Acceleration:
    """`solver_for(index)` gives a group's diffusion solver, or for -1 the grey one. Collective."""

    def __init__(
        self,
        medium: Medium,
        groups: slice,
        packing: Packing,
        solver_for: Callable[[int, DiffusionProblem], Diffusion],
        corrects_current: bool,
    ) -> None:
        self._medium, self._packing, self._groups = medium, packing, groups
        self._space = space = medium.space
        self._volumes = space.mesh.volumes[space.own_cells, None]
        numbers = range(groups.start, groups.stop)
        self._order = list(range(len(numbers)))[:: -1 if space.is_reversed else 1]
        problems = list(map(self._problem, numbers))
        self._solvers = list(map(solver_for, numbers, problems))
        self._totals = [medium.total(group).restricted(space.own_cells) for group in numbers]
        self._coefficients = np.array([x.coefficients[space.own_cells] for x in problems])
        self._corrects_current = (
            corrects_current and space.geometry.order > 0 and space.mesh.degree > 0
        )
        self._into = [
            ScatteringSource(medium.on_own_cells, slice(g, g + 1), groups, means_only)
            for g in numbers
        ]
        self._within = [medium.removal(group).restricted(space.own_cells) for group in numbers]
        if len(numbers) > 1:
            self._spectrum, grey = self._collapsed(problems)
            self._grey = solver_for(-1, grey)
        self.name = self._solvers[0].name

    def _problem(self, group: int) -> DiffusionProblem:
        sections = self._medium.transport(group), self._medium.removal(group)
        return DiffusionProblem(
            self._medium, *(_non_negative(self._space.mesh, x) for x in sections)
        )

    def _from_others(self, index: int, values: Floats) -> Floats:
        """What a group gains from the others' (groups, cells, moments), on this rank's cells."""
        gains = np.zeros((1, *values.shape[1:], 1))
        self._into[index].add(values[..., None], gains)
        return gains[0, ..., 0] + self._within[index].times(values[index])

    def _collapsed(self, problems: list[DiffusionProblem]) -> tuple[Floats, DiffusionProblem]:
        """The slowest mode of an infinite medium in each cell, and the grey problem for it."""
        space, mesh = self._space, self._space.mesh
        leakage = self._coefficients / max(np.ptp(x) for x in mesh.lines) ** 2
        removal = np.array([x.absorption.means[space.own_cells] for x in problems])
        spectrum = np.zeros((len(problems), len(self._volumes), mesh.basis_size))
        spectrum[..., 0] = 1 / len(problems)
        for _ in range(_SPECTRUM_STEPS):
            for index in self._order:
                gains = np.abs(self._from_others(index, spectrum)[:, 0])
                spectrum[index, :, 0] = gains / (removal[index] + leakage[index])
            spectrum /= spectrum[..., :1].sum(axis=0) + np.finfo(float).tiny
        shares = spectrum[..., 0]
        gains = sum(self._from_others(index, spectrum)[:, 0] for index in self._order)
        weights = np.where(shares.sum(axis=0) > 0.5, shares, 1 / len(shares))  # A void has no mode.
        own = np.array(
            [(weights * self._coefficients).sum(axis=0), (weights * removal).sum(axis=0) - gains]
        )
        coefficients, absorption = self._packing.join_cells(own)
        sections = (
            CrossSection.flat(mesh, x) for x in (1 / (3 * coefficients), absorption.clip(0))
        )
        return shares[..., None], DiffusionProblem(self._medium, *sections)

    def _loads(self, residual: IterationState) -> Floats:
        """What the residual scatters within each group, and brings in at the sides."""
        space, mesh, rho = self._space, self._space.mesh, residual.angular_moments[..., 0]
        loads = np.array(
            [
                total.times(x) - own.times(x)
                for total, own, x in zip(self._totals, self._within, rho, strict=True)
            ]
        )
        loads *= self._volumes
        inflows: dict[Side, Any] = {
            s: space.communicator.sum(np.tensordot(space.rates(s, False) * space.is_diffuse, x, 1))
            for s, x in residual.lagged.items()
        }
        for side, intensity in residual.diffuse.items():
            factors = self._medium.reflections[side].diffusion(space, side)[1] * space.all_diffuse
            inflows[side] = (
                inflows.get(side, 0)
                + factors * space.all_directions.weights @ space.all_speeds(side, False) * intensity
            )
        for side, current in inflows.items():
            cells = mesh.side_cells(side) - space.own_cells.start
            is_own = (cells >= 0) & (cells < rho.shape[1])
            loads[:, cells[is_own]] += (current * mesh.face_areas(side.axis)[:, None])[
                :, is_own
            ] @ mesh.trace_matrix(side).T
        return loads

    @cached_property
    def _gradients(self) -> list[tuple[Floats, Floats]]:
        """For each axis, the derivative in a cell, and 1 / width with the sign of v."""
        space, mesh = self._space, self._space.mesh
        places = np.unravel_index(np.arange(mesh.cell_count)[space.own_cells], mesh.shape)
        size, sign = mesh.degree + 1, -1 if space.is_reversed else 1
        return [
            (
                basis.lifted(basis.differentiation(size), size, mesh.dimension, axis),
                sign / widths[index, None],
            )
            for axis, (widths, index) in enumerate(zip(mesh.widths, places, strict=True))
        ]

    def __call__(self, x: Floats) -> Floats:
        """The residual plus the estimate of the error that it leaves."""
        residual, correction = self._packing.unpack(x), self._packing.zero()
        loads, rho = self._loads(residual), correction.angular_moments[..., 0]
        known = residual.angular_moments[..., 0].copy() if len(loads) > 1 else rho
        for index in self._order:
            if len(loads) > 1:
                loads[index] += self._volumes * self._from_others(index, known)
            rho[index] = self._solvers[index].solve(loads[index])
            if len(loads) > 1:
                known[index] += rho[index]
        if len(loads) > 1:
            later, left = np.ascontiguousarray(rho).copy(), np.zeros_like(loads[0])
            for index in self._order:
                later[index] = 0
                left += self._from_others(index, later)
            rho += self._spectrum * self._grey.solve(self._volumes * left)
        # Harmonic 1 + a is √3 J_a. Fick's law gives it; the residual's own current is left out
        # of the diffusion problem, where it would cost more sweeps than it saves.
        for axis, (slope, factor) in enumerate(self._gradients if self._corrects_current else ()):
            scale = -(3**0.5) * self._coefficients[..., None] * factor
            correction.angular_moments[..., 1 + axis] = scale * (rho @ slope.T)
        if correction.lagged or correction.diffuse:
            set_isotropic_traces(self._medium, self._packing.join_cells(rho), correction)
        return x + self._packing.pack(correction)
