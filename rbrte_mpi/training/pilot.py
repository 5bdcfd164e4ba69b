"""Train on a much coarser discretisation, only to learn where to solve on the real one.

Bounds and tolerances are computed on the real discretisation, and the usual loops then add what the
picks have left. So a poor pilot costs time and vectors, and never makes a bound wrong.

Only the pilot's history is saved. A resumed run solves at its picks again, as that is cheap.
"""

from dataclasses import replace

import numpy as np

from rbrte_mpi.affine.model import AffineTransport, open_affine
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, InputError, warn, without_warnings
from rbrte_mpi.full_order.model import TransportModel, open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.offline.planned import Plan
from rbrte_mpi.reduction.offline.solves import solve_round
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.training.memory import Footprint, TrainingMemory
from rbrte_mpi.training.pilot_level import pilot_problem
from rbrte_mpi.training.plan import Goals
from rbrte_mpi.training.progress import StepReport
from rbrte_mpi.training.stages import Stages, Supervisor

# The pilot's tolerances are this many times tighter, as the real bounds at the same picks are
# often a few times larger. That costs about two picks, and usually saves a pass.
_MARGIN = 5.0
# A coarse level may misjudge a small output by decades, and so how far its bound must fall. Its
# tolerance is scaled to make up for that, by at most this factor either way.
_LARGEST_MISJUDGEMENT = 1e4
# The share of the bases that the pilot's picks for outputs may fill. The rest is left for the real
# loop, in case they were poor.
_SHARE_OF_BASES = 0.75
_TASK = "piloting"


class _PilotSupervisor:
    """Passes a pilot's work on to the real run, whose history holds the pilot's."""

    def __init__(self, real: Supervisor) -> None:
        self._real = real
        self.is_saving = False  # An error meanwhile is the real run's, and not the pilot's.

    def check_stop(self) -> None:
        self._real.check_stop()

    def report(self, task: str, fraction: float, detail: str) -> None:
        self._real.report(_TASK, 0.0, detail)

    def save(self, task: str, fraction: float, detail: str) -> None:
        self.finish_round(StepReport(0.0, detail))

    def finish_round(self, report: StepReport) -> None:
        self.is_saving = True
        self._real.save(_TASK, report.fraction, report.detail)
        self.is_saving = False


def run_pilot(
    problem: Problem, real: GreedyState, points: Floats, supervisor: Supervisor
) -> Plan | None:
    """Go on with the pilot in a real state's history, to its end. Collective.

    It gives None if the coarse problem cannot be solved, as where it alone is supercritical.
    """
    communicator = real.communicator
    own_supervisor = _PilotSupervisor(supervisor)
    try:
        with communicator.failing_together(), without_warnings():
            coarse = pilot_problem(problem)
            teams = max(communicator.size // ProblemSize.of(coarse).efficient_ranks, 1)
            with (
                open_transport(coarse, communicator) as transport,
                open_affine(transport, teams) as full,
            ):
                return _train(transport, full, real, points, own_supervisor)
    except (ConvergenceError, InputError) as error:
        if own_supervisor.is_saving:
            raise
        warn(
            f"the pilot failed, so training goes on without it, and slowly: {error}. It is quicker "
            "to resume with training.pilot = false, if there is the memory for that."
        )
        return None


def _train(
    transport: TransportModel,
    full: AffineTransport,
    real: GreedyState,
    points: Floats,
    supervisor: Supervisor,
) -> Plan:
    problem = transport.problem
    communicator = real.communicator
    history = real.history.pilot
    assert history is not None
    goals = _goals(transport, real)
    memory = TrainingMemory(problem, Footprint.of(full, goals.settings), is_piloted=False)
    room = memory.room(communicator.size, rank_memory(communicator), least=1)
    room = replace(room, snapshots=real.room.snapshots)  # More picks could not be used.

    state = GreedyState(full, problem.box, goals.settings, room, points)
    # The real certificate is at hand, and is the one that the picks will have to satisfy.
    has_real_terms = list(full.operator_thetas) == list(real.full.operator_thetas)
    if has_real_terms and real.model.certificate is not None:
        state.use_certificate(real.model.certificate)
    state.restore(history, solve_round(state, history.requests, guess=lambda request: None))
    stages = Stages(problem, full, state, goals, supervisor)
    if not real.history.is_pilot_finished:
        stages.begin()
        if not has_real_terms:
            stages.certify()
        stages.complete()
        real.record_pilot_finished()
    return Plan(history, state.model)


def _goals(transport: TransportModel, real: GreedyState) -> Goals:
    """The problem's goals with a margin, and with each output's scaled to its real size."""
    goals = Goals.of(transport.problem)
    settings = goals.settings
    if settings.tolerance is not None:
        settings = settings.model_copy(update={"tolerance": settings.tolerance / _MARGIN})

    first_pick = real.history.steps[0].parameters
    real_values = Evaluation(real.model, first_pick[None]).outputs[0]
    # The bounds are about alike on both levels, and the real one must be within tolerance · real
    # value. For the pilot that is (tolerance · real value / its own value) · its own value.
    with np.errstate(all="ignore"):
        ratios = np.abs(real_values / transport.solve_for_outputs(first_pick).values)
    ratios = np.nan_to_num(ratios, nan=1.0).clip(1 / _LARGEST_MISJUDGEMENT, _LARGEST_MISJUDGEMENT)
    outputs = replace(
        goals.outputs,
        relative=goals.outputs.relative * ratios / _MARGIN,
        absolute=goals.outputs.absolute / _MARGIN,
    )
    return Goals(settings, outputs, int(_SHARE_OF_BASES * goals.max_output_dimension))
