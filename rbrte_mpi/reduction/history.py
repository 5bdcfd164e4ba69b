"""The record of a greedy run. With the snapshots' iteration states, it is all that resuming needs.

During training only `offline.state.GreedyState` writes it. `storage.history_format` stores it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.protocol import PRIMAL, SolvedState, SolveRequest

_NO_OUTPUT = -1  # Stands for the primal equation in a file.


@dataclass
class Step:
    """The m-th primal snapshot, and how the model of dimension m did.

    The names are keys of `Model.history`. NaN stands for what was not, or not yet, measured.
    """

    parameters: Floats
    spectral_ratio: float  # Of the first m snapshots.
    snapshot_error: float  # An estimate of the norm of the error that the full solve left.
    sweeps: int
    # Since training began, over all its runs: in total, and in full solves alone.
    seconds: float = math.nan
    full_solve_seconds: float = math.nan
    # Over the training set; within a round, over its picks and the points that it leaves worst.
    largest_indicator: float = math.nan
    largest_residual: float = math.nan
    largest_relative_bound: float = math.nan
    # At the next step's parameters, where the true solution became known.
    training_error: float = math.nan
    training_residual: float = math.nan

    @property
    def request(self) -> SolveRequest:
        return SolveRequest(self.parameters, PRIMAL)


@dataclass
class AdjointStep:
    """A snapshot of the adjoint equation of one output."""

    parameters: Floats
    output: int
    snapshot_error: float  # An estimate of the relative error that the full solve left.
    sweeps: int
    dimension: int  # Of the primal basis at that time.
    # Before this step: the largest ratio of an output's error bound to what its tolerance allows.
    largest_excess: float = math.nan

    @property
    def request(self) -> SolveRequest:
        return SolveRequest(self.parameters, self.output)


@dataclass
class Waiting:
    """A solve at a pilot's pick, which is in no basis yet."""

    parameters: Floats
    output: int  # Whose adjoint equation it is of, or `_NO_OUTPUT`.
    snapshot_error: float  # An estimate of the relative error that the solve left.
    sweeps: int

    @classmethod
    def of(cls, request: SolveRequest, solved: SolvedState) -> "Waiting":
        output = _NO_OUTPUT if request.output is PRIMAL else request.output
        return cls(request.point, output, solved.error, solved.sweeps)

    @property
    def request(self) -> SolveRequest:
        return SolveRequest(self.parameters, PRIMAL if self.output == _NO_OUTPUT else self.output)


class AdjointPick(NamedTuple):
    """An output and a point that were picked for being far from the output's tolerance.

    Both the output's adjoint equation and the primal one are solved there.
    """

    output: int
    point: list[float]


@dataclass
class Check:
    """A full solve that is in no basis, against which error estimates are scaled."""

    parameters: Floats
    outputs: Floats  # The true values.
    errors: Floats  # Entry m − 1 is the norm of the error of the model of dimension m.


@dataclass
class History:
    """What a training has tried and found, in the order in which it did."""

    steps: list[Step] = field(default_factory=list)
    # Points whose primal snapshot added nothing. They are not picked again.
    skipped: list[list[float]] = field(default_factory=list)
    # The certificate's Ritz values with their margins, by the keys of `offline.inverse_norms`.
    eigenvalues: dict[str, tuple[float, float]] = field(default_factory=dict)
    adjoint_steps: list[AdjointStep] = field(default_factory=list)
    # The outputs that have an adjoint snapshot, and so are corrected.
    corrected: list[int] = field(default_factory=list)
    # Every pick of the loop for outputs, whether or not it added a snapshot. None is made twice.
    adjoint_picks: list[AdjointPick] = field(default_factory=list)
    # Fresh points at which a tolerance failed, and which therefore belong to the training set.
    enrichment_points: list[list[float]] = field(default_factory=list)
    # How many draws of fresh points had such a failure. It seeds the next draw.
    enrichment_rounds: int = 0
    checks: list[Check] = field(default_factory=list)
    # From a piloted training's start until the pilot's picks are in the bases: the pilot's own
    # history, and the solves that have been made at those picks.
    pilot: "History | None" = None
    is_pilot_finished: bool = False
    waiting: list[Waiting] = field(default_factory=list)
    # Over all runs, when the last piece of work was saved: in total, and in full solves alone.
    seconds: float = 0.0
    full_solve_seconds: float = 0.0

    @property
    def requests(self) -> list[SolveRequest]:
        """Of every solve whose state is kept: the primal basis, the adjoint one, those waiting."""
        records: list[Step | AdjointStep | Waiting] = [
            *self.steps,
            *self.adjoint_steps,
            *self.waiting,
        ]
        return [record.request for record in records]
