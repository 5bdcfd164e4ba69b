"""The transport problem as a fixed point x = K x + b of the sweep, with its preconditioner.

This rank's part of x holds the moments of ρ on its cells, then the inflow of its directions on each
lagged side, scaled by √ω.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.solvers.diffusion import Diffusion
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.sweep import Sweeper

WORST_FLOOR = 1e-6  # A solve that stalls above this error has failed, whatever the cause.


class Unknowns:
    """Packs and unpacks x."""

    def __init__(self, sweeper: Sweeper) -> None:
        self._space = space = sweeper.space
        self._own_shape = (space.own_cells.stop - space.own_cells.start, space.mesh.moments)
        self.rows = {
            side: np.flatnonzero(space.speeds(side, False)) for side in sweeper.lagged_sides
        }

    def _trace_shape(self, side: int) -> tuple[int, int, int]:
        mesh, along = self._space.mesh, 1 - side // 2
        return self._space.shape[0], mesh.shape[along], mesh.sizes[along]

    def pack(self, own: Floats, traces: Mapping[int, Floats]) -> Floats:
        """`traces` broadcast to (directions, faces, moments) on each lagged side."""
        roots = self._space.root_weights[:, None, None]
        scaled = [(roots * traces[side])[rows].ravel() for side, rows in self.rows.items()]
        return np.concatenate([own.ravel(), *scaled])

    def unpack(self, x: Floats) -> tuple[Floats, dict[int, Floats]]:
        start = self._own_shape[0] * self._own_shape[1]
        own = x[:start].reshape(self._own_shape)
        traces: dict[int, Floats] = {}
        for side, rows in self.rows.items():
            traces[side] = np.zeros(self._trace_shape(side))
            scaled = x[start : start + traces[side][rows].size].reshape(-1, *traces[side].shape[1:])
            traces[side][rows] = scaled / self._space.root_weights[rows, None, None]
            start += scaled.size
        return own, traces

    def _sections(self) -> list[Integers]:
        """For ρ and each lagged side, where each rank's entries start among those of all."""
        space = self._space
        sections: list[Integers] = [space.cell_starts * self._own_shape[1]]
        for side in self.rows:
            enters = space.all_directions.velocities[side // 2] * (1 - 2 * (side % 2)) > 0
            before = np.append(0, np.cumsum(enters))[space.direction_starts]
            sections.append(before * math.prod(self._trace_shape(side)[1:]))
        return sections

    def joined(self, x: Floats) -> Floats:
        """All ranks' x, in an order that does not depend on their number. ρ leads. Collective."""
        team, sections = self._space.team, self._sections()
        ends = np.cumsum([np.diff(starts)[team.rank] for starts in sections])
        return np.concatenate(list(map(team.join, np.split(x, ends[:-1]), sections)))

    def own(self, joined: Floats) -> Floats:
        """The reverse of `joined`."""
        rank, sections = self._space.team.rank, self._sections()
        parts = np.split(joined, np.cumsum([starts[-1] for starts in sections])[:-1])
        return np.concatenate(
            [x[s[rank] : s[rank + 1]] for x, s in zip(parts, sections, strict=True)]
        )

    def from_scalar_flux(self, rho: Floats) -> Floats:
        """x for an isotropic flux, given on all cells."""
        mesh = self._space.mesh
        traces = {side: rho[mesh.side_cells(side)] @ mesh.trace_matrix(side) for side in self.rows}
        return self.pack(rho[self._space.own_cells], traces)

    def local_sizes(self, x: Floats) -> Floats:
        """For each entry, the size of the flux in and around its cell. Collective."""
        space, mesh = self._space, self._space.mesh
        own = np.abs(self.unpack(x)[0]).max(axis=1)
        sizes = mesh.largest_around(space.team.join(own, space.cell_starts))[:, None]
        traces = {
            side: np.broadcast_to(sizes[mesh.side_cells(side)], self._trace_shape(side))
            for side in self.rows
        }
        spread = np.broadcast_to(sizes[space.own_cells], self._own_shape)
        return np.maximum(self.pack(spread, traces), np.abs(x))

    def from_flux(self, flux: Floats) -> Floats:
        """x for an angular flux. Collective."""
        space = self._space
        traces = {side: space.trace(flux, side) for side in self.rows}
        return self.pack(space.scalar_flux(flux)[space.own_cells], traces)


@dataclass(frozen=True)
class Outcome:
    """How an iteration ended. `error` estimates the relative error that remains."""

    error: float
    solution: Floats | None = None  # The x of the last sweep, if it converged.


class LinearSystem(Protocol):
    """What GMRES needs; `FixedPoint` explains each member."""

    team: Team
    sweeps: int
    balance_weights: Floats

    def residual(self, x: Floats, keep_flux: bool) -> Floats: ...

    def apply(self, x: Floats) -> Floats: ...

    def precondition(self, residual: Floats) -> Floats: ...


class FixedPoint:
    """One medium and load. `flux` is the angular flux of the last sweep that was told to keep it.

    All methods are collective.
    """

    def __init__(
        self,
        sweeper: Sweeper,
        medium: Medium,
        load: Load,
        diffusion: Diffusion | None,
        stopwatch: Stopwatch,
    ) -> None:
        self._sweeper, self._medium, self._load = sweeper, medium, load
        self._diffusion, self._stopwatch = diffusion, stopwatch
        self._space = space = sweeper.space
        self._unknowns = Unknowns(sweeper)
        self.team = space.team
        self.is_accelerated = diffusion is not None
        self.flux = np.empty(space.shape)
        self.sweeps = 0
        self._strength = load.strength(space)
        mesh = space.mesh
        self._scattering = medium.scattering.restricted(space.own_cells)
        self._areas = mesh.areas[space.own_cells, None]
        self._legendre_scale = np.kron(*map(basis.normalisation, mesh.sizes))
        self.balance_weights = self._balance_weights()

    def zero(self) -> Floats:
        return np.zeros_like(self.balance_weights)

    def _balance_weights(self) -> Floats:
        """w such that w · residual is the relative error in a sweep's particle balance."""
        space = self._space
        constant = np.zeros((len(self._areas), space.mesh.moments))
        constant[:, 0] = 1
        crossing = {}
        for side in self._unknowns.rows:
            lengths = space.mesh.side_lengths(side)[:, None] * (
                np.arange(space.mesh.sizes[1 - side // 2]) == 0
            )
            crossing[side] = space.speeds(side, False)[:, None, None] * lengths
        weights = self._unknowns.pack(self._areas * self._scattering.times(constant), crossing)
        return weights / self._strength if self._strength else 0 * weights

    def _sweep(self, x: Floats, load: Load, flux: Floats | None) -> Floats:
        space = self._space
        own, lagged = self._unknowns.unpack(x)
        rho = self.team.join(own, space.cell_starts)
        with self._stopwatch.phase("sweep"):
            change, reflected = self._sweeper.sweep(self._medium, rho, lagged, load, flux)
        self.sweeps += 1
        mismatch = {side: reflected[side] - lagged[side] for side in lagged}
        return self._unknowns.pack(self.team.sum(change)[space.own_cells], mismatch)

    def residual(self, x: Floats, keep_flux: bool) -> Floats:
        """K x + b - x."""
        return self._sweep(x, self._load, self.flux if keep_flux else None)

    def sweep_plainly(self, x: Floats) -> None:
        """Set `flux` without taking ρ off first, so that a faint direction keeps its digits."""
        own, lagged = self._unknowns.unpack(x)
        rho, load = self.team.join(own, self._space.cell_starts), self._load
        source = self._medium.scattering.times(rho) + (0 if load.source is None else load.source)
        self._sweeper.sweep(self._medium, 0 * rho, lagged, replace(load, source=source), self.flux)
        self.sweeps += 1

    def apply(self, x: Floats) -> Floats:
        """x - K x."""
        return -self._sweep(x, Load(), None)

    def precondition(self, residual: Floats) -> Floats:
        """The residual plus the diffusion estimate of the error that it leaves."""
        if self._diffusion is None:
            return residual
        space, mesh = self._space, self._space.mesh
        own, mismatch = self._unknowns.unpack(residual)
        load = self._areas * self._scattering.times(own)
        for side, traces in mismatch.items():
            rates = space.directions.weights * space.speeds(side, False)
            current = (
                self.team.sum(np.tensordot(rates, traces, 1)) * mesh.side_lengths(side)[:, None]
            )
            cells = mesh.side_cells(side) - space.own_cells.start
            is_own = (cells >= 0) & (cells < len(own))
            load[cells[is_own]] += current[is_own] @ mesh.trace_matrix(side).T
        self.team.roll_call()  # Waiting for a slower rank is not diffusion time.
        with self._stopwatch.phase("diffusion"):
            correction = self._diffusion.solve(load)
        if not mismatch:
            return residual + correction.ravel()
        return residual + self._unknowns.from_scalar_flux(
            self.team.join(correction, space.cell_starts)
        )

    def largest(self, x: Floats) -> float:
        """The largest entry, with ρ in unnormalised Legendre polynomials. NaN is infinite."""
        own, traces = self._unknowns.unpack(x)
        parts = [
            np.abs(part).max(initial=0) for part in (own * self._legendre_scale, *traces.values())
        ]
        return self.team.max(np.nan_to_num(np.max(parts), nan=np.inf, posinf=np.inf))
