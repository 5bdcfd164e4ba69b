"""The outputs on many directions, from a solution on few, by steps of a two-grid iteration.

Doubling the directions is a poor test of them, as both sets may miss a detector. A sweep of twenty
times as many costs about one solve, and finds it. Write the iteration on the fine directions as
x = K x + b. From the coarse solution x, one step is

    r = K x + b - x     one sweep of the fine directions,
    y = K_c (y + r)     one coarse solve, whose source is what r scatters and reflects,
    x ← x + r + y.

The outputs are those of the fine sweep, plus those of y. So what particles do on one flight is
exact on the fine directions, and only the later fate of the difference is taken from the coarse
ones. The error that remains is of second order.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rbrte_mpi.accuracy.trial import Solved, Trial, with_default_solver
from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.full_order.input_diagnostics import missed_share_of_inflows
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.scattering_source import Transfers
from rbrte_mpi.transport.transfer_matrix import MEAN

# A step that changes an output by this share of itself is not of first order, and another follows.
_LARGE_STEP = 0.1
# A later step must change an output by less than this share of what all steps have.
_SETTLED = 0.2
_SETTLED_INFLOW = 1e-8  # The relative change in a sweep.
_MOST_SETTLING_SWEEPS = 4
# Mean free paths. A plain sweep's residual loses their square to round-off, which is 1e-10 here.
_VERY_THICK = 1e3


class Stepped(NamedTuple):
    """A solution on the fine directions."""

    values: Floats  # (outputs,)
    angular_moments: Floats  # (groups, cells, basis, angular moments)
    missed_inflow: float  # The share of an inflow's current that even those directions miss.


def has_shaped_inflow(problem: Problem) -> bool:
    """Whether an inflow depends on the direction, and so may lie between those of a rule."""
    velocities = {f"v{axis.name}" for axis in problem.axes}
    return any(source.field.names & velocities for source in problem.fixed_sources)


def _add(state: IterationState, change: IterationState) -> None:
    for part, other in zip(state.parts, change.parts, strict=True):
        part += other


def _nearest_coarse(fine: PhaseSpace, coarse: PhaseSpace, side: Side) -> Integers:
    """For each of this rank's fine directions, the nearest of all coarse ones that enter a side.

    A beam is its own counterpart.
    """
    entering = np.flatnonzero((coarse.all_speeds(side, outgoing=False) > 0) & coarse.all_diffuse)
    if not len(entering):
        entering = np.flatnonzero(coarse.all_diffuse)
    from scipy.spatial import KDTree  # Slow to import, and seldom needed.

    _, nearest = KDTree(coarse.all_directions.velocities[:, entering].T).query(
        fine.all_directions.velocities[:, : fine.first_beam].T
    )
    beams = coarse.first_beam + np.arange(coarse.beams)
    return np.append(entering[nearest], beams)[fine.rows]


class _TwoGrids:
    """Moves the inflows of the lagged sides between two sets of directions. Collective."""

    def __init__(self, fine: PhaseSpace, coarse: PhaseSpace, lagged_sides: list[Side]) -> None:
        self._fine = fine
        self._coarse = coarse
        self._nearest = {side: _nearest_coarse(fine, coarse, side) for side in lagged_sides}

    def to_fine(self, state: IterationState) -> IterationState:
        """A new state, in which each fine direction has the inflow of the nearest coarse one."""
        coarse = self._coarse
        lagged = {}
        for side, traces in state.lagged.items():
            of_all = coarse.communicator.join(traces, coarse.direction_starts)
            enters = self._fine.rates(side, outgoing=False) > 0
            lagged[side] = of_all[self._nearest[side]] * enters[:, None, None, None]
        diffuse = {side: intensity.copy() for side, intensity in state.diffuse.items()}
        return IterationState(state.angular_moments.copy(), lagged, diffuse)

    def to_coarse(self, side: Side, traces: Floats) -> Floats:
        """The coarse inflow that brings in the same particles through each face."""
        coarse = self._coarse
        count = len(coarse.all_directions)
        rates = self._fine.rates(side, outgoing=False)
        places = (self._nearest[side], np.arange(len(rates)))
        gather = scipy.sparse.csr_matrix((rates, places), shape=(count, len(rates)))
        face_shape = traces.shape[1:]
        by_direction = traces.reshape(len(rates), int(np.prod(face_shape)))
        currents = coarse.communicator.sum(gather @ by_direction)[coarse.rows]
        coarse_rates = coarse.rates(side, outgoing=False)
        coarse_traces = currents / np.where(coarse_rates > 0, coarse_rates, 1)[:, None]
        return coarse_traces.reshape(-1, *face_shape)


def _load_of_residual(coarse: Trial, grids: _TwoGrids, residual: IterationState) -> Load:
    """What the residual scatters and reflects, on the coarse directions. Collective."""
    medium = coarse.medium
    space = medium.space
    moments = np.zeros_like(residual.angular_moments)
    gains = medium.scattering_source(medium.all_groups, medium.all_groups, Transfers.GAINS)
    gains.add(residual.angular_moments, moments)
    moments = moments.reshape(*space.shape[1:], -1)
    source = moments[..., MEAN].copy()
    moments[..., MEAN] = 0

    inflows = {side: grids.to_coarse(side, traces) for side, traces in residual.lagged.items()}
    for side, intensity in residual.diffuse.items():
        _, factors = medium.reflections[side].diffuse_part(space, side)
        entering = factors[space.rows] * (space.rates(side, outgoing=False) > 0)
        inflows[side] = inflows.get(side, 0) + np.multiply.outer(entering, intensity)
    return Load(source, inflows, anisotropic=moments if moments.any() else None)


def _optical_size(medium: Medium) -> float:
    """The largest σ_t times the longest side of the domain."""
    largest = max(medium.total(group).means.max() for group in range(medium.space.groups))
    return float(largest * max(np.ptp(lines) for lines in medium.space.mesh.lines))


def _sweep(fine: Trial, state: IterationState) -> tuple[IterationState, Floats]:
    """The residual of a state on the fine directions, and the outputs of that sweep."""
    solver = fine.model.solver
    tally = fine.reader.new_tally(fine.medium)
    if tally is not None:
        # A current may be far fainter than ρ, as what an absorber sends back is.
        as_deviation = _optical_size(fine.medium) > _VERY_THICK
        residual = solver.residual(fine.medium, fine.load, state, tally.add, as_deviation)
        return residual, fine.reader.read(tally.finish()).values
    residual = solver.residual(fine.medium, fine.load, state)
    swept = replace(state, angular_moments=state.angular_moments + residual.angular_moments)
    return residual, fine.reader.read_densities(fine.medium, swept).values


def _settle_lagged_inflows(fine: Trial, state: IterationState) -> bool:
    """Sweep a few times, and renew only the lagged inflows. Says whether they have settled.

    In a slab a sweep costs far less than the coarse solve that this saves. Collective.
    """
    communicator = fine.model.space.communicator
    for _ in range(_MOST_SETTLING_SWEEPS):
        residual = fine.model.solver.residual(fine.medium, fine.load, state)
        is_settled = True
        for side, traces in state.lagged.items():
            change = residual.lagged[side]
            traces += change
            size = communicator.norm(traces.ravel())
            is_settled &= communicator.norm(change.ravel()) <= _SETTLED_INFLOW * size
        if is_settled:
            return True
    return False


def on_directions_of(
    fine_problem: Problem, solved: Solved, resolution: Floats, most_steps: int
) -> Stepped:
    """The solution of a problem that differs from the solved one only in its directions.

    `resolution` is the solver's error that each output may keep. The solver of `solved` must still
    be prepared. Collective.
    """
    coarse = solved.trial
    communicator = coarse.model.space.communicator
    with open_transport(with_default_solver(fine_problem), communicator) as model:
        fine = Trial(model, coarse.point)
        grids = _TwoGrids(model.space, coarse.model.space, list(solved.state.lagged))
        state = grids.to_fine(solved.state)
        is_guessed = bool(state.lagged)  # The lagged inflows are only those of nearby directions.
        if is_guessed and model.space.mesh.dimension == 1:
            is_guessed = not _settle_lagged_inflows(fine, state)
        values = solved.values
        for step in range(most_steps):
            before = values
            residual, values = _sweep(fine, state)
            load = _load_of_residual(coarse, grids, residual)
            _add(state, residual)
            scatters = load.source is not None and communicator.max(bool(load.source.any()))
            if not (scatters or load.inflows):
                break  # The sweep is the whole solution.
            correction = coarse.solve(lambda _: resolution, load=load)
            values = values + correction.values - coarse.reader.offsets
            _add(state, grids.to_fine(correction.state))

            change = np.abs(values - before) - resolution
            if step == 0:
                is_done = not is_guessed and (change <= _LARGE_STEP * np.abs(values)).all()
            else:
                is_done = (change <= _SETTLED * np.abs(values - solved.values)).all()
            if communicator.min(bool(is_done)):
                break
        missed = (
            missed_share_of_inflows(model, coarse.point) if has_shaped_inflow(fine_problem) else 0
        )
    return Stepped(values, state.angular_moments, missed)
